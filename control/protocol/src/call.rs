//! A call on its way through a host, and the ways in which it can fail.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::lenient::nullable;
use crate::stream::{RequestHead, Streams};
use crate::{StringMap, TRACEPARENT, TRACESTATE, Trace, TraceState};

/// One end of a call: an actor, or a provider under one link name.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct Entity {
    /// The actor's or provider's key.
    #[serde(deserialize_with = "nullable")]
    pub public_key: String,
    /// Empty for an actor.
    #[serde(deserialize_with = "nullable")]
    pub link_name: String,
    /// Empty for an actor.
    #[serde(deserialize_with = "nullable")]
    pub contract_id: String,
}

impl Entity {
    /// The actor with this key.
    pub fn actor(key: &str) -> Self {
        Self { public_key: key.to_owned(), ..Self::default() }
    }

    /// The provider with this key, serving `contract_id` under `link_name`.
    pub fn provider(key: &str, contract_id: &str, link_name: &str) -> Self {
        Self {
            public_key: key.to_owned(),
            link_name: link_name.to_owned(),
            contract_id: contract_id.to_owned(),
        }
    }

    /// Only the key decides this, because an actor's other fields are not signed.
    pub fn is_actor(&self) -> bool {
        self.public_key.starts_with(['M', 'm'])
    }

    /// The form in which an invocation's token names this entity.
    pub fn url(&self) -> String {
        if self.is_actor() {
            return format!("wasmbus://{}", self.public_key);
        }
        let contract = self.contract_id.to_lowercase().replace(' ', "_").replace(':', "/");
        let link = self.link_name.to_lowercase().replace(' ', "_");
        format!("wasmbus://{contract}/{link}/{}", self.public_key)
    }
}

impl fmt::Display for Entity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_actor() {
            write!(f, "actor {}", self.public_key)
        } else {
            write!(f, "provider {} (link name {:?})", self.public_key, self.link_name)
        }
    }
}

/// A request from one entity to another, wherever either runs.
#[derive(Debug)]
#[non_exhaustive]
pub struct Call {
    /// Who calls.
    pub origin: Arc<Entity>,
    /// Who is called.
    pub target: Arc<Entity>,
    /// Such as `HttpServer.HandleRequest`.
    pub operation: Cow<'static, str>,
    /// Opaque to the host.
    pub body: Bytes,
    /// When the first caller stops waiting.
    pub deadline: Instant,
    /// The actors that are waiting for this call, outermost first. Their number is its depth.
    pub callers: Vec<Arc<Entity>>,
    /// The bodies of a streamed call. While they move, its deadline does too.
    pub streams: Option<Streams>,
    /// What the body of a streamed call stands for, for as long as there is no need to encode it.
    pub head: Option<Box<RequestHead>>,
    /// Its place in a trace, if it has one.
    pub trace: Option<Trace>,
    /// What tracing vendors have added to that trace.
    pub trace_state: Option<TraceState>,
}

impl Call {
    /// A call that no actor is waiting for.
    pub fn new(
        origin: Arc<Entity>,
        target: Arc<Entity>,
        operation: impl Into<Cow<'static, str>>,
        body: Bytes,
        deadline: Instant,
    ) -> Self {
        Self {
            origin,
            target,
            operation: operation.into(),
            body,
            deadline,
            callers: Vec::new(),
            streams: None,
            head: None,
            trace: None,
            trace_state: None,
        }
    }

    /// Puts it where `other` is in its trace.
    pub fn continue_trace(&mut self, other: &Self) {
        self.trace = other.trace;
        self.trace_state.clone_from(&other.trace_state);
    }

    /// The headers that carry its trace, if it has one.
    pub fn trace_context(&self) -> StringMap {
        let Some(trace) = self.trace else { return StringMap::new() };
        let state = self.trace_state.iter().map(|state| (TRACESTATE.to_owned(), state.as_str().to_owned()));
        state.chain([(TRACEPARENT.to_owned(), trace.to_string())]).collect()
    }

    /// Puts any head into the body, so that the call can leave its host.
    pub fn pack(&mut self) {
        if let Some(head) = self.head.take() {
            self.body = head.encode();
        }
    }

    /// The head of a streamed call, packed or not.
    pub fn take_head(&mut self) -> Result<Box<RequestHead>, CallError> {
        self.head.take().map_or_else(|| RequestHead::decode(&self.body).map(Box::new), Ok)
    }
}

/// The reply's body, or why there is none.
pub type CallResult = Result<Bytes, CallError>;

/// The cause of a failed call, for callers that act on it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CallErrorKind {
    /// The actor has no link for the contract and link name.
    NoLink,
    /// No actor has the call alias.
    NoSuchAlias,
    /// A claim, or the proof that the call comes from the cluster, is missing.
    NotPermitted,
    /// No host runs the target.
    NobodyRunning,
    /// The target's queue or the host's capacity is full. The call did not complete.
    Overloaded,
    /// The deadline passed. The call may have run.
    TimedOut,
    /// The guest trapped, or broke a limit.
    Trapped,
    /// Actors called each other more deeply than the limit.
    TooDeep,
    /// A body is larger than the limit.
    TooLarge,
    /// NATS, or a provider's backend, cannot be reached.
    Unreachable,
    /// The operation or its payload was not understood.
    BadRequest,
    /// The target ran and reported an error of its own.
    #[serde(other)]
    Failed,
}

/// Why a call failed.
///
/// Unless the kind is [`CallErrorKind::Failed`], the first line of the message is the host's own
/// wording. Further lines may hold what a guest said.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct CallError {
    /// The cause.
    pub kind: CallErrorKind,
    /// The cause in words, with the fix where there is one.
    pub message: String,
}

impl CallErrorKind {
    /// Its name in JSON, such as `timed_out`.
    pub fn name(self) -> String {
        serde_json::json!(self).as_str().unwrap_or_default().to_owned()
    }

    /// An error of this kind.
    pub fn because(self, message: impl Into<String>) -> CallError {
        CallError { kind: self, message: message.into() }
    }
}
