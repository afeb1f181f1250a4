//! The lattice as a guest sees it, whether it serves calls or runs as a program.

use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU32, AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
};
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use espalier_protocol::logs::Channel;
use espalier_protocol::program::Variables;
use espalier_protocol::schedule::Assignment;
use espalier_protocol::{Call, CallError, CallResult, ClaimsRecord};
use espalier_runtime::{Guest, HostCall, Usage, Warm};

use super::values::Values;
use super::wait_graph::WaitGraph;
use super::{Router, rules};

/// What lasts through updates of a guest's code.
pub(crate) struct ActorState {
    /// What its lines are kept under.
    log: String,
    variables: ArcSwap<Variables>,
    /// Counts the changes to those.
    generation: AtomicU64,
    pub(super) is_warm: AtomicBool,
    pub(super) waits: WaitGraph,
    pub(super) is_retired: AtomicBool,
    pub(super) usage: Arc<Usage>,
}

impl ActorState {
    pub fn new(log: String) -> Arc<Self> {
        Arc::new(Self {
            log,
            variables: ArcSwap::default(),
            generation: 0.into(),
            is_warm: false.into(),
            waits: WaitGraph::default(),
            is_retired: false.into(),
            usage: Arc::default(),
        })
    }

    /// Instances that start from now on get these.
    pub fn set_variables(&self, variables: Variables) {
        if *self.variables.swap(variables.clone().into()) != variables {
            self.generation.fetch_add(1, Release);
        }
    }
}

/// One version of a guest. Its claims are those of the code itself, which the stored claims need not be.
pub(crate) struct Code {
    pub guest: Arc<Guest>,
    pub claims: ClaimsRecord,
    pub router: Arc<Router>,
    pub state: Arc<ActorState>,
    pub(super) values: Option<Values>,
    /// How many of its latest calls have trapped or timed out.
    pub(super) traps: AtomicU32,
    pub(super) warm: Warm,
}

impl Code {
    pub fn new(
        guest: Arc<Guest>,
        claims: ClaimsRecord,
        assignment: Option<Assignment>,
        router: Arc<Router>,
        state: Arc<ActorState>,
    ) -> Arc<Self> {
        let values = assignment.map(|assignment| Values::new(assignment, &router.lattice.snapshot()));
        Arc::new(Self {
            guest,
            claims,
            router,
            state,
            values,
            traps: AtomicU32::new(0),
            warm: Warm::default(),
        })
    }

    pub(super) async fn admit(&self, call: &Call) -> Result<(), CallError> {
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
        let find = || {
            let snapshot = self.router.lattice.snapshot();
            let target = rules::resolve(&snapshot, &self.claims, &request.namespace, &request.binding)?;
            rules::check_types(&snapshot, self.guest.shape(), &request.namespace, &target)?;
            Ok(target)
        };
        let target = find().inspect_err(|error| self.router.telemetry.unroutable(&during.target, error))?;
        let _wait = target.is_actor().then(|| self.state.waits.begin(&target));
        let mut call =
            Call::new(during.target.clone(), target, request.operation, request.body, during.deadline);
        call.callers = during.callers.iter().chain([&during.target]).cloned().collect();
        call.streams = request.streams;
        call.continue_trace(during);
        self.router.route(call).await
    }

    fn timeout(&self) -> Duration {
        self.router.limits.timeout
    }

    fn is_stopping(&self) -> bool {
        self.state.is_retired.load(Relaxed)
    }

    fn has_link(&self, contract: &str, name: &str) -> bool {
        self.router.lattice.snapshot().link(&self.claims.subject, contract, name).is_some()
    }

    fn is_classic(&self, interface: &str) -> bool {
        let snapshot = self.router.lattice.snapshot();
        let route = snapshot.link_for_import(&self.claims.subject, interface);
        route.is_some_and(|route| snapshot.shape(&route.link.provider_id).is_none())
    }

    fn warm(&self) -> Option<(&Warm, u64)> {
        if !self.state.is_warm.load(Relaxed) {
            return None;
        }
        let has_sets = self.values.as_ref().is_some_and(|values| !values.assignment.env.is_empty());
        let epoch = if has_sets { self.router.lattice.snapshot().values_epoch } else { 0 };
        Some((&self.warm, epoch + self.state.generation.load(Acquire)))
    }

    fn usage(&self) -> Option<Arc<Usage>> {
        Some(self.state.usage.clone())
    }

    fn variables(&self) -> Vec<(String, String)> {
        let mut variables = self
            .values
            .as_ref()
            .map(|values| values.now(&self.router.lattice.snapshot()).env.clone())
            .unwrap_or_default();
        variables.extend(self.state.variables.load().0.clone());
        variables.into_iter().collect()
    }

    fn config(&self) -> Vec<(String, Bytes)> {
        let snapshot = self.router.lattice.snapshot();
        let assigned = self.values.as_ref().map(|values| values.now(&snapshot));
        let assigned = assigned
            .iter()
            .flat_map(|assigned| &assigned.config)
            .map(|(key, value)| (key.as_str(), value.as_bytes()));
        let merged: std::collections::BTreeMap<&str, &[u8]> =
            assigned.chain(snapshot.config(&self.claims.subject)).collect();
        merged.into_iter().map(|(key, value)| (key.to_owned(), Bytes::copy_from_slice(value))).collect()
    }

    fn hear(&self, channel: Channel, line: &str) {
        self.router.logs.write(&self.state.log, channel, line);
    }
}
