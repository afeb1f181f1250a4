//! Waiting for the scheduler, and telling each step meanwhile.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use espalier_client::{Client, Error};
use espalier_protocol::app::{Condition, Operation, Phase, Request, Status};

use crate::output::{Format, note};

const POLL: Duration = Duration::from_millis(50);
/// A failure counts once it has outlasted the scheduler's first retry.
const PERSISTENT_AFTER: Duration = Duration::from_secs(2);

pub(super) struct Waiter<'a> {
    pub client: &'a Client,
    pub name: &'a str,
    /// That of the deploy or undeploy. It is zero from wadm, which does not count them.
    pub generation: u64,
    /// `None` if the user does not want to wait.
    pub timeout: Option<Duration>,
    pub format: Format,
}

impl Waiter<'_> {
    /// `None` if the user does not want to wait.
    pub async fn until_deployed(&self) -> Result<Option<Status>> {
        self.until(Phase::Deployed).await
    }

    pub async fn until_undeployed(&self) -> Result<()> {
        self.until(Phase::Undeployed).await.map(drop)
    }

    async fn until(&self, goal: Phase) -> Result<Option<Status>> {
        let Some(timeout) = self.timeout else { return Ok(None) };
        let name = self.name;
        let started = Instant::now();
        let mut told = String::new();
        let mut failing_since = None;
        loop {
            let Condition { phase, message } =
                match self.client.application(Operation::Status, name, &Request::default()).await {
                    Ok(reply) => match reply.status.unwrap_or_default() {
                        status if status.generation > self.generation => bail!(
                            "someone has deployed or undeployed {name} since; see `wash app status {name}`"
                        ),
                        status if status.generation < self.generation => {
                            Condition::new(Phase::Reconciling, "")
                        }
                        status if status.status.phase == goal => return Ok(Some(status)),
                        status => status.status,
                    },
                    // A deleted application is known only until it has stopped.
                    Err(Error::Failed(_)) if goal == Phase::Undeployed => return Ok(None),
                    // The host that answered may be the one that is going away, or one that has yet to hear of it.
                    Err(error) => Condition::new(Phase::Reconciling, error.to_string()),
                };
            failing_since = (phase == Phase::Failed).then(|| failing_since.unwrap_or_else(Instant::now));
            if failing_since.is_some_and(|since: Instant| since.elapsed() >= PERSISTENT_AFTER) {
                bail!("{name}: {message}\n`wash app status {name}` follows it from here");
            }
            if started.elapsed() > timeout {
                bail!(
                    "{name} is not {goal} after {timeout:?}: {message}\nThe scheduler goes on; `wash app status {name}` follows it"
                );
            }
            if phase != Phase::Failed && !message.is_empty() && message != told && self.format == Format::Text
            {
                note(format!("{:5.1}s  {message}", started.elapsed().as_secs_f32()));
                told = message;
            }
            tokio::time::sleep(POLL).await;
        }
    }
}
