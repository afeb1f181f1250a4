//! Limits how many calls an actor runs at once, with a bounded queue in front.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use tokio::sync::{Semaphore, SemaphorePermit};

/// How many calls may wait for one actor.
pub(crate) const QUEUE: usize = 1024;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Refused {
    QueueFull,
    Deadline,
}

#[derive(Debug)]
pub(crate) struct Gate {
    permits: Semaphore,
    limit: AtomicUsize,
    /// Permits that a lower limit has withdrawn, but that running calls still held.
    debt: AtomicUsize,
    waiting: AtomicUsize,
}

/// A place in the queue, given up on drop.
struct Place<'a>(&'a AtomicUsize);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Gate {
    /// A gate that lets nothing through yet.
    pub fn new() -> Self {
        Self { permits: Semaphore::new(0), limit: 0.into(), debt: 0.into(), waiting: 0.into() }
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

    pub(super) async fn enter(&self, deadline: Instant) -> Result<SemaphorePermit<'_>, Refused> {
        loop {
            let permit = match self.permits.try_acquire() {
                Ok(permit) => permit,
                Err(_) => self.wait(deadline).await?,
            };
            if self.debt.fetch_update(Relaxed, Relaxed, |debt| debt.checked_sub(1)).is_err() {
                return Ok(permit);
            }
            permit.forget();
        }
    }

    async fn wait(&self, deadline: Instant) -> Result<SemaphorePermit<'_>, Refused> {
        let (ahead, _place) = (self.waiting.fetch_add(1, Relaxed), Place(&self.waiting));
        if ahead >= QUEUE {
            return Err(Refused::QueueFull);
        }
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

    fn fill(gate: &Gate) -> Vec<SemaphorePermit<'_>> {
        std::iter::from_fn(|| gate.enter(later()).now_or_never()?.ok()).collect()
    }

    #[tokio::test]
    async fn a_limit_changed_under_load_holds_once_calls_end() {
        for (limits, expected) in [([1, 1], 1), ([1, 3], 3), ([2, 9], 9), ([9, 2], 2), ([u32::MAX, 4], 4)] {
            let gate = Gate::new();
            gate.set_limit(5);
            let running = fill(&gate);
            assert_eq!(running.len(), 5);
            limits.into_iter().for_each(|limit| gate.set_limit(limit));
            drop(running);
            assert_eq!(fill(&gate).len(), expected, "{limits:?}");
        }
    }

    #[tokio::test]
    async fn a_full_queue_refuses_at_once_and_recovers() {
        let gate = Gate::new();
        let mut queue: Vec<_> = (0..QUEUE).map(|_| Box::pin(gate.enter(later()))).collect();
        assert!(queue.iter_mut().all(|call| call.now_or_never().is_none()));
        assert_eq!(gate.enter(later()).await.unwrap_err(), Refused::QueueFull);
        drop(queue);
        assert_eq!(gate.enter(Instant::now()).await.unwrap_err(), Refused::Deadline);
    }
}
