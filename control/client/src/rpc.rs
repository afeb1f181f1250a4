//! The caller's end of a call that crosses NATS.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_claims::StreamOffer;
use espalier_protocol::CallErrorKind::{NobodyRunning, NotPermitted, TimedOut, TooLarge, Unreachable};
use espalier_protocol::stream::Streams;
use espalier_protocol::{Call, CallError, CallResult, Entity, Invocation, InvocationResponse, Subjects};
use tokio::sync::OnceCell;

use crate::direct::{Direct, InFlight, LoadBalancer, ReservedSlot, Verdict};
use crate::envelopes::{TRANSFER, read_reply, unanswered, unsigned};
use crate::streams::{self, Offers};
use crate::{Connection, Envelopes, RequestError};

/// Signs calls and sends them to whichever host runs their target.
#[derive(Clone)]
pub struct Caller {
    connection: Connection,
    subjects: Subjects,
    envelopes: Envelopes,
    reply_timeout: Option<Duration>,
    offers: Arc<OnceCell<Offers>>,
    backends: Option<Arc<LoadBalancer>>,
}

impl Caller {
    /// Calls go over `connection`, in `envelopes`.
    pub fn new(connection: Connection, subjects: Subjects, envelopes: Envelopes) -> Self {
        Self { connection, subjects, envelopes, reply_timeout: None, offers: Arc::default(), backends: None }
    }

    /// The same, but waiting no longer than `timeout` for a reply, apart from the time for large bodies.
    pub fn with_reply_timeout(self, timeout: Option<Duration>) -> Self {
        Self { reply_timeout: timeout, ..self }
    }

    /// The same for a host, which sends most calls to a busy target straight to the hosts that run it.
    pub fn with_direct_calls(self) -> Self {
        let Envelopes { cluster, host_id, .. } = self.envelopes.clone();
        Self {
            backends: Some(LoadBalancer::new(
                self.connection.clone(),
                self.subjects.clone(),
                cluster,
                host_id,
            )),
            ..self
        }
    }

    /// Has `call` run once at most, and waits for its result until its deadline.
    pub async fn call(&self, mut call: Call) -> CallResult {
        call.pack();
        if let Some(backends) =
            self.backends.as_ref().filter(|_| !self.envelopes.bodies.must_store(&call.body))
            && let Some(turn) = backends.pick(&call.target)
            && let Some(result) = self.direct(backends, &mut call, turn, false).await
        {
            return result;
        }
        match call.streams.take() {
            Some(streams) => Box::pin(self.stream(call, streams)).await,
            None => Box::pin(self.signed(call)).await,
        }
    }

    /// The result of `call`, if another host that runs its target could start it at once. Otherwise it has not run.
    pub async fn spill(&self, call: &mut Call) -> Option<CallResult> {
        call.pack();
        let backends = self.backends.as_ref().filter(|_| !self.envelopes.bodies.must_store(&call.body))?;
        self.direct(backends, call, backends.pick_with_room(&call.target)?, true).await
    }

    /// Waits until another host offers room for `call`, which waits for its target here. That may be never.
    pub async fn vacancy(&self, call: &Call) -> ReservedSlot {
        match self.backends.as_ref().filter(|_| !self.envelopes.bodies.must_store(&call.body)) {
            Some(backends) => ReservedSlot(backends.wait_for_room(&call.target).await),
            None => std::future::pending().await,
        }
    }

    /// Like [`Self::spill`], to the host of `vacancy`.
    pub async fn spill_to(&self, vacancy: ReservedSlot, call: &mut Call) -> Option<CallResult> {
        call.pack();
        self.direct(self.backends.as_ref()?, call, vacancy.0, true).await
    }

    /// `None` if the call is known not to have run.
    async fn direct(
        &self,
        backends: &LoadBalancer,
        call: &mut Call,
        turn: InFlight,
        is_spilt: bool,
    ) -> Option<CallResult> {
        let subject = turn.peer.subject.clone();
        let deadline = call.deadline;
        let mut streams = call.streams.take();
        let reply = match &mut streams {
            Some(streams) => {
                let seal = |offer| Ok(Direct::seal(&turn.session, call, Some(offer), is_spilt));
                Box::pin(self.offer(subject, seal, streams, &call.target, deadline)).await
            }
            None => {
                // A spilt call has the time that it would have had here.
                let reply_deadline = if is_spilt { deadline } else { self.ack_deadline(deadline) };
                call.deadline = reply_deadline;
                let message = Direct::seal(&turn.session, call, None, is_spilt);
                call.deadline = deadline;
                Ok(self.connection.request(subject, message, reply_deadline).await)
            }
        };
        let result = match reply.map(|reply| reply.map(|reply| (Verdict::of(&reply), reply))) {
            Ok(Ok((Some(Verdict::Done), reply))) => Ok(reply.slice(1..)),
            Ok(Ok((Some(Verdict::Enveloped), reply))) => {
                let response = InvocationResponse::decode(&reply[1..]).map_err(|_| unanswered(&call.target));
                Box::pin(async {
                    self.envelopes
                        .result_of(&call.target, response?, deadline.max(Instant::now() + TRANSFER))
                        .await
                })
                .await
            }
            Ok(Ok((None, _))) => Err(unanswered(&call.target)),
            Ok(Ok((verdict, _))) => {
                backends.missed(&call.target, &turn, verdict);
                call.streams = streams;
                return None;
            }
            Ok(Err(RequestError::NoResponders | RequestError::Disconnected | RequestError::TooLarge(_))) => {
                backends.missed(&call.target, &turn, None);
                call.streams = streams;
                return None;
            }
            Ok(Err(error)) => {
                Err(explain(&call.target, error)).inspect_err(|_| backends.missed(&call.target, &turn, None))
            }
            Err(error) => Err(error).inspect_err(|_| backends.missed(&call.target, &turn, None)),
        };
        Some(match (result, streams) {
            (Ok(last), Some(streams)) => Ok(streams::finish(&streams, &last).await),
            (result, _) => result,
        })
    }

