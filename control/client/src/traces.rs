//! A trace in the headers of a NATS message.

use async_nats::HeaderMap;
use espalier_protocol::{TRACEPARENT, Trace};

use crate::Connection;

/// More than the header takes.
const ROOM: usize = 128;

/// The trace that `headers` name, in any case.
pub fn trace_in(headers: Option<&HeaderMap>) -> Option<Trace> {
    let is_it = |name: &str| name.eq_ignore_ascii_case(TRACEPARENT);
    let (_, values) = headers?.iter().find(|(name, _)| is_it(name.as_ref()))?;
    Trace::parse(values.first()?.as_str())
}

impl Connection {
    /// The headers that carry `trace` beside `body`. There are none if they would make the message too large.
    pub fn trace_headers(&self, trace: Option<Trace>, body: &[u8]) -> HeaderMap {
        let mut headers = HeaderMap::new();
        if let Some(trace) = trace.filter(|_| body.len() + ROOM <= self.nats().max_payload()) {
            headers.insert(TRACEPARENT, trace.to_string());
        }
        headers
    }
}
