//! The one path of every call: to a target on this host if there is one, else over NATS.
//!
//! A local call is a function call. It is never signed or wrapped, and works while NATS is down. Only if the actor
//! here is full, and another host has room, does the call go there.

mod actor;
mod code;
mod concurrency_limit;
mod direct;
mod failure_log;
mod fair_scheduler;
mod inbound;
mod linked;
mod load_shedder;
mod local;
mod provider;
mod replay_cache;
mod replays;
mod rules;
mod values;
mod wait_graph;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use arc_swap::ArcSwap;
use bytes::Bytes;
use espalier_client::pool::Pool;
use espalier_client::{Caller, Connection, Envelopes};
use espalier_protocol::{Call, CallErrorKind, CallResult, Entity, Subjects, Trace};
use rpds::HashTrieMapSync as Map;

pub(crate) use self::actor::LocalActor;
pub(crate) use self::code::{ActorState, Code};
use self::failure_log::FailureLog;
pub(crate) use self::local::Local;
use self::local::Task;
pub(crate) use self::provider::{Bindings, LocalProvider, Phase};
pub(crate) use self::replay_cache::ReplayCache;
use self::replays::Replays;
use crate::CallLimits;
use crate::lattice::Lattice;
use crate::logs::Logs;
use crate::policy::Policy;
use crate::telemetry::Telemetry;

pub(crate) struct Router {
    lattice: Arc<Lattice>,
    locals: ArcSwap<Map<Entity, Local>>,
    pub connection: Connection,
    subjects: Subjects,
    envelopes: Envelopes,
    caller: Caller,
    policy: Option<Arc<Policy>>,
    limits: CallLimits,
    is_closed: AtomicBool,
    /// The calls from other hosts that are in progress.
    inbound: Arc<Pool>,
    replays: Replays,
    replay_cache: ReplayCache,
    failures: FailureLog,
    pub logs: Logs,
    pub telemetry: Telemetry,
}

impl Router {
    pub fn new(
        telemetry: Telemetry,
        connection: Connection,
        subjects: Subjects,
        envelopes: Envelopes,
        replay_cache: ReplayCache,
        policy: Option<Arc<Policy>>,
        limits: CallLimits,
    ) -> Arc<Self> {
        Arc::new(Self {
            lattice: telemetry.lattice.clone(),
            telemetry,
            inbound: Pool::new(&connection.limits().inbound_calls),
            logs: Logs::new(connection.limits().clone()),
            locals: ArcSwap::default(),
            caller: Caller::new(connection.clone(), subjects.clone(), envelopes.clone())
                .with_reply_timeout(limits.rpc_timeout)
                .with_direct_calls(),
            connection,
            subjects,
            envelopes: envelopes.with_direct_calls(),
            policy,
            limits,
            is_closed: false.into(),
            replays: Replays::new(),
            replay_cache,
            failures: FailureLog::new(),
        })
    }

    /// From now on, this host's calls to `local` stay on this host.
    pub fn add(&self, local: &Local) {
        self.locals.rcu(|locals| locals.insert(Entity::clone(local.entity()), local.clone()));
    }

    /// From now on, this host's calls to `local` go to other hosts. Those in flight go on, and a
    /// successor that has taken its place stays.
    pub fn remove(&self, local: &Local) {
        let entity = local.entity();
        self.locals.rcu(|locals| match locals.get(&**entity) {
            Some(present) if Arc::ptr_eq(present.entity(), entity) => Arc::new(locals.remove(&**entity)),
            _ => locals.clone(),
        });
    }

    pub fn local(&self, entity: &Entity) -> Option<Local> {
        self.locals.load().get(entity).cloned()
    }

    pub fn actors(&self) -> Vec<Arc<LocalActor>> {
        let actor = |local: &Local| if let Local::Actor(actor) = local { Some(actor.clone()) } else { None };
        self.locals.load().values().filter_map(actor).collect()
    }

    pub fn providers(&self) -> Vec<Arc<LocalProvider>> {
        let locals = self.locals.load();
        locals
            .values()
            .filter_map(
                |local| if let Local::Provider(provider) = local { Some(provider.clone()) } else { None },
            )
            .collect()
    }

    /// A call from the native provider `origin`, which names its actor by itself.
    pub async fn call_actor(
        &self,
        origin: &Arc<Entity>,
        actor: &str,
        operation: String,
        body: Bytes,
        trace: Option<Trace>,
    ) -> CallResult {
        let target = Arc::new(Entity::actor(actor));
        // A classic host that runs the actor would check neither the link nor the claim.
        rules::admit_to_provider(&self.lattice.snapshot(), &target, origin)
            .and_then(|_| rules::check_stored_claim(&self.lattice.snapshot(), &target, origin))
            .inspect_err(|error| {
                self.telemetry.unroutable(origin, error);
                self.failures.report(&target, error, trace);
            })?;
        let mut call =
            Call::new(origin.clone(), target, operation, body, Instant::now() + self.limits.timeout);
        call.trace = trace;
        self.route(call).await
    }

    /// A failure is logged if a provider made the call. An actor deals with its own.
    async fn route(&self, mut call: Call) -> CallResult {
        let mut call_span = self.telemetry.sending(&mut call);
        let to_log = (!call.origin.is_actor()).then(|| call.target.clone());
        let trace = call.trace;
        let local = self.local(&call.target);
        let mut spilt = None;
        if let Some(Local::Actor(actor)) = &local
            && actor.room() == Some(0)
            && !call.callers.contains(&call.target)
        {
            spilt = Box::pin(self.caller.spill(&mut call)).await;
        }
        call_span.is_remote = true;
        let result = match (spilt, local) {
            (Some(result), _) => result,
            (None, Some(local)) if local.takes(&call) => {
                call_span.is_remote = false;
                let task = if call.callers.is_empty() { Task::Own } else { Task::Callers };
                local.deliver(self, call, task).await
            }
            // Boxed, so that local calls do not carry the room that it needs.
            (None, local) => Box::pin(self.send_away(call, local)).await,
        };
        if let (Some(target), Err(error)) = (to_log, &result) {
            self.failures.report(&target, error, trace);
        }
        call_span.end(result)
    }

    /// `local` is a copy of the target that takes no calls at present.
    async fn send_away(&self, mut call: Call, local: Option<Local>) -> CallResult {
        let call_span = self.telemetry.crossing(&mut call);
        call_span.end(self.caller.call(call).await.map_err(|error| match (error.kind, local) {
            (CallErrorKind::NobodyRunning, Some(Local::Provider(provider))) => {
                provider.absence().unwrap_or(error)
            }
            _ => error,
        }))
    }
}
