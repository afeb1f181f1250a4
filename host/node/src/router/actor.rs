//! An actor of this host, as calls see it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use arc_swap::ArcSwap;
use espalier_client::pool::Share;
use espalier_protocol::CallErrorKind::{Overloaded, TimedOut, TooDeep, Trapped};
use espalier_protocol::logs::Channel;
use espalier_protocol::program::Variables;
use espalier_protocol::schedule::{Assignment, CRASH_LOOP};
use espalier_protocol::stats::ActorStats;
use espalier_protocol::{Call, CallError, CallResult, ClaimsRecord, Entity};
use espalier_runtime::Guest;
use tokio::sync::SemaphorePermit;
use tokio_util::task::TaskTracker;

use super::Router;
use super::code::{ActorState, Code};
use super::concurrency_limit::{ConcurrencyLimit, Refused};
use super::fair_scheduler::FairScheduler;
use super::local::Task;
use super::wait_graph::WaitGraph;
use crate::telemetry::{CallSpan, Meter, WaitMeter};

/// The last of a host's instances and memory are kept for actors that run no more calls than this.
const FEW_CALLS: usize = 4;

/// How the wait of a call ends.
enum Start<'a> {
    Here(Option<SemaphorePermit<'a>>),
    /// It has run on another host.
    Elsewhere(CallResult),
}

pub(crate) struct LocalActor {
    pub(super) entity: Arc<Entity>,
    pub concurrency_limit: ConcurrencyLimit,
    fair_scheduler: FairScheduler,
    code: ArcSwap<Code>,
    state: Arc<ActorState>,
    pub(super) calls: TaskTracker,
    /// Those of them that have come from other hosts.
    pub(super) inbound: Arc<Share>,
    pub(super) meter: Meter,
    waited: WaitMeter,
}

impl LocalActor {
    pub fn new(
        router: Arc<Router>,
        claims: ClaimsRecord,
        guest: Arc<Guest>,
        assignment: Option<Assignment>,
    ) -> Self {
        let state = ActorState::new(claims.subject.clone());
        Self {
            entity: Arc::new(Entity::actor(&claims.subject)),
            concurrency_limit: ConcurrencyLimit::new(),
            inbound: router.inbound.share("actor"),
            fair_scheduler: FairScheduler::new(),
            code: ArcSwap::new(Code::new(guest, claims, assignment, router, state.clone())),
            state,
            calls: TaskTracker::new(),
            meter: Meter::default(),
            waited: WaitMeter::default(),
        }
    }

    /// Calls that are running finish in the old code. All others get the new, in the same queue.
    pub fn replace(&self, claims: ClaimsRecord, guest: Arc<Guest>, assignment: Option<Assignment>) {
        let router = self.code.load().router.clone();
        self.code.store(Code::new(guest, claims, assignment, router, self.state.clone()));
    }

    pub fn assignment(&self) -> Option<Assignment> {
        self.code.load().values.as_ref().map(|values| values.assignment.clone())
    }

    /// It keeps its code, and loses the values that its application gave it.
    pub fn unassign(&self) {
        let code = self.code.load_full();
        if code.values.is_some() {
            self.replace(code.claims.clone(), code.guest.clone(), None);
        }
    }

    pub fn stats(&self) -> ActorStats {
        let usage = &self.state.usage;
        ActorStats {
            id: self.entity.public_key.clone(),
            name: self.code.load().claims.name.clone(),
            calls: self.meter.read(),
            count: self.concurrency_limit.limit() as u64,
            queued: self.concurrency_limit.queue.len() as u64,
            waits: self.waited.count.load(Relaxed),
            wait_nanos: self.waited.nanos.load(Relaxed),
            instances: usage.instances() as u64,
            memory_bytes: usage.memory() as u64,
            largest_instance_bytes: usage.largest() as u64,
        }
    }

    /// Its name, and why its calls get fresh instances although it is to be warm, if they do.
    pub fn why_fresh(&self) -> Option<(String, String)> {
        let code = self.code.load();
        let reason = code.warm.why_fresh().filter(|_| self.state.is_warm.load(Relaxed))?;
        let ClaimsRecord { name, subject, .. } = &code.claims;
        Some((if name.is_empty() { subject } else { name }.clone(), reason.to_owned()))
    }

    pub fn is_trapping(&self) -> bool {
        self.code.load().traps.load(Relaxed) >= CRASH_LOOP
    }

    /// Instances that start from now on get these.
    pub fn set_variables(&self, variables: Variables) {
        self.state.set_variables(variables);
    }

    pub fn set_warm(&self, is_warm: bool) {
        self.state.is_warm.store(is_warm, Relaxed);
    }

    /// Sends new calls elsewhere, because the actor is being stopped.
    pub fn retire(&self) {
        self.state.is_retired.store(true, Relaxed);
    }

    /// How many calls it could start at once, unless it is being stopped.
    pub(super) fn room(&self) -> Option<usize> {
        (!self.state.is_retired.load(Relaxed)).then(|| self.concurrency_limit.free())
    }

    pub(super) fn waits(&self) -> &WaitGraph {
        &self.state.waits
    }

