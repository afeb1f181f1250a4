//! The headers that belong to the client, and not to the actor or the server.

use espalier_contracts::httpclient::Headers;
use espalier_protocol::CallErrorKind::BadRequest;
use espalier_protocol::limits::Limit;
use espalier_protocol::{Call, CallError, TRACEPARENT};
use hyper::Method;
use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};

/// These describe one connection, and so say nothing true of the next.
const HOP_BY_HOP: [&str; 8] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// The headers of a classic actor's request.
pub(super) fn parse(given: Headers, limit: &Limit) -> Result<HeaderMap, CallError> {
    if given.values().map(Vec::len).sum::<usize>() > limit.get() {
        return Err(BadRequest.because(format!("the request has more headers than {limit}")));
    }
    let invalid = || BadRequest.because("a header of the request has a character that is not allowed");
    let mut headers = HeaderMap::new();
    for (name, values) in given {
        for value in values {
            let name = HeaderName::try_from(&name).map_err(|_| invalid())?;
            let value = HeaderValue::try_from(value).map_err(|_| invalid())?;
            headers.try_append(name, value).map_err(|_| invalid())?;
        }
    }
    Ok(headers)
}

/// Removes the standard hop-by-hop headers, and those that `Connection` names.
pub(super) fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let lists = headers.get_all(header::CONNECTION).iter().filter_map(|list| list.to_str().ok());
    let named: Vec<String> = lists.flat_map(crate::values::list).collect();
    for name in named.iter().map(String::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
}

/// States the `length` of a body that is at hand. Some servers answer 411 to an empty POST that does not.
pub(super) fn state_length(headers: &mut HeaderMap, method: &Method, length: usize) {
    let was_stated = headers.remove(header::CONTENT_LENGTH).is_some();
    if length > 0 || was_stated || matches!(*method, Method::POST | Method::PUT | Method::PATCH) {
        let _ = headers.try_insert(header::CONTENT_LENGTH, length.into());
    }
}

/// Continues the trace of `call`, unless the actor names a trace itself.
pub(super) fn add_trace(headers: &mut HeaderMap, call: &Call) {
    if call.trace.is_none() || headers.contains_key(TRACEPARENT) {
        return;
    }
    for (name, value) in call.trace_context() {
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value))
            && !headers.contains_key(&name)
        {
            let _ = headers.try_insert(name, value);
        }
    }
}
