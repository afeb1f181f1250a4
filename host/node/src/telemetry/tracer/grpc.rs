//! An OTLP export as a unary gRPC call.
//!
//! The message is the one that OTLP over HTTP sends, so only its framing and its status are translated. That
//! spares the build a whole gRPC library.

use bytes::{BufMut, Bytes};
use hyper::StatusCode;
use hyper::header::{self, HeaderMap, HeaderValue};

pub(super) const PATH: &str = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";

/// Makes the `headers` of an export over HTTP those of a gRPC call, and gives that call's body.
pub(super) fn frame(headers: &mut HeaderMap, message: &[u8]) -> Bytes {
    let encoding = headers.remove(header::CONTENT_ENCODING);
    let mut body = Vec::with_capacity(5 + message.len());
    body.put_u8(encoding.is_some().into());
    body.put_u32(message.len() as u32);
    body.put_slice(message);
    if let Some(encoding) = encoding {
        headers.insert("grpc-encoding", encoding);
    }
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    headers.insert(header::TE, HeaderValue::from_static("trailers"));
    body.into()
}

/// The code in a response's trailers, or in the headers of one that has nothing else.
pub(super) fn code(headers: &HeaderMap) -> Option<u8> {
    headers.get("grpc-status")?.to_str().ok()?.parse().ok()
}

/// The HTTP status that makes the exporter do what OTLP prescribes for `code`.
pub(super) fn status(code: u8) -> StatusCode {
    match code {
        0 => StatusCode::OK,
        // CANCELLED, DEADLINE_EXCEEDED, ABORTED, OUT_OF_RANGE, UNAVAILABLE and DATA_LOSS are tried again.
        1 | 4 | 10 | 11 | 14 | 15 => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_REQUEST,
    }
}
