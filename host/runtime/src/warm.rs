//! Instances that are kept from one call to the next, for the actors that ask for that.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_protocol::CallErrorKind::Trapped;
use espalier_protocol::logs::Channel;
use espalier_protocol::{Call, CallError};
use parking_lot::Mutex;
use wasmtime::Store;

use crate::context::{Context, InstanceData};

/// An instance serves no more calls than this, so that what it leaks stays small.
const MAX_CALLS: u32 = 10_000;
/// One that has had no call for this long is given back.
const IDLE: Duration = Duration::from_secs(5);
/// A guest whose reused instances trap this often, and have never finished a call, cannot be reused.
const FAILED_REUSES: u32 = 3;
/// A larger body is not kept with the instance that it was for.
const KEPT_BODY: usize = 4 << 10;

/// The idle instances of one version of one actor. Nothing else may share it, because they keep their memory.
#[derive(Default)]
pub struct Warm {
    idle: Arc<Mutex<Idle>>,
    /// Whether a reused instance has finished a call.
    is_proven: AtomicBool,
    /// How many have trapped before that.
    failures: AtomicU32,
    why_fresh: OnceLock<String>,
}

impl Warm {
    /// Why each call gets a fresh instance all the same, if it does.
    pub fn why_fresh(&self) -> Option<&str> {
        self.why_fresh.get().map(String::as_str)
    }

    fn is_given_up(&self) -> bool {
        self.failures.load(Relaxed) >= FAILED_REUSES
    }

    /// Keeps no instance from now on, and says once that this is because of `reason`.
    pub(crate) fn give_up(&self, context: &Context, reason: &str) {
        if !self.is_given_up() && self.failures.swap(FAILED_REUSES, Relaxed) < FAILED_REUSES {
            self.why_fresh.get_or_init(|| reason.to_owned());
            let warning = format!(
                "this actor gets a fresh instance for each call, although it is to be warm, because {reason}"
            );
            context.say(Channel::Warn, warning.as_bytes());
        }
    }

    /// Takes note of how a call in a reused instance has ended.
    pub(crate) fn record_reuse(&self, context: &Context, error: Option<&CallError>) {
        if self.is_proven.load(Relaxed) {
            return;
        }
        match error {
            None => self.is_proven.store(true, Relaxed),
            Some(error) if error.kind == Trapped => {
                let count = |failures: u32| (failures + 1 < FAILED_REUSES).then_some(failures + 1);
                if self.failures.fetch_update(Relaxed, Relaxed, count).is_err() {
                    self.give_up(context, "each of its instances has failed at its second call");
                }
            }
            Some(_) => {}
        }
    }
}

#[derive(Default)]
struct Idle {
    /// The one that has waited longest first.
    instances: VecDeque<(Instant, Box<dyn Any + Send>)>,
    is_watched: bool,
    /// Whether it is among the [`Pools`].
    is_listed: bool,
}

/// Every pool of a runtime that may have instances.
#[derive(Default)]
pub(crate) struct Pools(Mutex<Vec<Weak<Mutex<Idle>>>>);

impl Pools {
    fn add(&self, pool: &Arc<Mutex<Idle>>) {
        let mut pools = self.0.lock();
        if pools.len() == pools.capacity() {
            pools.retain(|pool| pool.strong_count() > 0);
        }
        pools.push(Arc::downgrade(pool));
    }

    /// Ends every idle instance.
    pub fn empty(&self) {
        let pools = std::mem::take(&mut *self.0.lock());
        for pool in pools.iter().filter_map(Weak::upgrade) {
            let mut idle = pool.lock();
            let instances = std::mem::take(&mut idle.instances);
            idle.is_listed = false;
            drop((idle, instances));
        }
    }
}

/// What the host keeps beside an instance that can serve more than one call.
pub(crate) trait Reusable: AsMut<InstanceData> + Send + 'static {
    /// Makes it that of the call `context`.
    fn rebind(&mut self, context: Arc<Context>);

    /// Whether its latest call has left nothing behind that only the instance's end would finish.
    fn is_clean(&mut self) -> bool {
        true
    }
}

/// A store for one call, with its instance if an earlier call has made that.
pub(crate) struct Checkout<T: 'static, I> {
    pub store: Store<T>,
    pub instance: Option<I>,
    calls: u32,
    generation: u64,
}

impl<T: Reusable, I: Send + 'static> Checkout<T, I> {
    /// The instance that was used last, whose memory is likeliest to be in a cache, or else a `fresh` store.
    pub fn take(common: InstanceData, fresh: impl FnOnce(InstanceData) -> Store<T>) -> Box<Self> {
        let Some((warm, generation)) = common.context.host.warm().filter(|(warm, _)| !warm.is_given_up())
        else {
            return Box::new(Self { store: fresh(common), instance: None, calls: 0, generation: 0 });
        };
        let latest = warm.idle.lock().instances.pop_back();
        match latest
            .and_then(|(_, checkout)| checkout.downcast::<Self>().ok())
            .filter(|checkout| checkout.generation == generation)
        {
            Some(mut checkout) => {
                checkout.rebind(common.context);
                checkout.store.set_epoch_deadline(1);
                checkout
            }
            None => Box::new(Self { store: fresh(common), instance: None, calls: 0, generation }),
        }
    }

    fn rebind(&mut self, context: Arc<Context>) {
        context.succeed(&self.store.data_mut().as_mut().context);
        self.store.data_mut().rebind(context);
    }

    /// Keeps the instance for another call, if its actor wants that. It must have returned, and not trapped.
    pub fn give_back(mut self: Box<Self>) {
        self.calls += 1;
        let InstanceData { context, share } = self.store.data_mut().as_mut();
        let Some((warm, _)) = context.host.warm().filter(|(warm, _)| !warm.is_given_up()) else { return };
        let idle = warm.idle.clone();
        let context = context.clone();
        let budget = share.budget.clone();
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
            self.rebind(Context::new(blank, context.host.clone(), context.settings.clone()));
        }
        let mut locked = idle.lock();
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
            let mut idle = idle.lock();
            let count = idle.instances.partition_point(|(since, _)| since.elapsed() >= IDLE);
            idle.is_watched = count < idle.instances.len();
            (idle.instances.drain(..count).collect::<Vec<_>>(), !idle.is_watched)
        };
        if is_empty {
            return;
        }
    }
}
