//! Both ends of a call that crosses NATS.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_claims::{CallContext, Cluster, ProofError, TokenError};
use espalier_protocol::CallErrorKind::{
    Failed, NobodyRunning, NotPermitted, TimedOut, TooLarge, Unreachable,
};
use espalier_protocol::stream::Streams;
use espalier_protocol::text::excerpt;
use espalier_protocol::{Call, CallError, CallResult, Entity, Invocation, InvocationResponse, Subjects};
use tokio::sync::OnceCell;

use crate::streams::Offers;
use crate::{Bodies, Connection, RequestError};

/// The time that classic peers add to a call for a large body.
const TRANSFER: Duration = Duration::from_secs(13);
/// A body of this size takes long enough to hash that other calls would notice.
const SLOW_TO_HASH: usize = 1 << 20;
const MAX_ERROR: usize = 32 << 10;

/// Signs calls and sends them to whichever host runs their target.
#[derive(Clone)]
pub struct Caller {
    connection: Connection,
    subjects: Subjects,
    envelopes: Envelopes,
    reply_timeout: Option<Duration>,
    offers: Arc<OnceCell<Offers>>,
}

impl Caller {
    /// Calls go over `connection`, in `envelopes`.
    pub fn new(connection: Connection, subjects: Subjects, envelopes: Envelopes) -> Self {
        Self { connection, subjects, envelopes, reply_timeout: None, offers: Arc::default() }
    }

    /// The same, but waiting no longer than `timeout` for a reply, apart from the time for large bodies.
    pub fn with_reply_timeout(self, timeout: Option<Duration>) -> Self {
        Self { reply_timeout: timeout, ..self }
    }

    /// Sends `call` once, and waits for its result until its deadline.
    pub async fn call(&self, mut call: Call) -> CallResult {
        if let Some(streams) = call.streams.take() {
            return Box::pin(self.stream(call, streams)).await;
        }
        let (id, bodies, deadline) =
            (uuid::Uuid::new_v4().to_string(), &self.envelopes.bodies, call.deadline);
        let stored = match bodies.must_store(&call.body) {
            true => Some(bodies.put(id.clone(), call.body.clone(), deadline).await?),
            false => None,
        };
        if let Some(timeout) = self.reply_timeout {
            let transfer = if stored.is_some() { TRANSFER } else { Duration::ZERO };
            call.deadline = deadline.min(Instant::now() + timeout + transfer);
        }
        let (target, reply_deadline) = (call.target.clone(), call.deadline);
        let mut invocation = self.envelopes.seal(id, call).await?;
        if stored.is_some() {
            invocation.msg = Bytes::new();
        }
        let reply =
            self.connection.request(self.subjects.rpc(&target), invocation.encode(), reply_deadline).await;
        drop(stored);
        self.envelopes
            .open_reply(&invocation, &reply.map_err(|error| explain(&target, error))?, deadline)
            .await
    }

    /// Waits for as long as the target's host shows that it is at work. That host keeps the deadline.
    async fn stream(&self, call: Call, streams: Streams) -> CallResult {
        let (target, deadline, envelopes) = (call.target.clone(), call.deadline, &self.envelopes);
        let failed = |error: RequestError| explain(&target, error);
        let offers = self.offers.get_or_try_init(|| Offers::listen(self.connection.clone()));
        let mut offer = offers.await.map_err(failed)?.offer(streams);
        let id = uuid::Uuid::new_v4().to_string();
        let invocation = envelopes.cluster.sign_as(id, &call, &envelopes.host_id, Some(offer.describe()));
        let invocation = invocation.map_err(unsigned)?;
        let first_sign =
            self.reply_timeout.map_or(deadline, |timeout| deadline.min(Instant::now() + timeout));
        let reply = tokio::select! {
            reply = self.connection.request(self.subjects.rpc(&target), invocation.encode(), far_future()) => reply,
            was_heard = offer.serve(&envelopes.cluster, first_sign) => match was_heard {
                true => return Err(Unreachable.because(format!("the host of {target} fell silent in the middle of a call"))),
                false => Err(RequestError::TimedOut),
            },
        };
        let last =
            envelopes.open_reply(&invocation, &reply.map_err(failed)?, Instant::now() + TRANSFER).await?;
        offer.finish(&last).await;
        Ok(Bytes::new())
    }
}

/// The deadline of a wait that something else ends.
pub(crate) fn far_future() -> Instant {
    Instant::now() + Duration::from_secs(365 * 24 * 3600)
}

fn unsigned(error: TokenError) -> CallError {
    Failed.because(format!("cannot sign the call: {error}"))
}

fn explain(target: &Entity, error: RequestError) -> CallError {
    match error {
        RequestError::NoResponders => {
            let kind = if target.is_actor() { "actor" } else { "provider" };
            NobodyRunning.because(format!("no host runs {target}; start it with `wash start {kind}`"))
        }
        RequestError::TimedOut => TimedOut.because(format!("{target} timed out: no reply came before the deadline")),
        RequestError::TooLarge(limit) => TooLarge.because(format!(
            "a call cannot reach {target} on another host, because NATS carries at most {limit} bytes and its \
             envelope has more; raise max_payload on the NATS servers"
        )),
        RequestError::Disconnected => {
            Unreachable.because(format!("{target} is not on this host, and the connection to NATS is down"))
        }
    }
}

/// Wraps and unwraps calls and replies, with their proofs and large bodies.
#[derive(Clone)]
pub struct Envelopes {
    pub(crate) cluster: Arc<Cluster>,
    host_id: Arc<str>,
    bodies: Bodies,
}

impl Envelopes {
    /// Calls are signed and checked by `cluster`, and say that they come from `host_id`.
    pub fn new(cluster: Arc<Cluster>, host_id: &str, bodies: Bodies) -> Self {
        Self { cluster, host_id: host_id.into(), bodies }
    }

    /// `call`, signed and with its whole body, under an `id` that no other call has.
    pub async fn seal(&self, id: String, call: Call) -> Result<Invocation, CallError> {
        let (cluster, host_id) = (self.cluster.clone(), self.host_id.clone());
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
            invocation.msg =
                Box::pin(self.bodies.take(&invocation.id, invocation.content_length, deadline)).await?;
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
            let (id, body, end) =
                (&response.invocation_id, std::mem::take(&mut response.msg), deadline + TRANSFER);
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
        response.encode()
    }

    /// The result in `reply`, if that answers `invocation`.
    pub async fn open_reply(&self, invocation: &Invocation, reply: &[u8], deadline: Instant) -> CallResult {
        // A host that could not read the call cannot name it in its refusal.
        let is_ours = |response: &InvocationResponse| {
            response.invocation_id == invocation.id || response.error.is_some()
        };
        let mut response = InvocationResponse::decode(reply).ok().filter(is_ours).ok_or_else(|| {
            Failed.because(format!("{} sent a reply that is not the answer to this call", invocation.target))
        })?;
        if response.is_stored() {
            let name = Bodies::reply_name(&invocation.id);
            response.msg = Box::pin(self.bodies.take(&name, response.content_length, deadline)).await?;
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
