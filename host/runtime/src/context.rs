//! One call or run of a guest, as everything that works for it sees it.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_contracts::{Operation, decode, encode};
use espalier_protocol::CallErrorKind::Failed;
use espalier_protocol::limits::Limits;
use espalier_protocol::logs::Channel;
use espalier_protocol::{Call, CallError, CallResult};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use wasmtime::{Engine, Store, UpdateDeadline};

use crate::extension::Extension;
use crate::limits::InstanceLimiter;
use crate::log::GuestLog;
use crate::ticker::TICK;
use crate::{Host, HostCall};

/// What a runtime was given.
pub(crate) struct Settings {
    pub limits: Arc<Limits>,
    pub extensions: Vec<&'static dyn Extension>,
}

/// One call or run of a guest.
pub struct Context {
    /// The call being served, without its streams.
    pub call: Call,
    /// The world outside the guest.
    pub host: Arc<dyn Host>,
    pub(crate) settings: Arc<Settings>,
    log: OnceLock<Arc<GuestLog>>,
    /// It starts as the call's, and moves with a streamed body.
    deadline: Mutex<Instant>,
    /// When the guest last got a thread.
    resumed: Mutex<Instant>,
    /// How often it has been made to give one up.
    yields: AtomicU32,
    /// Whether its instance has served an earlier call.
    is_reused: AtomicBool,
    /// Why the guest's latest call out failed, if it did.
    failure: Mutex<Option<CallError>>,
}

impl Context {
    pub(crate) fn new(call: Call, host: Arc<dyn Host>, settings: Arc<Settings>) -> Arc<Self> {
        let deadline = Mutex::new(call.deadline);
        let failure = Mutex::default();
        Arc::new(Self {
            call,
            host,
            settings,
            log: OnceLock::new(),
            resumed: Instant::now().into(),
            yields: 0.into(),
            is_reused: false.into(),
            deadline,
            failure,
        })
    }

    /// The limits of the guest's host.
    pub fn limits(&self) -> &Limits {
        &self.settings.limits
    }

    pub(crate) fn log(&self) -> &Arc<GuestLog> {
        self.log.get_or_init(|| {
            GuestLog::new(self.host.clone(), self.call.target.clone(), self.settings.limits.clone())
        })
    }

    /// Takes over the instance that has served `former`, whose streams go on writing to its log.
    pub(crate) fn succeed(&self, former: &Self) {
        self.is_reused.store(true, Relaxed);
        if let Some(log) = former.log.get() {
            log.take_exception();
            let _ = self.log.set(log.clone());
        }
    }

    /// Gives the guest a fresh instance for each call from now on, even if it is to be warm, and logs `reason` once.
    pub fn never_reuse(&self, reason: &str) {
        self.host.warm().into_iter().for_each(|(warm, _)| warm.give_up(self, reason));
    }

    pub(crate) fn is_reused(&self) -> bool {
        self.is_reused.load(Relaxed)
    }

    pub(crate) fn take_exception(&self) -> Option<String> {
        self.log.get()?.take_exception()
    }

    /// Writes a line to the guest's log.
    pub fn say(&self, channel: Channel, text: &[u8]) {
        self.log().say(channel, text);
    }

    fn deadline(&self) -> Instant {
        *self.deadline.lock()
    }

    /// Says that the guest has got a thread, and gives how often it has had to yield.
    pub(crate) fn resume(&self) -> u32 {
        *self.resumed.lock() = Instant::now();
        self.yields.load(Relaxed)
    }

    /// What the guest does at a tick.
    fn at_tick(&self) -> UpdateDeadline {
        let now = Instant::now();
        if now >= self.deadline() {
            return UpdateDeadline::Interrupt;
        }
        // It has just begun, or the tick fell while it was waiting. To yield would cost more than most calls do.
        if now < *self.resumed.lock() + TICK / 2 {
            return UpdateDeadline::Continue(1);
        }
        self.yields.fetch_add(1, Relaxed);
        // Tokio's own yield also lets the thread look at its sockets and timers.
        UpdateDeadline::YieldCustom(1, Box::pin(tokio::task::yield_now()))
    }

    /// Makes the deadline `time` from now.
    pub fn renew(&self, time: Duration) {
        if !self.host.is_stopping() {
            *self.deadline.lock() = Instant::now() + time;
        }
    }

    /// The same, unless the deadline is later than that.
    pub fn extend(&self, time: Duration) {
        if self.deadline() < Instant::now() + time {
            self.renew(time);
        }
    }

    /// Returns at the deadline.
    pub(crate) async fn expired(&self) {
        // A renewal may bring the deadline nearer, so no sleep is longer than a call's time.
        while Instant::now() < self.deadline() {
            tokio::time::sleep_until(self.next_deadline().into()).await;
        }
    }

    /// The deadline of a call that begins now.
    fn next_deadline(&self) -> Instant {
        self.deadline().min(Instant::now() + self.host.timeout())
    }

    /// Why the guest's latest call out failed, if it did.
    pub fn last_failure(&self) -> Option<CallError> {
        self.failure.lock().clone()
    }

    /// Makes a call on behalf of the guest.
    pub async fn send(&self, request: HostCall) -> CallResult {
        let Call { origin, target, callers, .. } = &self.call;
        let mut during = Call::new(origin.clone(), target.clone(), "", Bytes::new(), self.next_deadline());
        during.callers.clone_from(callers);
        during.continue_trace(&self.call);
        self.remember(self.host.call(&during, request).await)
    }

    /// Takes note of `result`, the outcome of the guest's latest call out.
    pub(crate) fn remember(&self, result: CallResult) -> CallResult {
        *self.failure.lock() = result.as_ref().err().cloned();
        result
    }

    /// Calls the provider of the guest's link for `contract` that has the name `link`, or the default one.
    pub async fn ask<A: Serialize, R: DeserializeOwned>(
        &self,
        contract: &str,
        link: &str,
        operation: Operation<A, R>,
        argument: A,
    ) -> Result<R, CallError> {
        let invalid =
            |error| Failed.because(format!("a payload of {} is not valid: {error}", operation.name()));
        let request = HostCall {
            binding: link.to_owned(),
            namespace: contract.to_owned(),
            operation: operation.name().to_owned(),
            body: encode(&argument).map_err(invalid)?.into(),
            streams: None,
        };
        drop(argument);
        decode(&self.send(request).await?).map_err(invalid)
    }
}

/// What the host keeps beside any instance.
pub(crate) struct InstanceData {
    pub context: Arc<Context>,
    pub share: InstanceLimiter,
}

/// A store whose instance is held to its share, yields its thread, and stops at the deadline.
pub(crate) fn limited_store<T: AsMut<InstanceData> + Send>(engine: &Engine, state: T) -> Store<T> {
    let mut store = Store::new(engine, state);
    store.limiter(|state| &mut state.as_mut().share);
    store.set_epoch_deadline(1);
    store.epoch_deadline_callback(|mut store| Ok(store.data_mut().as_mut().context.at_tick()));
    store
}
