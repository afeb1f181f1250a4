//! Which actors an actor's running calls are waiting for, so that a deadlock can be seen and broken.
//!
//! A holds its last permit and calls B, while B holds its last permit and calls A. Neither would get a
//! permit before its deadline. So a call goes ahead without one if every permit is held by a call that is
//! waiting for one of its own callers, at first hand or through other actors that are as full.

use std::collections::HashSet;
use std::sync::Arc;

use espalier_protocol::Entity;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Local, LocalActor, Router};

#[derive(Default)]
pub(super) struct WaitGraph {
    /// Each actor that is being called, and by how many calls.
    callees: Mutex<Vec<(Arc<Entity>, usize)>>,
    grown: Notify,
}

/// One call's wait, which ends on drop.
pub(super) struct Wait<'a>(&'a WaitGraph, Arc<Entity>);

impl WaitGraph {
    pub fn begin(&self, callee: &Arc<Entity>) -> Wait<'_> {
        let mut callees = self.callees.lock();
        match callees.iter_mut().find(|(known, _)| known == callee) {
            Some((_, count)) => *count += 1,
            None => callees.push((callee.clone(), 1)),
        }
        drop(callees);
        self.grown.notify_waiters();
        Wait(self, callee.clone())
    }

    /// How many calls wait for an actor that `is_meant`.
    fn count(&self, is_meant: impl Fn(&Arc<Entity>) -> bool) -> usize {
        self.callees.lock().iter().filter(|(callee, _)| is_meant(callee)).map(|(_, count)| count).sum()
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        self.0.callees.lock().retain_mut(|(callee, count)| {
            *count -= usize::from(*callee == self.1);
            *count > 0
        });
    }
}

/// What stands between a call and a permit.
#[derive(PartialEq)]
enum Obstacle {
    /// Calls that will end by themselves.
    Work,
    /// Calls that all wait for the call's own callers.
    Ring,
    /// Calls that all wait for other actors, some of them on other hosts.
    Unseen,
}

impl Router {
    /// Returns once a call that `callers` wait for should go ahead in `target` without a permit.
    pub(super) async fn deadlock(&self, target: &LocalActor, callers: &[Arc<Entity>]) {
        let seen = async {
            loop {
                let grown = target.waits().grown.notified();
                if self.is_ring(target, callers) {
                    return;
                }
                grown.await;
            }
        };
        // No host sees the whole of a ring across hosts. It shows only in that nothing moves.
        let suspected = async {
            loop {
                let served = target.concurrency_limit.queue.served();
                tokio::time::sleep(self.limits.max_queue_wait().min(self.limits.timeout / 10)).await;
                if target.concurrency_limit.queue.served() == served
                    && self.obstacle(target, callers) != Obstacle::Work
                {
                    // One call is enough to break it.
                    return target.concurrency_limit.queue.advance();
                }
            }
        };
        tokio::select! {
            biased;
            () = seen => {}
            () = suspected => {}
        }
    }

    /// Whether the calls in `target` are all waiting for `callers`.
    pub(super) fn is_ring(&self, target: &LocalActor, callers: &[Arc<Entity>]) -> bool {
        !callers.is_empty() && self.obstacle(target, callers) == Obstacle::Ring
    }

    fn obstacle(&self, target: &LocalActor, callers: &[Arc<Entity>]) -> Obstacle {
        let locals = self.locals.load();
        let mut ahead = vec![target.entity.clone()];
        // A caller that nobody queues for holds nobody up.
        let holds_up = |entity: &Arc<Entity>| {
            callers.contains(entity)
                && !matches!(locals.get(&**entity), Some(Local::Actor(actor)) if actor.concurrency_limit.queue.len() == 0)
        };
        if target.waits().count(holds_up) >= target.concurrency_limit.limit().max(1) {
            return Obstacle::Ring;
        }
        let mut met = HashSet::new();
        let mut is_unseen = false;
        while let Some(entity) = ahead.pop() {
            if !met.insert(entity.clone()) || holds_up(&entity) {
                continue;
            }
            match locals.get(&*entity) {
                Some(Local::Actor(actor))
                    if actor.waits().count(|_| true) >= actor.concurrency_limit.limit().max(1) =>
                {
                    ahead.extend(actor.waits().callees.lock().iter().map(|(callee, _)| callee.clone()));
                }
                Some(_) => return Obstacle::Work,
                None => is_unseen = true,
            }
        }
        match (is_unseen, callers.iter().any(|caller| met.contains(caller))) {
            (false, true) => Obstacle::Ring,
            _ => Obstacle::Unseen,
        }
    }
}
