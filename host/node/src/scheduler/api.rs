//! Serving the subjects of wadm's API.

use std::sync::Arc;

use async_nats::Message;
use espalier_client::Listener;
use espalier_protocol::app::{Operation, Reply, Request, check_name};
use espalier_protocol::command::parse;
use espalier_protocol::text::excerpt;
use tokio::sync::{Semaphore, watch};

use crate::control::Control;
use crate::lattice::json;

pub(super) struct Api {
    pub control: Arc<Control>,
    /// The id of the host that leads, as far as this one knows.
    pub leader: watch::Receiver<Option<String>>,
}

/// Why a request is not carried out.
pub(super) enum Refusal {
    NotFound(String),
    Error(String),
}

impl From<String> for Refusal {
    fn from(why: String) -> Self {
        Self::Error(why)
    }
}

impl Refusal {
    pub fn no_application(name: &str) -> Self {
        Self::NotFound(format!("no application is called {name:?}; `wash app list` shows those that are"))
    }
}

impl Api {
    /// Returns once NATS has the subscription.
    pub async fn listen(self) -> Listener {
        let (subject, queue) = Operation::subscription(self.control.subjects.lattice());
        let limit = self.control.connection.limits().app_requests.clone();
        let connection = self.control.connection.clone();
        let api = Arc::new(self);
        let places = Arc::new(Semaphore::new(limit.get()));
        let (listener, listening) = Listener::start(connection, subject, Some(queue), move |message| {
            let api = api.clone();
            let place = places.clone().try_acquire_owned();
            let limit = limit.clone();
            api.control.requests.clone().spawn(async move {
                let outcome = match &place {
                    Ok(_) => api.serve(&message).await,
                    Err(_) => Err(format!(
                        "the host has reached its limit of concurrent requests, {limit}; send this one again"
                    )
                    .into()),
                };
                api.reply(message, outcome).await;
            });
        });
        listening.await;
        listener
    }

    async fn reply(&self, message: Message, outcome: Result<bytes::Bytes, Refusal>) {
        let (connection, Some(inbox)) = (&self.control.connection, message.reply) else { return };
        let body = match outcome {
            Ok(body) if body.len() <= connection.reply_limit(&inbox) => body,
            Ok(_) => json(&Reply::new("error", "the reply is more than NATS carries; raise its max_payload")),
            Err(Refusal::NotFound(why)) => json(&Reply::new("notfound", why)),
            Err(Refusal::Error(why)) => json(&Reply::new("error", excerpt(&why, 8192))),
        };
        let _ = connection.reply(&inbox, body).await;
    }

    async fn serve(&self, message: &Message) -> Result<bytes::Bytes, Refusal> {
        let unknown =
            || format!("the scheduler serves no request on the subject {:?}", message.subject.as_str());
        let (operation, name) =
            Operation::parse(self.control.subjects.lattice(), &message.subject).ok_or_else(unknown)?;
        // Later clients of wadm list applications with a get that names none.
        if operation == Operation::List || operation == Operation::Get && name.is_empty() {
            return Ok(json(&self.list()));
        }
        if matches!(operation, Operation::Put | Operation::Replace) {
            return Ok(json(&self.put(&message.payload, operation == Operation::Replace).await?));
        }
        check_name(name).map_err(|error| error.to_string())?;
        if operation == Operation::Inspect {
            return Ok(json(&self.inspect(name, parse(&message.payload)?).await?));
        }
        let request: Request = parse(&message.payload)?;
        let mut reply = match operation {
            Operation::Get => self.get(name, &request).await?,
            Operation::Versions => self.versions(name).await?,
            Operation::Status => self.status(name)?,
            Operation::Deploy => self.deploy(name, &request).await?,
            Operation::Undeploy => self.undeploy(name, &request).await?,
            Operation::Delete => self.delete(name, &request).await?,
            _ => return Err(unknown().into()),
        };
        reply.name = name.to_owned();
        Ok(json(&reply))
    }
}
