//! The trace that a command or an event belongs to, which all that follows from it continues.

use async_nats::HeaderMap;
use espalier_client::Connection;
use espalier_protocol::{TRACEPARENT, TRACESTATE, Trace, TraceState};
use espalier_store::Entry;

#[derive(Default)]
pub(super) struct TraceContext {
    pub trace: Option<Trace>,
    pub state: Option<TraceState>,
}

impl TraceContext {
    pub fn of(entry: &Entry) -> Self {
        let trace = entry.header(TRACEPARENT).and_then(Trace::parse);
        Self { trace, state: trace.and(entry.header(TRACESTATE)).and_then(TraceState::parse) }
    }

    pub fn headers(&self, connection: &Connection, payload: &[u8]) -> HeaderMap {
        connection.trace_headers_with(self.trace, self.state.as_ref(), payload)
    }
}
