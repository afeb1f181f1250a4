//! The actors and providers of this host, as calls see them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use arc_swap::ArcSwap;
use espalier_protocol::CallErrorKind::{Overloaded, TimedOut, TooDeep, Unreachable};
use espalier_protocol::{Call, CallError, CallResult, ClaimsRecord, Entity, LinkKey};
use espalier_providers::Binding;
use espalier_runtime::{Guest, HostCall};
use rpds::HashTrieMapSync as Map;
use tokio::sync::{Notify, SemaphorePermit};
use tokio_util::task::TaskTracker;

use super::gate::{Gate, QUEUE, Refused};
use super::waits::Waits;
use super::{Router, rules};
use crate::lattice::Route;

/// Something on this host that takes calls.
#[derive(Clone)]
pub(crate) enum Local {
    Actor(Arc<LocalActor>),
    Provider(Arc<LocalProvider>),
}

impl Local {
    pub fn entity(&self) -> &Arc<Entity> {
        match self {
            Self::Actor(actor) => &actor.entity,
            Self::Provider(provider) => &provider.entity,
        }
    }

    /// The calls that it has accepted and not finished.
    pub fn calls(&self) -> &TaskTracker {
        match self {
            Self::Actor(actor) => &actor.calls,
            Self::Provider(provider) => &provider.calls,
        }
    }

    /// Returns once no call is in flight.
    pub async fn idle(&self) {
        self.calls().close();
        self.calls().wait().await;
    }

    /// An actor that is being stopped takes only the calls that its own calls in flight lead back to it.
    pub(super) fn takes(&self, call: &Call) -> bool {
        !matches!(self, Self::Actor(actor) if actor.retired.load(Relaxed) && !call.callers.contains(&actor.entity))
    }

    /// Authorises and runs `call`, whether it comes from this host or over NATS.
    pub(super) async fn deliver(&self, router: &Router, call: Call) -> CallResult {
        let _in_flight = self.calls().token();
        match self {
            Self::Actor(actor) => actor.run(router, call).await,
            Self::Provider(provider) => provider.run(router, call).await,
        }
    }
}

pub(crate) struct LocalActor {
    entity: Arc<Entity>,
    pub gate: Gate,
    guest: Arc<Guest>,
    outside: Arc<Outside>,
    retired: AtomicBool,
    calls: TaskTracker,
}

impl LocalActor {
    pub fn new(router: Arc<Router>, claims: ClaimsRecord, guest: Arc<Guest>) -> Self {
        let entity = Arc::new(Entity::actor(&claims.subject));
        Self {
            entity,
            gate: Gate::new(),
            guest,
            outside: Arc::new(Outside { router, claims, waits: Waits::default() }),
            retired: AtomicBool::new(false),
            calls: TaskTracker::new(),
        }
    }

    /// Sends new calls elsewhere, because the actor is being stopped.
    pub fn retire(&self) {
        self.retired.store(true, Relaxed);
    }

    async fn run(&self, router: &Router, call: Call) -> CallResult {
        let actor = &self.entity;
        rules::admit_to_actor(&router.lattice.snapshot(), &call.origin, &self.outside.claims)?;
        if call.callers.len() >= router.limits.depth {
            let limit = router.limits.depth;
            return Err(TooDeep.because(format!(
                "the call to {actor} is over the call depth limit of {limit}; end the recursion, or raise --max-call-depth"
            )));
        }
        let _turn =
            self.turn(&call).await.map_err(|refused| match refused {
                Refused::QueueFull => Overloaded
                    .because(format!("{actor} is overloaded: {QUEUE} calls are waiting; scale it up")),
                Refused::Deadline => TimedOut
                    .because(format!("a call timed out waiting for {actor}, which is busy; scale it up")),
            })?;
        self.guest.call(call, self.outside.clone()).await
    }

    /// `None` if the call runs in the turn of one that is, in the end, waiting for it.
    async fn turn(&self, call: &Call) -> Result<Option<SemaphorePermit<'_>>, Refused> {
        if call.callers.contains(&self.entity) {
            return Ok(None);
        }
        tokio::select! {
            biased;
            turn = self.gate.enter(call.deadline) => turn.map(Some),
            () = self.outside.waits.deadlock(&call.callers, || self.gate.limit()), if !call.callers.is_empty() => Ok(None),
        }
    }
}

