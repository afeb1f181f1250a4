//! The receiving end of a call that crosses NATS.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::Message;
use bytes::Bytes;
use espalier_claims::{CallContext, StreamOffer};
use espalier_client::pool::Permit;
use espalier_client::{Listener, trace_in, trace_state_in};
use espalier_protocol::CallErrorKind::{BadRequest, NotPermitted, Overloaded};
use espalier_protocol::stream::Streams;
use espalier_protocol::{Call, CallError, CallResult, Entity, Invocation, Trace, TraceState};

use super::local::Task;
use super::{Local, Router, rules};

/// Counts one more call from another host, for `local`.
fn admit(local: &Local) -> Result<Permit, CallError> {
    let share = match local {
        Local::Actor(actor) => &actor.inbound,
        Local::Provider(provider) => &provider.inbound,
    };
    share.take(1).map_err(|shortage| {
        Overloaded.because(format!(
            "the host is overloaded: its calls from other hosts would pass {shortage}; add a host"
        ))
    })
}

impl Router {
    /// Offers `local` to the other hosts. The future is ready once NATS knows of it.
    pub fn listen(
        self: &Arc<Self>,
        local: Local,
    ) -> (Listener, impl Future<Output = ()> + Send + 'static + use<>) {
        let subject = self.subjects.rpc(local.entity());
        let queue = self.subjects.rpc_queue(local.entity());
        let router = self.clone();
        Listener::start(self.connection.clone(), subject, Some(queue), move |message| {
            local.calls().spawn(router.clone().receive(local.clone(), message));
        })
    }

    async fn receive(self: Arc<Self>, local: Local, message: Message) {
        let deadline = Instant::now() + self.limits.timeout;
        let (id, result) = match Invocation::decode(&message.payload) {
            Ok(invocation) => {
                let id = invocation.id.clone();
                let trace = invocation.trace().or_else(|| trace_in(message.headers.as_ref()));
                let state = invocation.trace_state().or_else(|| trace_state_in(message.headers.as_ref()));
                let result = self.serve(&local, invocation, trace, state, deadline).await;
                (id, result.inspect_err(|error| self.failures.report(local.entity(), error, trace)))
            }
            Err(_) => (String::new(), Err(BadRequest.because("the message is not a msgpack Invocation"))),
        };
        let response = self.envelopes.seal_reply(id, result, deadline).await;
        self.answer(message, response).await;
    }

    pub(super) async fn answer(self: Arc<Self>, message: Message, body: Bytes) {
        if let Some(subject) = message.reply
            && let Err(error) = self.connection.nats().publish(subject, body).await
        {
            tracing::warn!("cannot answer a call: {error}");
        }
    }

    async fn serve(
        &self,
        local: &Local,
        invocation: Invocation,
        trace: Option<Trace>,
        state: Option<TraceState>,
        deadline: Instant,
    ) -> CallResult {
        let verifying = admit(local)?;
        let (mut call, offer) = self.verify(local.entity(), invocation, deadline).await?;
        drop(verifying);
        call.trace = trace;
        call.trace_state = state;
        self.serve_arrival(local, call, offer).await
    }

    /// Serves a call from another host, whose proof has been checked.
    pub(super) async fn serve_arrival(
        &self,
        local: &Local,
        mut call: Call,
        offer: Option<StreamOffer>,
    ) -> CallResult {
        let _place = admit(local)?;
        if !call.target.is_actor() {
            rules::check_stored_claim(&self.lattice.snapshot(), &call.origin, &call.target)?;
        }
        let Some(offer) = offer else { return local.deliver(self, call, Task::Arrival).await };
        let deliver = |streams: Streams| {
            call.streams = Some(streams);
            local.deliver(self, call, Task::Arrival)
        };
        Box::pin(self.envelopes.serve_streams(&self.connection, &offer, deliver)).await
    }

    pub(super) fn arrival(
        &self,
        origin: Arc<Entity>,
        receiver: &Arc<Entity>,
        operation: String,
        body: Bytes,
        context: &CallContext,
        arrived: Instant,
    ) -> Call {
        let timeout =
            context.timeout_ms.map_or(Duration::MAX, Duration::from_millis).min(self.limits.timeout);
        let mut call = Call::new(origin, receiver.clone(), operation, body, arrived + timeout);
        call.callers = context.callers.iter().map(|key| Arc::new(Entity::actor(key))).collect();
        call
    }

    /// The call in `invocation`, and the way to its streams, if the cluster signed it for `receiver`.
    async fn verify(
        &self,
        receiver: &Arc<Entity>,
        invocation: Invocation,
        deadline: Instant,
    ) -> Result<(Call, Option<StreamOffer>), CallError> {
        let arrived = Instant::now();
        let (invocation, context) = self.envelopes.open(invocation, receiver, deadline).await?;
        if !self.replays.is_first(&invocation.id, Instant::now())
            || !self.replay_cache.is_first(&invocation.id).await
        {
            return Err(NotPermitted
                .because(format!("the call to {receiver} is refused: it is a replay of an earlier one")));
        }
        let Invocation { origin, operation, msg, .. } = invocation;
        Ok((self.arrival(Arc::new(origin), receiver, operation, msg, &context, arrived), context.stream))
    }
}
