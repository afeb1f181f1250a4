//! The receiving end of a call that crosses NATS.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::{Message, Subject};
use espalier_client::Listener;
use espalier_protocol::CallErrorKind::{BadRequest, NotPermitted, Overloaded, TooLarge};
use espalier_protocol::{Call, CallError, CallResult, Entity, Invocation, InvocationResponse};

use super::{Local, Router, rules};

/// How many calls from other hosts may be waiting or running at once.
pub(super) const MAX_INBOUND: usize = 8192;

impl Router {
    /// Offers `local` to the other hosts. The future is ready once NATS knows of it.
    pub fn listen(self: &Arc<Self>, local: Local) -> (Listener, impl Future<Output = ()> + Send + 'static) {
        let (subject, queue) = (self.subjects.rpc(local.entity()), self.subjects.rpc_queue(local.entity()));
        let router = self.clone();
        Listener::start(self.connection.clone(), subject, Some(queue), move |message| {
            local.calls().spawn(router.clone().receive(local.clone(), message));
        })
    }

    async fn receive(self: Arc<Self>, local: Local, message: Message) {
        let (id, result) = match Invocation::decode(&message.payload) {
            Ok(invocation) => {
                let id = invocation.id.clone();
                let result = self.serve(&local, invocation).await;
                (id, result.inspect_err(|error| self.failures.report(local.entity(), error)))
            }
            Err(_) => (String::new(), Err(BadRequest.because("the message is not a msgpack Invocation"))),
        };
        if let Some(reply) = message.reply {
            self.answer(reply, id, result).await;
        }
    }

    async fn serve(&self, local: &Local, invocation: Invocation) -> CallResult {
        let _place = self.inbound.try_acquire().map_err(|_| {
            Overloaded.because(format!(
                "the host is overloaded: it has {MAX_INBOUND} calls from other hosts; add a host"
            ))
        })?;
        let call = self.verify(local.entity(), invocation)?;
        if !call.target.is_actor() {
            rules::check_stored_claim(&self.lattice.snapshot(), &call.origin, &call.target)?;
        }
        local.deliver(self, call).await
    }

    /// The call in `invocation`, if the cluster signed it for `receiver`.
    fn verify(&self, receiver: &Arc<Entity>, invocation: Invocation) -> Result<Call, CallError> {
        let context = self.cluster.verify(&invocation).map_err(|error| {
            let is_partial = invocation.content_length > invocation.msg.len() as u64;
            let hint =
                if is_partial { " (this version does not read bodies from the object store)" } else { "" };
            NotPermitted.because(format!("the call to {receiver} is refused: {error}{hint}"))
        })?;
        if invocation.target.url() != receiver.url() {
            return Err(NotPermitted.because(format!(
                "the call to {receiver} is refused: it was signed for another target, {:?}",
                espalier_protocol::text::excerpt(&invocation.target.url(), 200)
            )));
        }
        if !self.replays.is_first(&invocation.id, Instant::now()) {
            return Err(NotPermitted
                .because(format!("the call to {receiver} is refused: it is a replay of an earlier one")));
        }
        let timeout =
            context.timeout_ms.map_or(Duration::MAX, Duration::from_millis).min(self.limits.timeout);
        let Invocation { origin, operation, msg, .. } = invocation;
        let mut call =
            Call::new(Arc::new(origin), receiver.clone(), operation, msg, Instant::now() + timeout);
        call.callers = context.callers.iter().map(|key| Arc::new(Entity::actor(key))).collect();
        Ok(call)
    }

    async fn answer(&self, reply: Subject, id: String, result: CallResult) {
        let nats = self.connection.nats();
        let mut response = InvocationResponse::new(id.clone(), result).encode();
        if response.len() > nats.max_payload() {
            let refusal = TooLarge.because(format!(
                "the call ran, but its reply of {} bytes cannot reach another host, because NATS carries at most {}; \
                 raise max_payload on the NATS servers",
                response.len(),
                nats.max_payload()
            ));
            response = InvocationResponse::new(id, Err(refusal)).encode();
        }
        if let Err(error) = nats.publish(reply, response).await {
            tracing::warn!("cannot answer a call: {error}");
        }
    }
}
