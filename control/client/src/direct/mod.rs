//! Calls from one of our hosts straight to another, under a session's MAC.
//!
//! A signed call goes to whichever host NATS picks, and its reply says whether that one takes direct calls. While a
//! target is busy, most calls then go to the hosts that are known to run it. A host that does not run a direct call says
//! so, and the caller sends it the usual way.

mod load_balancer;
mod peers;
mod trace;

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use espalier_claims::session::Sender;
use espalier_claims::{CallContext, StreamOffer};
use espalier_protocol::{Call, Entity, Trace, TraceState};
use serde::{Deserialize, Serialize};

pub(crate) use self::load_balancer::{InFlight, LoadBalancer};
use self::trace::HeadTrace;

/// What a direct call has before its body. It is written as an array, so that it is small and quick to read.
#[derive(Serialize, Deserialize)]
struct Head<'a> {
    origin: Cow<'a, Entity>,
    target: Cow<'a, Entity>,
    operation: Cow<'a, str>,
    timeout_ms: Option<u64>,
    callers: Vec<String>,
    stream: Option<StreamOffer>,
    is_spilt: bool,
    trace: Option<HeadTrace<'a>>,
}

/// A direct call that has arrived.
#[non_exhaustive]
pub struct Direct {
    /// Who calls.
    pub origin: Arc<Entity>,
    /// Who is called.
    pub target: Entity,
    /// Such as `KeyValue.Get`.
    pub operation: String,
    /// Its whole body.
    pub body: Bytes,
    /// What a signed call has in its token.
    pub context: CallContext,
    /// Whether the caller has a copy of its own, and wants this one only if it need not wait.
    pub is_spilt: bool,
    /// Its place in a trace.
    pub trace: Option<Trace>,
    /// The state of that trace.
    pub trace_state: Option<TraceState>,
}

impl Direct {
    pub(crate) fn seal(session: &Sender, call: &Call, stream: Option<StreamOffer>, is_spilt: bool) -> Bytes {
        let CallContext { timeout_ms, callers, stream, .. } = CallContext::of(call, stream);
        let origin = Cow::Borrowed(&*call.origin);
        let target = Cow::Borrowed(&*call.target);
        let operation = Cow::Borrowed(&*call.operation);
        let write = |message: &mut Vec<u8>| {
            let head = Head {
                origin,
                target,
                operation,
                timeout_ms,
                callers,
                stream,
                is_spilt,
                trace: HeadTrace::of(call),
            };
            rmp_serde::encode::write(message, &head).expect("strings and numbers always encode");
            message.extend_from_slice(&call.body);
        };
        session.seal(512 + call.body.len(), write).into()
    }

    /// Reads the content of a message whose MAC has been checked.
    pub fn read(content: Bytes) -> Option<Self> {
        let mut rest = &content[..];
        let head: Head<'_> = rmp_serde::from_read(&mut rest).ok()?;
        let mut context = CallContext::default();
        context.timeout_ms = head.timeout_ms;
        context.callers = head.callers;
        context.stream = head.stream;
        Some(Self {
            origin: Arc::new(head.origin.into_owned()),
            target: head.target.into_owned(),
            operation: head.operation.into_owned(),
            body: content.slice(content.len() - rest.len()..),
            context,
            is_spilt: head.is_spilt,
            trace: head.trace.as_ref().map(HeadTrace::trace),
            trace_state: head.trace.as_ref().and_then(HeadTrace::state),
        })
    }
}

/// The first byte of the reply to a direct call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Verdict {
    /// It has succeeded, and the body follows.
    Done = b'd',
    /// An `InvocationResponse` follows.
    Enveloped = b'e',
    /// It has not run, because its target is not on that host.
    Absent = b'a',
    /// It has not run, because it was spilt and would have had to wait.
    Busy = b'b',
    /// It has not run, because that host does not have its key.
    Stranger = b's',
}

impl Verdict {
    /// The whole reply.
    pub fn with(self, rest: &[u8]) -> Bytes {
        [&[self as u8], rest].concat().into()
    }

    pub(crate) fn of(reply: &[u8]) -> Option<Self> {
        [Self::Done, Self::Enveloped, Self::Absent, Self::Busy, Self::Stranger]
            .into_iter()
            .find(|verdict| reply.first() == Some(&(*verdict as u8)))
    }
}

/// A host's answer to the question of who has room for a call to an actor.
#[derive(Debug, Serialize, Deserialize)]
pub struct CapacityOffer {
    /// Its id.
    pub host_id: String,
    /// How many calls it could start at once.
    pub free: u32,
}

/// Room for one call on another host, which is kept for that call until this is dropped.
pub struct ReservedSlot(pub(crate) InFlight);
