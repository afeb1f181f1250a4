//! An actor of this host, as calls see it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwap;
use espalier_protocol::CallErrorKind::{Overloaded, TimedOut, TooDeep};
use espalier_protocol::{Call, CallError, CallResult, ClaimsRecord, Entity};
use espalier_runtime::{Guest, HostCall};
use tokio::sync::SemaphorePermit;
use tokio_util::task::TaskTracker;

use super::gate::{Gate, QUEUE, Refused};
use super::waits::Waits;
use super::{Router, rules};

pub(crate) struct LocalActor {
    pub(super) entity: Arc<Entity>,
    pub gate: Gate,
    code: ArcSwap<Code>,
    waits: Arc<Waits>,
    retired: AtomicBool,
    pub(super) calls: TaskTracker,
}

impl LocalActor {
    pub fn new(router: Arc<Router>, claims: ClaimsRecord, guest: Arc<Guest>) -> Self {
        let waits = Arc::new(Waits::default());
        Self {
            entity: Arc::new(Entity::actor(&claims.subject)),
            gate: Gate::new(),
            code: ArcSwap::from_pointee(Code { guest, claims, router, waits: waits.clone() }),
            waits,
            retired: AtomicBool::new(false),
            calls: TaskTracker::new(),
        }
    }

    /// Calls that are running finish in the old code. All others get the new, in the same queue.
    pub fn replace(&self, claims: ClaimsRecord, guest: Arc<Guest>) {
        let router = self.code.load().router.clone();
        self.code.store(Arc::new(Code { guest, claims, router, waits: self.waits.clone() }));
    }

    /// Sends new calls elsewhere, because the actor is being stopped.
    pub fn retire(&self) {
        self.retired.store(true, Relaxed);
    }

    /// An actor that is being stopped takes only the calls that its own calls in flight lead back to it.
    pub(super) fn takes(&self, call: &Call) -> bool {
        !self.retired.load(Relaxed) || call.callers.contains(&self.entity)
    }

    pub(super) async fn run(&self, router: &Router, call: Call) -> CallResult {
        let (actor, mut code) = (&self.entity, self.code.load_full());
        code.admit(&call).await?;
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
        if !Arc::ptr_eq(&self.code.load(), &code) {
            code = self.code.load_full();
            code.admit(&call).await?;
        }
        code.guest.call(call, code.clone()).await
    }

    /// `None` if the call runs in the turn of one that is, in the end, waiting for it.
    async fn turn(&self, call: &Call) -> Result<Option<SemaphorePermit<'_>>, Refused> {
        if call.callers.contains(&self.entity) {
            return Ok(None);
        }
        tokio::select! {
            biased;
            turn = self.gate.enter(call.deadline) => turn.map(Some),
            () = self.waits.deadlock(&call.callers, || self.gate.limit()), if !call.callers.is_empty() => Ok(None),
        }
    }
}

/// One version of an actor, and the lattice as that may use it. Its claims are those of the code
/// itself, which the stored claims need not be.
struct Code {
    guest: Arc<Guest>,
    claims: ClaimsRecord,
    router: Arc<Router>,
    waits: Arc<Waits>,
}

impl Code {
    async fn admit(&self, call: &Call) -> Result<(), CallError> {
        let lattice = &self.router.lattice;
        rules::admit_to_actor(&lattice.snapshot(), &call.origin, &self.claims)?;
        let Some(policy) = &self.router.policy else { return Ok(()) };
        let caller = lattice.snapshot().claims(&call.origin.public_key).cloned();
        Box::pin(policy.permit_call(call, caller, &self.claims)).await
    }
}

#[async_trait::async_trait]
impl espalier_runtime::Host for Code {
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
