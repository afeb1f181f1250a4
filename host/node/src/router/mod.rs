//! The one path of every call: to a target on this host if there is one, else over NATS.
//!
//! A local call is a function call. It is never signed or wrapped, and works while NATS is down.

mod failure_log;
mod gate;
mod inbound;
mod local;
mod replays;
mod rules;
mod waits;

use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use bytes::Bytes;
use espalier_claims::Cluster;
use espalier_client::{Caller, Connection};
use espalier_protocol::{Call, CallErrorKind, CallResult, Entity, Link, Subjects};
use espalier_providers::LinkedActor;
use rpds::HashTrieMapSync as Map;
use tokio::sync::Semaphore;

use self::failure_log::FailureLog;
pub(crate) use self::local::{Bindings, Local, LocalActor, LocalProvider, Phase};
use self::replays::Replays;
use crate::CallLimits;
use crate::lattice::{Lattice, Route};

pub(crate) struct Router {
    lattice: Arc<Lattice>,
    locals: ArcSwap<Map<Entity, Local>>,
    connection: Connection,
    subjects: Subjects,
    cluster: Arc<Cluster>,
    caller: Caller,
    limits: CallLimits,
    inbound: Semaphore,
    replays: Replays,
    failures: FailureLog,
}

impl Router {
    pub fn new(
        lattice: Arc<Lattice>,
        connection: Connection,
        subjects: Subjects,
        cluster: Arc<Cluster>,
        host_id: String,
        limits: CallLimits,
    ) -> Arc<Self> {
        Arc::new(Self {
            lattice,
            locals: ArcSwap::default(),
            caller: Caller::new(connection.clone(), subjects.clone(), cluster.clone(), host_id),
            connection,
            subjects,
            cluster,
            limits,
            inbound: Semaphore::new(inbound::MAX_INBOUND),
            replays: Replays::new(),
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

    async fn route(&self, mut call: Call) -> CallResult {
        let local = self.locals.load().get(&*call.target).filter(|local| local.takes(&call)).cloned();
        if let Some(local) = local {
            return local.deliver(self, call).await;
        }
        if let Some(timeout) = self.limits.rpc_timeout {
            call.deadline = call.deadline.min(Instant::now() + timeout);
        }
        // Boxed, so that local calls do not carry the room that it needs.
        Box::pin(self.caller.call(&call)).await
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

    async fn call(&self, operation: &'static str, body: Bytes, timeout: Option<Duration>) -> CallResult {
        let (router, target) = (self.router.clone(), self.target.clone());
        let deadline = Instant::now() + timeout.unwrap_or(Duration::MAX).min(router.limits.timeout);
        let call = Call::new(self.origin.clone(), target.clone(), operation, body, deadline);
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
