//! Which actors an actor's running calls are waiting for, so that a deadlock can be seen and broken.
//!
//! A holds its last turn and calls B, while B holds its last turn and calls A. Neither would get a
//! turn before its deadline. So a call goes ahead without one if every turn is held by a call that is
//! waiting for one of its own callers.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use espalier_protocol::Entity;
use tokio::sync::Notify;

#[derive(Default)]
pub(super) struct Waits {
    /// Each actor that is being called, and by how many calls.
    callees: Mutex<Vec<(Arc<Entity>, usize)>>,
    grown: Notify,
}

/// One call's wait, which ends on drop.
pub(super) struct Wait<'a>(&'a Waits, Arc<Entity>);

impl Waits {
    pub fn begin(&self, callee: &Arc<Entity>) -> Wait<'_> {
        let mut callees = self.lock();
        match callees.iter_mut().find(|(known, _)| known == callee) {
            Some((_, count)) => *count += 1,
            None => callees.push((callee.clone(), 1)),
        }
        drop(callees);
        self.grown.notify_waiters();
        Wait(self, callee.clone())
    }

    /// Returns once as many calls as there are `turns` wait for any of `callers`.
    pub async fn deadlock(&self, callers: &[Arc<Entity>], turns: impl Fn() -> usize) {
        loop {
            let grown = self.grown.notified();
            let stuck: usize = self
                .lock()
                .iter()
                .filter(|(callee, _)| callers.contains(callee))
                .map(|(_, count)| count)
                .sum();
            if stuck >= turns().max(1) {
                return;
            }
            grown.await;
        }
    }

    fn lock(&self) -> MutexGuard<'_, Vec<(Arc<Entity>, usize)>> {
        self.callees.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        self.0.lock().retain_mut(|(callee, count)| {
            *count -= usize::from(*callee == self.1);
            *count > 0
        });
    }
}