    pub(super) fn free_instances(&self) -> usize {
        self.code.load().guest.free_instances()
    }

    /// Whether this host knows of the link and the claim that `call` needs.
    pub(super) fn is_linked(&self, call: &Call) -> bool {
        let code = self.code.load();
        super::rules::admit_to_actor(&code.router.lattice.snapshot(), &call.origin, &code.claims).is_ok()
    }

    /// An actor that is being stopped takes only the calls that its own calls in flight lead back to it.
    pub(super) fn takes(&self, call: &Call) -> bool {
        !self.state.is_retired.load(Relaxed) || call.callers.contains(&self.entity)
    }

    /// `call_span` counts the call here, unless it has run on another host.
    pub(super) async fn run(
        &self,
        router: &Router,
        mut call: Call,
        task: Task,
        call_span: &mut CallSpan<'_>,
    ) -> CallResult {
        let actor = &self.entity;
        let mut code = self.code.load_full();
        code.admit(&call).await?;
        if call.callers.len() >= router.limits.depth {
            let limit = router.limits.depth;
            return Err(TooDeep.because(format!(
                "the call to {actor} is over the call depth limit of {limit}; end the recursion, or raise --max-call-depth"
            )));
        }
        if task != Task::Callers && self.fair_scheduler.is_overloaded(&router.limits) {
            return Err(Overloaded.because(format!(
                "{actor} is overloaded: this host's cores would not reach the call within {:?} (--max-queue-wait-ms); add a host",
                router.limits.max_queue_wait()
            )));
        }
        let _turn = match (!call.callers.contains(actor)).then(|| self.concurrency_limit.try_enter()) {
            Some(None) => match Box::pin(self.wait_anywhere(router, &mut call)).await? {
                Start::Here(permit) => permit,
                Start::Elsewhere(reply) => {
                    call_span.passed_on();
                    return reply;
                }
            },
            permit => permit.flatten(),
        };
        if !Arc::ptr_eq(&self.code.load(), &code) {
            code = self.code.load_full();
            code.admit(&call).await?;
        }
        let work = async {
            if self.concurrency_limit.running() > FEW_CALLS && code.guest.is_room_scarce() {
                return Err(Overloaded.because(format!(
                    "{actor} is overloaded: the host keeps the last eighth of --max-instances and --max-host-memory for other actors; add a host"
                )));
            }
            code.guest.call(call, code.clone()).await
        };
        let outcome = self.fair_scheduler.run(std::pin::pin!(work), task).await;
        self.concurrency_limit.queue.advance();
        // Only a change is written, so that calls on different cores share no cache line for this.
        match (code.traps.load(Relaxed), &outcome) {
            (..CRASH_LOOP, Err(error)) if matches!(error.kind, Trapped | TimedOut) => {
                _ = code.traps.fetch_add(1, Relaxed)
            }
            (1.., Ok(_)) => code.traps.store(0, Relaxed),
            _ => {}
        }
        outcome.inspect_err(|error| {
            if matches!(error.kind, Trapped | TimedOut) {
                error
                    .message
                    .lines()
                    .for_each(|line| router.logs.write(&actor.public_key, Channel::Error, line));
            }
        })
    }

    /// Waits for a permit here, or for another host to have one.
    async fn wait_anywhere(&self, router: &Router, call: &mut Call) -> Result<Start<'_>, CallError> {
        loop {
            let vacancy = tokio::select! {
                biased;
                permit = self.wait(router, call) => return permit.map(Start::Here),
                vacancy = router.caller.vacancy(call) => vacancy,
            };
            if let Some(reply) = router.caller.spill_to(vacancy, call).await {
                return Ok(Start::Elsewhere(reply));
            }
        }
    }

    /// `None` if the call runs under the permit of one that is, in the end, waiting for it.
    async fn wait(&self, router: &Router, call: &Call) -> Result<Option<SemaphorePermit<'_>>, CallError> {
        let actor = &self.entity;
        let patience = router.limits.max_queue_wait();
        let began = Instant::now();
        // It joins the queue before it looks, so that of two calls that close a ring at once, one sees the other.
        let queue = &router.connection.limits().queue;
        let permit = tokio::select! {
        biased;
        permit = self.concurrency_limit.enter(call.deadline, &router.limits, queue.get()) => permit,
                   () = router.deadlock(self, &call.callers), if !call.callers.is_empty() => return Ok(None),
               };
        if !matches!(permit, Err(Refused::QueueFull | Refused::TooSlow)) {
            self.waited.add(began.elapsed());
        } else if router.is_ring(self, &call.callers) {
            return Ok(None);
        }
        permit.map(Some).map_err(|refused| match refused {
            Refused::QueueFull => {
                Overloaded.because(format!("{actor} is overloaded: it has its limit of waiting calls, {queue}; scale it up"))
            }
            Refused::TooSlow => Overloaded.because(format!(
                "{actor} is overloaded: the call would wait for over {patience:?} (--max-queue-wait-ms); scale it up"
            )),
            Refused::Deadline => {
                TimedOut.because(format!("a call timed out waiting for {actor}, which is busy; scale it up"))
            }
        })
    }
}
