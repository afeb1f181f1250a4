//! The one path of every call: to a target on this host if there is one, else over NATS.
//!
//! A local call is a function call. It is never signed or wrapped, and works while NATS is down. Only if the actor
//! here is full, and another host has room, does the call go there.

mod actor;
mod code;
mod cores;
mod direct;
mod failure_log;
mod gate;
mod inbound;
mod ledger;
mod line;
mod local;
mod provider;
mod replays;
mod rules;
mod values;
mod waits;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::task::Poll;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use bytes::Bytes;
use espalier_client::{Caller, Connection, Envelopes};
use espalier_protocol::stream::{INCOMING, RequestHead, Streams};
use espalier_protocol::{Call, CallErrorKind, CallResult, Entity, Link, Subjects};
use espalier_providers::LinkedActor;
use rpds::HashTrieMapSync as Map;
use tokio::sync::Semaphore;

pub(crate) use self::actor::LocalActor;
pub(crate) use self::code::{Code, Standing};
use self::failure_log::FailureLog;
pub(crate) use self::ledger::Ledger;
pub(crate) use self::local::Local;
use self::local::Task;
pub(crate) use self::provider::{Bindings, LocalProvider, Phase};
use self::replays::Replays;
use crate::CallLimits;
use crate::lattice::{Lattice, Route};
use crate::logs::Logs;
use crate::policy::Policy;

pub(crate) struct Router {
    lattice: Arc<Lattice>,
    locals: ArcSwap<Map<Entity, Local>>,
    connection: Connection,
    subjects: Subjects,
    envelopes: Envelopes,
    caller: Caller,
    policy: Option<Arc<Policy>>,
    limits: CallLimits,
    inbound: Semaphore,
    is_closed: AtomicBool,
    replays: Replays,
    ledger: Ledger,
    failures: FailureLog,
    pub logs: Logs,
}

impl Router {
    pub fn new(
        lattice: Arc<Lattice>,
        connection: Connection,
        subjects: Subjects,
        envelopes: Envelopes,
        ledger: Ledger,
        policy: Option<Arc<Policy>>,
        limits: CallLimits,
    ) -> Arc<Self> {
        Arc::new(Self {
            lattice,
            locals: ArcSwap::default(),
            caller: Caller::new(connection.clone(), subjects.clone(), envelopes.clone())
                .with_reply_timeout(limits.rpc_timeout)
                .with_direct_calls(),
            connection,
            subjects,
            envelopes: envelopes.with_direct_calls(),
            policy,
            limits,
            inbound: Semaphore::new(espalier_protocol::limits::INBOUND_CALLS.get()),
            is_closed: false.into(),
            replays: Replays::new(),
            ledger,
            failures: FailureLog::new(),
            logs: Logs::default(),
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

    pub fn providers(&self) -> Vec<Arc<LocalProvider>> {
        let locals = self.locals.load();
        locals
            .values()
            .filter_map(
                |local| if let Local::Provider(provider) = local { Some(provider.clone()) } else { None },
            )
            .collect()
    }

    /// The actor of `route`, for its provider to call.
    pub fn linked_actor(self: &Arc<Self>, route: &Route) -> Arc<dyn LinkedActor> {
        let target = Arc::new(Entity::actor(&route.key.actor_id));
        Arc::new(OverLink { router: self.clone(), origin: route.provider.clone(), target })
    }

    /// A call from the native provider `origin`, which names its actor by itself.
    pub async fn call_actor(
        &self,
        origin: &Arc<Entity>,
        actor: &str,
        operation: String,
        body: Bytes,
    ) -> CallResult {
        let target = Arc::new(Entity::actor(actor));
        let work = async {
            // A classic host that runs the actor would check neither the link nor the claim.
            rules::admit_to_provider(&self.lattice.snapshot(), &target, origin)?;
            rules::check_stored_claim(&self.lattice.snapshot(), &target, origin)?;
            let deadline = Instant::now() + self.limits.timeout;
            self.route(Call::new(origin.clone(), target.clone(), operation, body, deadline)).await
        };
        work.await.inspect_err(|error| self.failures.report(&target, error))
    }

    async fn route(&self, mut call: Call) -> CallResult {
        let local = self.locals.load().get(&*call.target).cloned();
        if let Some(Local::Actor(actor)) = &local
            && actor.room() == Some(0)
            && !call.callers.contains(&call.target)
            && let Some(result) = Box::pin(self.caller.spill(&mut call)).await
        {
            return result;
        }
        match local {
            Some(local) if local.takes(&call) => {
                let task = if call.callers.is_empty() { Task::Own } else { Task::Callers };
                local.deliver(self, call, task).await
            }
            // Boxed, so that local calls do not carry the room that it needs.
            local => Box::pin(self.caller.call(call)).await.map_err(|error| match (error.kind, local) {
                (CallErrorKind::NobodyRunning, Some(Local::Provider(provider))) => {
                    provider.absence().unwrap_or(error)
                }
                _ => error,
            }),
        }
    }
}

struct OverLink {
    router: Arc<Router>,
    origin: Arc<Entity>,
    target: Arc<Entity>,
}

#[async_trait::async_trait]
impl LinkedActor for OverLink {
    fn other_links(&self) -> Vec<Link> {
        let (snapshot, own) = (self.router.lattice.snapshot(), &self.origin);
        let is_other = |route: &&Arc<Route>| {
            route.key.contract_id == own.contract_id && route.key.link_name != own.link_name
        };
        snapshot.links_of(&self.target.public_key).filter(is_other).map(|route| route.link.clone()).collect()
    }

    fn takes_streams(&self) -> bool {
        self.router.lattice.snapshot().shape(&self.target.public_key).is_some()
    }

    async fn call(&self, operation: &'static str, body: Bytes, timeout: Option<Duration>) -> CallResult {
        self.send(self.prepare(operation, body, timeout)).await
    }

    async fn stream(
        &self,
        head: Box<RequestHead>,
        streams: Streams,
        timeout: Option<Duration>,
    ) -> CallResult {
        let mut call = self.prepare(INCOMING, Bytes::new(), timeout);
        (call.head, call.streams) = (Some(head), Some(streams));
        self.send(call).await
    }
}

impl OverLink {
    fn prepare(&self, operation: &'static str, body: Bytes, timeout: Option<Duration>) -> Call {
        let deadline = Instant::now() + timeout.unwrap_or(Duration::MAX).min(self.router.limits.timeout);
        Call::new(self.origin.clone(), self.target.clone(), operation, body, deadline)
    }

    async fn send(&self, call: Call) -> CallResult {
        let (router, target) = (self.router.clone(), self.target.clone());
        let mut work = Box::pin(async move {
            router.route(call).await.inspect_err(|error| router.failures.report(&target, error))
        });
        // Most calls finish without waiting. The rest get a task of their own, so that a client
        // who hangs up cannot stop an actor half-way through its work.
        match futures::poll!(&mut work) {
            Poll::Ready(result) => result,
            Poll::Pending => (tokio::spawn(work).await).unwrap_or_else(|error| {
                Err(CallErrorKind::Failed.because(format!("the host lost the call: {error}")))
            }),
        }
    }
}
