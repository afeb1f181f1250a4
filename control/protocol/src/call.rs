//! A call on its way through a host.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use crate::stream::{RequestHead, Streams};
use crate::{CallError, Entity, StringMap, TRACEPARENT, TRACESTATE, Trace, TraceState};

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
