//! The actors and providers of this host, as calls see them.

use std::pin::pin;
use std::sync::Arc;

use espalier_protocol::{Call, CallResult, Entity};
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use super::{LocalActor, LocalProvider, Router};
use crate::telemetry::log_context;

/// The task that a call runs in.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Task {
    Own,
    /// One of its own too, for a call that came over NATS.
    Arrival,
    /// That of the actor who calls, whose share of the threads it uses.
    Callers,
}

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

    pub(super) fn takes(&self, call: &Call) -> bool {
        match self {
            Self::Actor(actor) => actor.takes(call),
            Self::Provider(provider) => provider.outage().is_none(),
        }
    }

    /// Authorises and runs `call`, whether it comes from this host or over NATS.
    pub(super) async fn deliver(&self, router: &Router, mut call: Call, task: Task) -> CallResult {
        let _in_flight = self.calls().token();
        let meter = match self {
            Self::Actor(actor) => &actor.meter,
            Self::Provider(provider) => &provider.meter,
        };
        let mut call_span = router.telemetry.serving(&mut call, meter, task == Task::Arrival);
        let log = log_context(call.trace);
        // Pinned first, as these are too large to move for nothing.
        let result = match self {
            Self::Actor(actor) => pin!(actor.run(router, call, task, &mut call_span)).instrument(log).await,
            Self::Provider(provider) => pin!(provider.run(router, call)).instrument(log).await,
        };
        call_span.end(result)
    }
}
