//! Limits how many calls an actor runs at once, with a bounded queue in front.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use tokio::sync::{Semaphore, SemaphorePermit};

use super::load_shedder::LoadShedder;
use crate::CallLimits;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Refused {
    QueueFull,
    TooSlow,
    Deadline,
}

#[derive(Debug)]
pub(crate) struct ConcurrencyLimit {
    permits: Semaphore,
    limit: AtomicUsize,
    /// Permits that a lower limit has withdrawn, but that running calls still held.
    debt: AtomicUsize,
    pub(super) queue: LoadShedder,
}

impl ConcurrencyLimit {
    /// A limit that lets nothing through yet.
    pub fn new() -> Self {
        Self { permits: Semaphore::new(0), limit: 0.into(), debt: 0.into(), queue: LoadShedder::default() }
    }

    /// Calls that are running go on. Only one task may call this.
    pub fn set_limit(&self, limit: u32) {
        let limit = (limit as usize).min(Semaphore::MAX_PERMITS / 2);
        let before = self.limit.swap(limit, Relaxed);
        if limit > before {
            let increase = limit - before;
            let (Ok(debt) | Err(debt)) =
                self.debt.fetch_update(Relaxed, Relaxed, |debt| Some(debt.saturating_sub(increase)));
            self.permits.add_permits(increase.saturating_sub(debt));
        } else {
            let decrease = before - limit;
            self.debt.fetch_add(decrease - self.permits.forget_permits(decrease), Relaxed);
        }
    }

    pub(super) fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    pub(super) fn free(&self) -> usize {
        self.permits.available_permits()
    }

    /// About how many calls have entered and not left.
    pub(super) fn running(&self) -> usize {
        self.limit().saturating_sub(self.free())
    }

    /// `None` if the call would have to wait.
    pub(super) fn try_enter(&self) -> Option<SemaphorePermit<'_>> {
        std::iter::from_fn(|| self.permits.try_acquire().ok())
            .find_map(|permit| self.unless_withdrawn(permit))
    }

    pub(super) async fn enter(
        &self,
        deadline: Instant,
        limits: &CallLimits,
        max_queue: usize,
    ) -> Result<SemaphorePermit<'_>, Refused> {
        if self.queue.len() >= max_queue {
            return Err(Refused::QueueFull);
        }
        if self.queue.is_too_long(self.limit(), limits, Instant::now()) {
            return Err(Refused::TooSlow);
        }
        let _place = self.queue.join_within(max_queue).ok_or(Refused::QueueFull)?;
        loop {
            if let Some(permit) = self.unless_withdrawn(self.wait(deadline).await?) {
                return Ok(permit);
            }
        }
    }

    fn unless_withdrawn<'a>(&self, permit: SemaphorePermit<'a>) -> Option<SemaphorePermit<'a>> {
        if self.debt.fetch_update(Relaxed, Relaxed, |debt| debt.checked_sub(1)).is_err() {
            return Some(permit);
        }
        permit.forget();
        None
    }

    async fn wait(&self, deadline: Instant) -> Result<SemaphorePermit<'_>, Refused> {
        match tokio::time::timeout_at(deadline.into(), self.permits.acquire()).await {
            Ok(Ok(permit)) if Instant::now() < deadline => Ok(permit),
            _ => Err(Refused::Deadline),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures::FutureExt;

    use super::*;

    fn later() -> Instant {
        Instant::now() + Duration::from_secs(600)
    }

    fn fill(concurrency_limit: &ConcurrencyLimit) -> Vec<SemaphorePermit<'_>> {
        std::iter::from_fn(|| concurrency_limit.try_enter()).collect()
    }

    #[tokio::test]
    async fn a_limit_changed_under_load_holds_once_calls_end() {
        for (limits, expected) in [([1, 1], 1), ([1, 3], 3), ([2, 9], 9), ([9, 2], 2), ([u32::MAX, 4], 4)] {
            let concurrency_limit = ConcurrencyLimit::new();
            concurrency_limit.set_limit(5);
            let running = fill(&concurrency_limit);
            assert_eq!(running.len(), 5);
            limits.into_iter().for_each(|limit| concurrency_limit.set_limit(limit));
            drop(running);
            assert_eq!(fill(&concurrency_limit).len(), expected, "{limits:?}");
        }
    }

    #[tokio::test]
    async fn a_full_queue_refuses_at_once_and_recovers() {
        let concurrency_limit = ConcurrencyLimit::new();
        let limits = CallLimits { queue_wait: Some(Duration::from_secs(600)), ..CallLimits::default() };
        let mut queue: Vec<_> =
            (0..1024).map(|_| Box::pin(concurrency_limit.enter(later(), &limits, 1024))).collect();
        assert!(queue.iter_mut().all(|call| call.now_or_never().is_none()));
        assert_eq!(concurrency_limit.enter(later(), &limits, 1024).await.unwrap_err(), Refused::QueueFull);
        drop(queue);
        assert_eq!(
            concurrency_limit.enter(Instant::now(), &limits, 1024).await.unwrap_err(),
            Refused::Deadline
        );
    }
}
