//! A trace in the headers of a NATS message.

use async_nats::HeaderMap;
use espalier_protocol::{TRACEPARENT, TRACESTATE, Trace, TraceState};

use crate::Connection;

/// More than the headers take, but for the value of a state.
const ROOM: usize = 128;

/// The first value of the header `name`, in any case.
pub fn header_in<'a>(headers: Option<&'a HeaderMap>, name: &str) -> Option<&'a str> {
    let is_it = |given: &str| given.eq_ignore_ascii_case(name);
    let (_, values) = headers?.iter().find(|(given, _)| is_it(given.as_ref()))?;
    Some(values.first()?.as_str())
}

/// The trace that `headers` name.
pub fn trace_in(headers: Option<&HeaderMap>) -> Option<Trace> {
    Trace::parse(header_in(headers, TRACEPARENT)?)
}

/// The state of that trace.
pub fn trace_state_in(headers: Option<&HeaderMap>) -> Option<TraceState> {
    trace_in(headers).and_then(|_| TraceState::parse(header_in(headers, TRACESTATE)?))
}

impl Connection {
    /// The headers that carry `trace` beside `body`. There are none if they would make the message too large.
    pub fn trace_headers(&self, trace: Option<Trace>, body: &[u8]) -> HeaderMap {
        let mut headers = HeaderMap::new();
        if let Some(trace) = trace.filter(|_| body.len() + ROOM <= self.max_payload()) {
            headers.insert(TRACEPARENT, trace.to_string());
        }
        headers
    }

    /// Like [`Self::trace_headers`], and with the trace's `state` if there is room for that too.
    pub fn trace_headers_with(
        &self,
        trace: Option<Trace>,
        state: Option<&TraceState>,
        body: &[u8],
    ) -> HeaderMap {
        let mut headers = self.trace_headers(trace, body);
        let fits = |state: &&str| trace.is_some() && body.len() + ROOM + state.len() <= self.max_payload();
        if let Some(state) = state.map(TraceState::as_str).filter(fits) {
            headers.insert(TRACESTATE, state);
        }
        headers
    }
}
