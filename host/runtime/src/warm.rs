//! Instances that are kept from one call to the next, for the actors that ask for that.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_protocol::Call;
use wasmtime::Store;

use crate::context::{Common, Context};

/// An instance serves no more calls than this, so that what it leaks stays small.
const MAX_CALLS: u32 = 10_000;
/// One that has had no call for this long is given back.
const IDLE: Duration = Duration::from_secs(5);
/// A larger body is not kept with the instance that it was for.
const KEPT_BODY: usize = 4 << 10;

/// The idle instances of one version of one actor. Nothing else may share it, because they keep their memory.
#[derive(Default)]
pub struct Warm(Arc<Mutex<Idle>>);

#[derive(Default)]
struct Idle {
    /// The one that has waited longest first.
    instances: VecDeque<(Instant, Box<dyn Any + Send>)>,
    is_watched: bool,
    /// Whether it is among the [`Pools`].
    is_listed: bool,
}

fn lock(idle: &Mutex<Idle>) -> MutexGuard<'_, Idle> {
    idle.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Every pool of a runtime that may have instances.
#[derive(Default)]
pub(crate) struct Pools(Mutex<Vec<Weak<Mutex<Idle>>>>);

impl Pools {
    fn add(&self, pool: &Arc<Mutex<Idle>>) {
        let mut pools = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if pools.len() == pools.capacity() {
            pools.retain(|pool| pool.strong_count() > 0);
        }
        pools.push(Arc::downgrade(pool));
    }

    /// Ends every idle instance.
    pub fn empty(&self) {
        let pools = std::mem::take(&mut *self.0.lock().unwrap_or_else(PoisonError::into_inner));
        for pool in pools.iter().filter_map(Weak::upgrade) {
            let mut idle = lock(&pool);
            let instances = std::mem::take(&mut idle.instances);
            idle.is_listed = false;
            drop((idle, instances));
        }
    }
}

/// What the host keeps beside an instance that can serve more than one call.
pub(crate) trait Reusable: AsMut<Common> + Send + 'static {
    /// Makes it that of the call `context`.
    fn turn_to(&mut self, context: Arc<Context>);

    /// Whether its latest call has left nothing behind that only the instance's end would finish.
    fn is_clean(&mut self) -> bool {
        true
    }
}

/// A store for one call, with its instance if an earlier call has made that.
pub(crate) struct Lease<T: 'static, I> {
    pub store: Store<T>,
    pub instance: Option<I>,
    calls: u32,
    generation: u64,
}

impl<T: Reusable, I: Send + 'static> Lease<T, I> {
    /// The instance that was used last, whose memory is likeliest to be in a cache, or else a `fresh` store.
    pub fn take(common: Common, fresh: impl FnOnce(Common) -> Store<T>) -> Box<Self> {
        let Some((warm, generation)) = common.context.host.warm() else {
            return Box::new(Self { store: fresh(common), instance: None, calls: 0, generation: 0 });
        };
        let latest = lock(&warm.0).instances.pop_back();
        match latest
            .and_then(|(_, lease)| lease.downcast::<Self>().ok())
            .filter(|lease| lease.generation == generation)
        {
            Some(mut lease) => {
                lease.store.data_mut().turn_to(common.context);
                lease.store.set_epoch_deadline(1);
                lease
            }
            None => Box::new(Self { store: fresh(common), instance: None, calls: 0, generation }),
        }
    }

    /// Keeps the instance for another call, if its actor wants that. It must have returned, and not trapped.
    pub fn give_back(mut self: Box<Self>) {
        self.calls += 1;
        let Common { context, share } = self.store.data_mut().as_mut();
        let Some(idle) = context.host.warm().map(|(warm, _)| warm.0.clone()) else { return };
        let (context, budget) = (context.clone(), share.budget.clone());
        if self.calls >= MAX_CALLS
            || share.refusal.is_some()
            || !budget.has_plenty()
            || !self.store.data_mut().is_clean()
        {
            return;
        }
        if context.call.body.len() > KEPT_BODY {
            let Call { origin, target, deadline, .. } = &context.call;
            let blank = Call::new(origin.clone(), target.clone(), "", Bytes::new(), *deadline);
            self.store.data_mut().turn_to(Context::new(blank, context.host.clone()));
        }
        let mut locked = lock(&idle);
        locked.instances.push_back((Instant::now(), self));
        if !std::mem::replace(&mut locked.is_listed, true) {
            budget.pools.add(&idle);
        }
        if !std::mem::replace(&mut locked.is_watched, true) {
            tokio::spawn(watch(Arc::downgrade(&idle)));
        }
    }
}

/// Ends each instance that has been idle for long enough, until there is none. An instance holds on to its host, and
/// so to its own pool, so this is also what frees the code of an actor that has been stopped.
async fn watch(idle: Weak<Mutex<Idle>>) {
    loop {
        tokio::time::sleep(IDLE / 5).await;
        let Some(idle) = idle.upgrade() else { return };
        let (_ended, is_empty) = {
            let mut idle = lock(&idle);
            let count = idle.instances.partition_point(|(since, _)| since.elapsed() >= IDLE);
            idle.is_watched = count < idle.instances.len();
            (idle.instances.drain(..count).collect::<Vec<_>>(), !idle.is_watched)
        };
        if is_empty {
            return;
        }
    }
}
