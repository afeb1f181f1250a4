//! The envelopes of a call that crosses NATS, and of its reply.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_claims::{CallContext, Cluster, ProofError, TokenError};
use espalier_protocol::CallErrorKind::{Failed, NotPermitted};
use espalier_protocol::text::excerpt;
use espalier_protocol::{Call, CallError, CallResult, Entity, Invocation, InvocationResponse};

use crate::{Bodies, Verdict};

/// The time that classic peers add to a call for a large body.
pub(crate) const TRANSFER: Duration = Duration::from_secs(13);
/// A body of this size takes long enough to hash that other calls would notice.
const SLOW_TO_HASH: usize = 1 << 20;
const MAX_ERROR: usize = 32 << 10;

/// Wraps and unwraps calls and replies, with their proofs and large bodies.
#[derive(Clone)]
pub struct Envelopes {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) host_id: Arc<str>,
    pub(crate) bodies: Bodies,
    takes_direct_calls: bool,
}
impl Envelopes {
    /// Calls are signed and checked by `cluster`, and say that they come from `host_id`.
    pub fn new(cluster: Arc<Cluster>, host_id: &str, bodies: Bodies) -> Self {
        Self { cluster, host_id: host_id.into(), bodies, takes_direct_calls: false }
    }

    /// The same, where each reply says that this host takes direct calls.
    pub fn with_direct_calls(self) -> Self {
        Self { takes_direct_calls: true, ..self }
    }

    /// What signs and checks.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// The id of the host that sends and receives.
    pub fn host_id(&self) -> &str {
        &self.host_id
    }

    /// The bytes that answer a direct call.
    pub async fn seal_direct_reply(&self, result: CallResult, deadline: Instant) -> Bytes {
        match result {
            Ok(body) if !self.bodies.must_store(&body) => Verdict::Done.with(&body),
            result => Verdict::Enveloped
                .with(&Box::pin(self.seal_reply(uuid::Uuid::new_v4().to_string(), result, deadline)).await),
        }
    }

    /// `call`, signed and with its whole body, under an `id` that no other call has.
    pub async fn seal(&self, id: String, call: Call) -> Result<Invocation, CallError> {
        let cluster = self.cluster.clone();
        let host_id = self.host_id.clone();
        hashing(call.body.len(), move || cluster.sign_as(id, &call, &host_id, None)).await?.map_err(unsigned)
    }

    /// `invocation` with its whole body, if the cluster signed exactly that for `receiver`.
    pub async fn open(
        &self,
        mut invocation: Invocation,
        receiver: &Entity,
        deadline: Instant,
    ) -> Result<(Invocation, CallContext), CallError> {
        let refuse =
            |error: ProofError| NotPermitted.because(format!("the call to {receiver} is refused: {error}"));
        let proof = self.cluster.verify_envelope(&invocation).map_err(refuse)?;
        if invocation.target.url() != receiver.url() {
            return Err(NotPermitted.because(format!(
                "the call to {receiver} is refused: it was signed for another target, {:?}",
                excerpt(&invocation.target.url(), 200)
            )));
        }
        if invocation.is_stored() {
            invocation.msg = Box::pin(self.bodies.take_for(
                &receiver.public_key,
                &invocation.id,
                invocation.content_length,
                deadline,
            ))
            .await?;
        }
        let size = invocation.msg.len();
        hashing(size, move || proof.verify_body(&invocation).map(|context| (invocation, context)))
            .await?
            .map_err(refuse)
    }

    /// The bytes that answer the call `id`. A large body stays in the store until its caller, who
    /// waits until `deadline` or a while longer, has had time to take it.
    pub async fn seal_reply(&self, id: String, result: CallResult, deadline: Instant) -> Bytes {
        let result = result.map_err(|error| error.kind.because(excerpt(&error.message, MAX_ERROR)));
        let mut response = InvocationResponse::new(id, result);
        if self.bodies.must_store(&response.msg) {
            let id = &response.invocation_id;
            let body = std::mem::take(&mut response.msg);
            let end = deadline + TRANSFER;
            match Box::pin(self.bodies.put(Bodies::reply_name(id), body, end)).await {
                Ok(stored) => drop(tokio::spawn(async move {
                    tokio::time::sleep_until(end.into()).await;
                    drop(stored);
                })),
                Err(error) => {
                    let error = error.kind.because(format!("the call ran, but its reply is lost: {error}"));
                    response = InvocationResponse::new(response.invocation_id, Err(error));
                }
            }
        }
        response.direct_host = self.takes_direct_calls.then(|| self.host_id.to_string());
        response.encode()
    }

    /// The result in `reply`, if that answers `invocation`.
    pub async fn open_reply(&self, invocation: &Invocation, reply: &[u8], deadline: Instant) -> CallResult {
        self.result_of(&invocation.target, read_reply(invocation, reply)?, deadline).await
    }

    pub(crate) async fn result_of(
        &self,
        target: &Entity,
        mut response: InvocationResponse,
        deadline: Instant,
    ) -> CallResult {
        if response.is_stored() {
            let name = Bodies::reply_name(&response.invocation_id);
            response.msg =
                Box::pin(self.bodies.take_for(&target.public_key, &name, response.content_length, deadline))
                    .await?;
        }
        response.into_result()
    }
}

/// Runs `work`, which hashes `size` bytes, where it holds up no other call.
async fn hashing<T: Send + 'static>(
    size: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, CallError> {
    if size < SLOW_TO_HASH {
        return Ok(work());
    }
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| Failed.because(format!("the host lost the call: {error}")))
}

pub(crate) fn unanswered(target: &Entity) -> CallError {
    Failed.because(format!("{target} sent a reply that is not the answer to this call"))
}

pub(crate) fn read_reply(invocation: &Invocation, reply: &[u8]) -> Result<InvocationResponse, CallError> {
    // A host that could not read the call cannot name it in its refusal.
    let is_ours =
        |response: &InvocationResponse| response.invocation_id == invocation.id || response.error.is_some();
    InvocationResponse::decode(reply).ok().filter(is_ours).ok_or_else(|| unanswered(&invocation.target))
}

pub(crate) fn unsigned(error: TokenError) -> CallError {
    Failed.because(format!("cannot sign the call: {error}"))
}
