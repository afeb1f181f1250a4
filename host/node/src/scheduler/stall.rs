//! Whether the scheduler can work. It cannot without writing its lease, and it cannot store that fact either.

use std::time::{Duration, Instant};

use espalier_protocol::app::{Condition, Phase};
use espalier_store::StoreError;
use parking_lot::Mutex;

/// A shorter failure is an election in JetStream, or the like, and nothing to tell.
const GRACE: Duration = Duration::from_secs(3);

struct Failure {
    since: Instant,
    error: StoreError,
    is_logged: bool,
}

#[derive(Default)]
pub(crate) struct Stall(Mutex<Option<Failure>>);

impl Stall {
    /// Takes note that the lease could not be read or written.
    pub(super) fn record(&self, error: StoreError) {
        let mut slot = self.0.lock();
        let failure = slot.get_or_insert_with(|| Failure {
            since: Instant::now(),
            error: error.clone(),
            is_logged: false,
        });
        failure.error = error;
        if failure.since.elapsed() >= GRACE && !std::mem::replace(&mut failure.is_logged, true) {
            tracing::error!("{}", describe(&failure.error));
        }
    }

    /// Takes note that this host or another has written the lease.
    pub(super) fn clear(&self) {
        if self.0.lock().take().is_some_and(|failure| failure.is_logged) {
            tracing::info!("the scheduler works again");
        }
    }

    /// What every deployed application is to show, if the scheduler cannot work.
    pub fn condition(&self) -> Option<Condition> {
        let failure = self.0.lock();
        let Failure { error, .. } = failure.as_ref().filter(|failure| failure.since.elapsed() >= GRACE)?;
        Some(Condition::new(
            if error.is_refusal() { Phase::Failed } else { Phase::Reconciling },
            describe(error),
        ))
    }
}

fn describe(error: &StoreError) -> String {
    format!("the scheduler cannot work, so nothing is started, stopped or healed: {error}")
}
