//! A provider of this host, as calls see it.

use std::sync::Arc;
use std::time::Instant;

use arc_swap::{ArcSwap, ArcSwapOption};
use espalier_client::pool::Share;
use espalier_protocol::CallErrorKind::{TimedOut, Unreachable};
use espalier_protocol::{Call, CallError, CallResult, Entity, LinkKey, LinkStatus};
use espalier_providers::{Binding, Gauge};
use rpds::HashTrieMapSync as Map;
use tokio::sync::Notify;
use tokio_util::task::TaskTracker;

use super::{Router, rules};
use crate::lattice::Route;
use crate::telemetry::Meter;

/// How far a provider has got with a link.
#[derive(Clone)]
pub(crate) enum Phase {
    Starting,
    Ready(Arc<dyn Binding>),
    /// With the binding that serves in its place, if an earlier form of the link has one that is kept.
    Failed(String, Option<Arc<dyn Binding>>),
}

/// A provider's links, each with the content that its phase refers to.
#[derive(Clone, Default)]
pub(crate) struct Bindings {
    pub links: Map<LinkKey, (Arc<Route>, Phase)>,
    /// The revision of the lattice bucket that `links` follows.
    pub revision: u64,
}

pub(crate) struct LocalProvider {
    pub(super) entity: Arc<Entity>,
    bindings: ArcSwap<Bindings>,
    /// Why it takes no calls at present.
    outage: ArcSwapOption<String>,
    changed: Notify,
    pub(super) calls: TaskTracker,
    /// Those of them that have come from other hosts.
    pub(super) inbound: Arc<Share>,
    /// Those of its calls that are to it, and not from it.
    requests: TaskTracker,
    pub meter: Meter,
}

impl LocalProvider {
    pub fn new(entity: Entity, router: &Router) -> Self {
        Self {
            entity: Arc::new(entity),
            bindings: ArcSwap::default(),
            outage: ArcSwapOption::empty(),
            changed: Notify::new(),
            calls: TaskTracker::new(),
            inbound: router.inbound.share("provider"),
            requests: TaskTracker::new(),
            meter: Meter::default(),
        }
    }

    pub fn entity(&self) -> &Arc<Entity> {
        &self.entity
    }

    pub fn outage(&self) -> Option<Arc<String>> {
        self.outage.load_full()
    }

    /// While there is an outage, this host's calls go to copies on other hosts.
    pub fn set_outage(&self, why: Option<String>) {
        self.outage.store(why.map(Arc::new));
        self.changed.notify_waiters();
    }

    /// Whether any actor is waiting for it.
    pub fn is_awaited(&self) -> bool {
        !self.requests.is_empty()
    }

    /// How many calls to it have not ended.
    pub fn in_flight(&self) -> usize {
        self.requests.len()
    }

    /// The error for a call during an outage.
    pub(super) fn absence(&self) -> Option<CallError> {
        self.outage().map(|why| Unreachable.because(format!("{} takes no calls: {why}", self.entity)))
    }

    pub fn bindings(&self) -> Arc<Bindings> {
        self.bindings.load_full()
    }

    /// What its bindings report for metrics.
    pub fn gauges(&self) -> Vec<Gauge> {
        let of = |(_, phase): &(Arc<Route>, Phase)| {
            if let Phase::Ready(binding) = phase { binding.gauges() } else { Vec::new() }
        };
        self.bindings().links.values().flat_map(of).collect()
    }

    /// How it fares with each link. One that it has yet to try comes without its route.
    pub fn link_statuses(&self) -> Vec<(LinkStatus, Option<Arc<Route>>)> {
        let status = |(key, (route, phase)): (&LinkKey, &(Arc<Route>, Phase))| {
            let outcome = match (self.outage(), phase) {
                (Some(why), _) => Some(Err(why.to_string())),
                (None, Phase::Starting) => None,
                (None, Phase::Ready(binding)) => Some(binding.status()),
                (None, Phase::Failed(why, None)) => Some(Err(why.clone())),
                (None, Phase::Failed(why, Some(_))) => {
                    Some(Err(format!("{why}; its former values still apply")))
                }
            };
            let ready = matches!(outcome, Some(Ok(_)));
            let route = outcome.as_ref().map(|_| route.clone());
            let (Ok(detail) | Err(detail)) = outcome.unwrap_or(Err("starting".to_owned()));
            (LinkStatus { key: key.clone(), ready, detail }, route)
        };
        self.bindings().links.iter().map(status).collect()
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

    pub(super) async fn run(&self, router: &Router, call: Call) -> CallResult {
        let _request = self.requests.token();
        let binding = self.binding(router, &call).await?;
        let deadline = call.deadline;
        if call.streams.is_some() {
            return binding.call(call).await;
        }
        let late =
            |_| TimedOut.because(format!("{} timed out: it was not done by the deadline", self.entity));
        tokio::time::timeout_at(deadline.into(), binding.call(call)).await.map_err(late)?
    }

    /// A call that arrives just after its link waits for the provider to take the link on.
    async fn binding(&self, router: &Router, call: &Call) -> Result<Arc<dyn Binding>, CallError> {
        let provider = &self.entity;
        let find = |bindings: &Bindings| {
            if let Some(absence) = self.absence() {
                return Some(Err(absence));
            }
            let route = match rules::admit_to_provider(&router.lattice.snapshot(), &call.origin, &call.target)
            {
                Ok(route) => route,
                Err(refusal) => return Some(Err(refusal)),
            };
            match bindings.links.get(&route.key).filter(|(bound, _)| Arc::ptr_eq(bound, &route))? {
                (_, Phase::Starting) => None,
                (_, Phase::Ready(binding) | Phase::Failed(_, Some(binding))) => Some(Ok(binding.clone())),
                (_, Phase::Failed(why, None)) => {
                    Some(Err(Unreachable.because(format!("{provider} cannot serve the link: {why}"))))
                }
            }
        };
        let late =
            || Err(TimedOut.because(format!("a call timed out waiting for {provider} to take on its link")));
        self.wait_for(call.deadline, find).await.unwrap_or_else(late)
    }
}