/// The lattice as one actor may use it. It holds the claims of the code that is running, which the
/// stored claims need not be.
struct Outside {
    router: Arc<Router>,
    claims: ClaimsRecord,
    waits: Waits,
}

#[async_trait::async_trait]
impl espalier_runtime::Host for Outside {
    async fn call(&self, during: &Call, request: HostCall) -> CallResult {
        let target = rules::resolve(
            &self.router.lattice.snapshot(),
            &self.claims,
            &request.namespace,
            &request.binding,
        )?;
        let _wait = target.is_actor().then(|| self.waits.begin(&target));
        let mut call =
            Call::new(during.target.clone(), target, request.operation, request.body, during.deadline);
        call.callers = during.callers.iter().chain([&during.target]).cloned().collect();
        self.router.route(call).await
    }
}

/// How far a provider has got with a link.
#[derive(Clone)]
pub(crate) enum Phase {
    Starting,
    Ready(Arc<dyn Binding>),
    Failed(String),
}

/// A provider's links, each with the content that its phase refers to.
#[derive(Clone, Default)]
pub(crate) struct Bindings {
    pub links: Map<LinkKey, (Arc<Route>, Phase)>,
    /// The revision of the lattice bucket that `links` follows.
    pub revision: u64,
}

pub(crate) struct LocalProvider {
    entity: Arc<Entity>,
    bindings: ArcSwap<Bindings>,
    changed: Notify,
    calls: TaskTracker,
}

impl LocalProvider {
    pub fn new(entity: Entity) -> Self {
        Self {
            entity: Arc::new(entity),
            bindings: ArcSwap::default(),
            changed: Notify::new(),
            calls: TaskTracker::new(),
        }
    }

    pub fn entity(&self) -> &Arc<Entity> {
        &self.entity
    }

    pub fn bindings(&self) -> Arc<Bindings> {
        self.bindings.load_full()
    }

    pub fn update(&self, change: impl Fn(&mut Bindings)) {
        self.bindings.rcu(|current| {
            let mut next = Bindings::clone(current);
            change(&mut next);
            next
        });
        self.changed.notify_waiters();
    }

    /// The first thing that `find` finds in the bindings, now or after a change before `deadline`.
    pub async fn wait_for<T>(&self, deadline: Instant, find: impl Fn(&Bindings) -> Option<T>) -> Option<T> {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = find(&self.bindings.load()) {
                return Some(found);
            }
            tokio::time::timeout_at(deadline.into(), changed).await.ok()?;
        }
    }

    async fn run(&self, router: &Router, call: Call) -> CallResult {
        let (binding, deadline) = (self.binding(router, &call).await?, call.deadline);
        let late =
            |_| TimedOut.because(format!("{} timed out: it was not done by the deadline", self.entity));
        tokio::time::timeout_at(deadline.into(), binding.call(call)).await.map_err(late)?
    }

    /// A call that arrives just after its link waits for the provider to take the link on.
    async fn binding(&self, router: &Router, call: &Call) -> Result<Arc<dyn Binding>, CallError> {
        let provider = &self.entity;
        let find = |bindings: &Bindings| {
            let route = match rules::admit_to_provider(&router.lattice.snapshot(), &call.origin, &call.target)
            {
                Ok(route) => route,
                Err(refusal) => return Some(Err(refusal)),
            };
            match bindings.links.get(&route.key).filter(|(bound, _)| Arc::ptr_eq(bound, &route))? {
                (_, Phase::Starting) => None,
                (_, Phase::Ready(binding)) => Some(Ok(binding.clone())),
                (_, Phase::Failed(why)) => {
                    Some(Err(Unreachable.because(format!("{provider} cannot serve the link: {why}"))))
                }
            }
        };
        let late =
            || Err(TimedOut.because(format!("a call timed out waiting for {provider} to take on its link")));
        self.wait_for(call.deadline, find).await.unwrap_or_else(late)
    }
}
