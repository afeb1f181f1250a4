//! Holding a role. Its ledger is rewritten by compare-and-set, for many decisions at once, and that is also its lease.

use std::time::Duration;

use espalier_store::{Lease, LeaseStore, Log, Position, StoreError};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, oneshot};
use tokio_util::sync::CancellationToken;

use super::ledger::Ledger;
use super::stores::JOURNAL;
use crate::stored::{from_stored, to_stored};

/// A holder writes at least this often.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// A ledger that has stood still for this long is free. Were that wrong, it would cost only time.
pub(super) const LEASE_DURATION: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(500);

/// Under it, each role that has been at work has an empty record.
pub(super) const KNOWN: &str = "known";

fn failed(cause: impl ToString) -> StoreError {
    StoreError::new(JOURNAL, cause.to_string())
}

/// The ledger under `subject`, and where that stands.
pub(super) async fn read(log: &Log, subject: &str) -> Result<Option<(Ledger, Position)>, StoreError> {
    let entry = log.last(subject).await?;
    entry.map(|entry| Ok((from_stored(&entry.payload).map_err(failed)?, entry.position()))).transpose()
}

pub(super) struct Journal {
    log: Log,
    subject: String,
    ledger: Mutex<Ledger>,
    /// Those who wait for the next write.
    waiting: Mutex<Vec<oneshot::Sender<()>>>,
    wanted: Notify,
}

impl Journal {
    /// Waits until the role is free, and takes it for `holder`. `on_wait` is called while another has it.
    pub async fn take(
        log: Log,
        subject: String,
        holder: &str,
        on_wait: impl Fn(),
    ) -> Result<(Self, Lease), StoreError> {
        let mut lease = Lease::new(&subject, holder, LEASE_DURATION.div_duration_f32(POLL) as u32);
        loop {
            let record = lease.poll(&log).await?;
            let mut ledger =
                record.map_or(Ok(Ledger::new()), |record| from_stored(&record)).map_err(failed)?;
            if ledger.is_recovering {
                return Err(failed(
                    "a recovery has begun and not finished; if it was interrupted, run `wash es recover` again",
                ));
            }
            if lease.is_free(&ledger.holder) {
                holder.clone_into(&mut ledger.holder);
                if lease.write(&log, to_stored(&ledger)).await? {
                    let journal = Self {
                        log,
                        subject,
                        ledger: ledger.into(),
                        waiting: Mutex::default(),
                        wanted: Notify::new(),
                    };
                    return Ok((journal, lease));
                }
            }
            on_wait();
            tokio::time::sleep(POLL).await;
        }
    }

    /// What is changed in it is written within a renewal interval, and is to be relied on only after a [`Self::commit`].
    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock()
    }

    /// Whether the role has been at work before. That has a record of its own, which outlasts the loss of the ledger.
    pub async fn is_known(&self, title: &str) -> Result<bool, StoreError> {
        Ok(self.log.last(&format!("{KNOWN}.{title}")).await?.is_some())
    }

    pub async fn make_known(&self) -> Result<(), StoreError> {
        if !self.is_known(&self.subject).await? {
            self.log
                .swap_lease(&format!("{KNOWN}.{}", self.subject), to_stored(&()), Position::default())
                .await?;
        }
        Ok(())
    }

    /// The most that the plans for one stream may weigh together.
    pub fn room(&self) -> usize {
        self.log.max_payload() / 3
    }

    /// Returns once the ledger, as it is now, is stored.
    pub async fn commit(&self) -> Result<(), StoreError> {
        let (written, done) = oneshot::channel();
        self.waiting.lock().push(written);
        self.wanted.notify_one();
        done.await.map_err(|_| failed("the role is no longer held here"))
    }

    /// Writes the ledger until that fails, or until `stop`. Then it gives the role up, if it `resigns`.
    pub async fn keep(
        &self,
        mut lease: Lease,
        stop: &CancellationToken,
        resigns: impl Fn() -> bool,
    ) -> Result<(), StoreError> {
        loop {
            stop.run_until_cancelled(tokio::time::timeout(RENEWAL_INTERVAL, self.wanted.notified())).await;
            let waiting = std::mem::take(&mut *self.waiting.lock());
            let is_last = stop.is_cancelled();
            if is_last && resigns() {
                self.ledger().holder.clear();
            }
            let record = to_stored(&*self.ledger());
            if !lease.write(&self.log, record).await? {
                return Err(failed("another copy of the provider has taken the role"));
            }
            if is_last {
                return Ok(());
            }
            waiting.into_iter().for_each(|waiter| _ = waiter.send(()));
        }
    }
}
