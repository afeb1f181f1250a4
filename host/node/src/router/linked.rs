//! A built-in provider's way to the actor of one link.

use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_protocol::stream::{INCOMING, RequestHead, Streams};
use espalier_protocol::{Call, CallErrorKind, CallResult, Entity, Link, TraceState};
use espalier_providers::{CallOptions, LinkedActor};

use super::Router;
use crate::lattice::Route;

impl Router {
    /// The actor of `route`, for its provider to call.
    pub fn linked_actor(self: &Arc<Self>, route: &Route) -> Arc<dyn LinkedActor> {
        let target = Arc::new(Entity::actor(&route.key.actor_id));
        Arc::new(LinkedTarget {
            router: self.clone(),
            origin: route.provider.clone(),
            target,
            trace_state: None,
        })
    }
}

#[derive(Clone)]
struct LinkedTarget {
    router: Arc<Router>,
    origin: Arc<Entity>,
    target: Arc<Entity>,
    trace_state: Option<TraceState>,
}

#[async_trait::async_trait]
impl LinkedActor for LinkedTarget {
    fn other_links(&self) -> Vec<Link> {
        let snapshot = self.router.lattice.snapshot();
        let own = &self.origin;
        let is_other = |route: &&Arc<Route>| {
            route.key.contract_id == own.contract_id && route.key.link_name != own.link_name
        };
        snapshot.links_of(&self.target.public_key).filter(is_other).map(|route| route.link.clone()).collect()
    }

    fn with_trace_state(&self, state: TraceState) -> Option<Arc<dyn LinkedActor>> {
        Some(Arc::new(Self { trace_state: Some(state), ..self.clone() }))
    }

    fn takes_streams(&self) -> bool {
        self.router.lattice.snapshot().shape(&self.target.public_key).is_some()
    }

    async fn call(&self, operation: &'static str, body: Bytes, options: CallOptions) -> CallResult {
        self.send(self.prepare(operation, body, options)).await
    }

    async fn stream(&self, head: Box<RequestHead>, streams: Streams, options: CallOptions) -> CallResult {
        let mut call = self.prepare(INCOMING, Bytes::new(), options);
        call.head = Some(head);
        call.streams = Some(streams);
        self.send(call).await
    }
}

impl LinkedTarget {
    fn prepare(&self, operation: &'static str, body: Bytes, options: CallOptions) -> Call {
        let deadline =
            Instant::now() + options.timeout.unwrap_or(Duration::MAX).min(self.router.limits.timeout);
        let mut call = Call::new(self.origin.clone(), self.target.clone(), operation, body, deadline);
        call.trace = options.trace;
        call.trace_state = options.trace.and_then(|_| self.trace_state.clone());
        call
    }

    async fn send(&self, call: Call) -> CallResult {
        let router = self.router.clone();
        let mut work = Box::pin(async move { router.route(call).await });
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
