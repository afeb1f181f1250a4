//! Shares the host's threads among actors, and not among calls.
//!
//! A thousand calls that compute would stand a thousand deep in the runtime's own queue, ahead of every other actor
//! and every command. So while an actor's calls are heavy or many, only a few are ever in that queue. The rest wait in
//! a queue of the actor's own, where they can be counted.

use std::pin::Pin;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Poll;
use std::time::Instant;

use tokio::runtime::{Handle, RuntimeMetrics};
use tokio::sync::Semaphore;

use super::load_shedder::LoadShedder;
use super::local::Task;
use crate::CallLimits;

/// All in microseconds. Calls that keep a thread for longer than this at a stretch always need a permit.
const HEAVY: u32 = 400;
/// Lighter ones do once this much work is waiting.
const BACKLOG: usize = 10_000;
/// No stretch counts for more, because the system may have taken the thread away.
const LONGEST: u32 = 2000;

pub(super) struct FairScheduler {
    permits: Semaphore,
    width: usize,
    queue: LoadShedder,
    /// The mean of the latest stretches.
    stretch: AtomicU32,
    runtime: RuntimeMetrics,
}

impl FairScheduler {
    pub fn new() -> Self {
        let runtime = Handle::current().metrics();
        // One call for each thread, and one to follow it.
        let width = 2 * runtime.num_workers();
        Self {
            permits: Semaphore::new(width),
            width,
            queue: LoadShedder::default(),
            stretch: 0.into(),
            runtime,
        }
    }

    pub fn is_overloaded(&self, limits: &CallLimits) -> bool {
        self.queue.len() > 0 && self.queue.is_too_long(self.width, limits, Instant::now())
    }

    fn needs_permit(&self) -> bool {
        let stretch = self.stretch.load(Relaxed);
        stretch > HEAVY || (self.queue.len() + self.runtime.global_queue_depth()) * stretch as usize > BACKLOG
    }

    /// Runs `call`, which holds a permit only while it has a thread, and never while it waits.
    pub async fn run<T>(&self, mut call: Pin<&mut impl Future<Output = T>>, task: Task) -> T {
        if task == Task::Callers {
            return call.await;
        }
        loop {
            let permit = match self.needs_permit() {
                true => Some(Box::pin(self.permit()).await),
                false => None,
            };
            let began = Instant::now();
            let outcome = futures::poll!(&mut call);
            let stretch = began.elapsed().as_micros().min(LONGEST.into()) as u32;
            self.stretch.store((self.stretch.load(Relaxed) * 15 + stretch + 8) / 16, Relaxed);
            drop(permit);
            if let Poll::Ready(result) = outcome {
                self.queue.advance();
                return result;
            }
            futures::pending!();
        }
    }

    async fn permit(&self) -> impl Sized + Send + use<'_> {
        let place = self.queue.join();
        let permit = self.permits.acquire().await;
        drop(place);
        // Whatever else is ready, or waits in a socket, goes first. If it is a call of this actor, it joins the queue.
        tokio::task::yield_now().await;
        permit
    }
}
