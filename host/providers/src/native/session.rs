//! The host's conversation with one provider process.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_client::Envelopes;
use espalier_protocol::CallErrorKind::{BadRequest, Overloaded, Unreachable};
use espalier_protocol::limits::Limit;
use espalier_protocol::provider::{self, HEALTH, Health, SHUTDOWN, Shutdown};
use espalier_protocol::{Call, CallResult, Entity, Invocation, InvocationResponse, Link};
use futures::FutureExt;
use tokio::sync::Semaphore;

use super::Actors;
use super::endpoint::{CallHandler, Endpoint};
use super::links::Links;
use super::output::Output;

/// One process, as a [`crate::Provider`]. Clones share it.
#[derive(Clone)]
pub struct Session(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub endpoint: Endpoint,
    pub entity: Arc<Entity>,
    pub output: Arc<Output>,
    pub links: Links,
    envelopes: Envelopes,
    host_id: String,
}

impl Session {
    pub(super) fn new(
        endpoint: Endpoint,
        envelopes: Envelopes,
        entity: Entity,
        host_id: String,
        output: Arc<Output>,
        links: Vec<Link>,
    ) -> Self {
        Self(Arc::new(Shared {
            endpoint,
            entity: Arc::new(entity),
            output,
            links: Links::new(links),
            envelopes,
            host_id,
        }))
    }

    /// Waits for the process to say how it is, for as long as that takes. `None` after [`Self::close`].
    pub async fn health(&self) -> Option<Health> {
        let answer = self.0.endpoint.request(HEALTH, Bytes::new()).await?;
        let unreadable = || Health { healthy: false, message: Some("its answer cannot be read".to_owned()) };
        Some(provider::decode(&answer).unwrap_or_else(unreadable))
    }

    /// Asks the process to exit, and waits for its answer.
    pub async fn shut_down(&self) {
        let request = serde_json::to_vec(&Shutdown { host_id: self.0.host_id.clone() })
            .expect("a string always encodes");
        self.0.endpoint.request(SHUTDOWN, request.into()).await;
    }

    /// Fails the calls that wait for the process, and all later ones.
    pub fn close(&self) {
        self.0.endpoint.close();
    }

    /// `text` of the provider's, without the secrets that it was given.
    pub fn redact(&self, text: &str) -> String {
        self.0.output.redact(text)
    }

    /// A body of any size goes in its envelope, as it need not pass a NATS server.
    pub(super) async fn call(&self, call: Call) -> CallResult {
        let Shared { endpoint, envelopes, entity, .. } = &*self.0;
        let deadline = call.deadline;
        let trace = call.trace;
        let invocation = envelopes.seal(uuid::Uuid::new_v4().to_string(), call).await?;
        let reply = endpoint.call(invocation.encode(), trace).await;
        let reply = reply.ok_or_else(|| {
            Unreachable.because(format!("{entity} ended before it answered; the call may have run"))
        })?;
        envelopes
            .open_reply(&invocation, &reply, deadline)
            .await
            .map_err(|error| error.kind.because(self.redact(&error.message)))
    }
}

/// Serves a provider's calls to its actors. Whatever origin it names, it calls as itself.
pub(super) fn call_handler(
    envelopes: Envelopes,
    actors: Arc<dyn Actors>,
    timeout: Duration,
    limit: Limit,
) -> CallHandler {
    let places = Arc::new(Semaphore::new(limit.get()));
    Box::new(move |actor, message, trace| {
        let envelopes = envelopes.clone();
        let actors = actors.clone();
        let place = places.clone().try_acquire_owned();
        let limit = limit.clone();
        async move {
            let Ok(invocation) = Invocation::decode(&message) else {
                return InvocationResponse::new(
                    String::new(),
                    Err(BadRequest.because("the message is not a msgpack Invocation")),
                )
                .encode();
            };
            let id = invocation.id.clone();
            let result = async {
                let _place = place.map_err(|_| {
                    Overloaded.because(format!(
                        "the provider is overloaded: it has its limit of calls in flight, {limit}"
                    ))
                })?;
                let (invocation, _) =
                    envelopes.open(invocation, &Entity::actor(&actor), Instant::now() + timeout).await?;
                let trace = invocation.trace().or(trace);
                actors.call(&actor, invocation.operation, invocation.msg, trace).await
            };
            InvocationResponse::new(id, result.await).encode()
        }
        .boxed()
    })
}