    /// When the target's host must have answered, or for a streamed call have shown that it is at work.
    fn ack_deadline(&self, deadline: Instant) -> Instant {
        self.reply_timeout.map_or(deadline, |timeout| deadline.min(Instant::now() + timeout))
    }

    async fn open_reply(
        &self,
        target: &Arc<Entity>,
        invocation: &Invocation,
        reply: &[u8],
        deadline: Instant,
    ) -> CallResult {
        let response = read_reply(invocation, reply)?;
        self.backends
            .iter()
            .for_each(|backends| backends.learn(target, response.direct_host.as_deref(), None));
        self.envelopes.result_of(target, response, deadline).await
    }

    async fn signed(&self, mut call: Call) -> CallResult {
        let id = uuid::Uuid::new_v4().to_string();
        let bodies = &self.envelopes.bodies;
        let deadline = call.deadline;
        let stored = match bodies.must_store(&call.body) {
            true => Some(bodies.put(id.clone(), call.body.clone(), deadline).await?),
            false => None,
        };
        if let Some(timeout) = self.reply_timeout {
            let transfer = if stored.is_some() { TRANSFER } else { Duration::ZERO };
            call.deadline = deadline.min(Instant::now() + timeout + transfer);
        }
        let target = call.target.clone();
        let reply_deadline = call.deadline;
        let mut invocation = self.envelopes.seal(id, call).await?;
        if stored.is_some() {
            invocation.msg = Bytes::new();
        }
        let message = invocation.encode();
        let headers = self.connection.trace_headers_with(
            invocation.trace(),
            invocation.trace_state().as_ref(),
            &message,
        );
        let reply =
            self.connection.exchange(self.subjects.rpc(&target), headers, message, reply_deadline).await;
        drop(stored);
        let reply = reply.map_err(|error| explain(&target, error))?;
        self.open_reply(&target, &invocation, &reply.payload, deadline).await
    }

    async fn stream(&self, call: Call, mut streams: Streams) -> CallResult {
        let target = &call.target;
        let Envelopes { cluster, host_id, .. } = &self.envelopes;
        let mut sent = Invocation::default();
        let seal = |offer| {
            sent = cluster
                .sign_as(uuid::Uuid::new_v4().to_string(), &call, host_id, Some(offer))
                .map_err(unsigned)?;
            Ok(sent.encode())
        };
        let reply = self.offer(self.subjects.rpc(target), seal, &mut streams, target, call.deadline).await?;
        let last = self
            .open_reply(
                target,
                &sent,
                &reply.map_err(|error| explain(target, error))?,
                Instant::now() + TRANSFER,
            )
            .await?;
        Ok(streams::finish(&streams, &last).await)
    }

    /// Sends what `seal` makes of an offer of `streams`, and waits for as long as the target's host shows that it is at
    /// work. That host keeps the deadline. Nothing is taken from the streams until it asks.
    async fn offer(
        &self,
        subject: String,
        seal: impl FnOnce(StreamOffer) -> CallResult,
        streams: &mut Streams,
        target: &Entity,
        deadline: Instant,
    ) -> Result<Result<Bytes, RequestError>, CallError> {
        let offers = self.offers.get_or_try_init(|| Offers::listen(self.connection.clone()));
        let mut offer = offers.await.map_err(|error| explain(target, error))?.offer(streams);
        tokio::select! {
            reply = self.connection.request(subject, seal(offer.describe())?, far_future()) => Ok(reply),
            was_heard = offer.serve(&self.envelopes.cluster, self.ack_deadline(deadline)) => match was_heard {
                true => Err(Unreachable.because(format!("the host of {target} fell silent in the middle of a call"))),
                false => Ok(Err(RequestError::TimedOut)),
            },
        }
    }
}

/// The deadline of a wait that something else ends.
pub(crate) fn far_future() -> Instant {
    Instant::now() + Duration::from_secs(365 * 24 * 3600)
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
        RequestError::Denied => NotPermitted.because(format!("a call cannot reach {target} on another host: {error}")),
        RequestError::Disconnected => {
            Unreachable.because(format!("{target} is not on this host, and the connection to NATS is down"))
        }
    }
}
