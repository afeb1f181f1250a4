//! Between the two forms of an HTTP call: whole, as classic peers have it, and streamed.

use std::sync::Arc;

use bytes::Bytes;
use espalier_contracts::httpserver::{HANDLE_REQUEST, Headers, HttpRequest, HttpResponse};
use espalier_contracts::{decode, encode};
use espalier_protocol::CallErrorKind::{BadRequest, Failed, TimedOut, TooLarge};
use espalier_protocol::limits::Limit;
use espalier_protocol::stream::{Part, Reader, RequestHead, Streams};
use espalier_protocol::{Call, CallError, CallResult};
use espalier_runtime::{Guest, Host};
use http::{HeaderMap, HeaderName, HeaderValue};

/// Serves a streamed call with a module, which takes only whole ones. That happens while an update changes an
/// actor's kind.
pub(super) async fn buffer(
    guest: &Guest,
    host: Arc<dyn Host>,
    mut call: Call,
    head: RequestHead,
    Streams { request, response }: Streams,
) -> CallResult {
    let body = match request {
        Some(reader) => {
            let late = |_| TimedOut.because("the request's body did not arrive before the deadline");
            let whole = tokio::time::timeout_at(call.deadline.into(), collect(reader, &guest.limits().body))
                .await
                .map_err(late)??;
            whole.ok_or_else(|| BadRequest.because("the request's body was cut short"))?.body
        }
        None => head.body.into(),
    };
    let (path, query) = head.target.split_once('?').unwrap_or((&head.target, ""));
    let mut header = to_contract(&head.headers);
    header.insert("host".to_owned(), vec![head.authority]);
    let request = HttpRequest {
        method: head.method,
        path: path.to_owned(),
        query_string: query.to_owned(),
        header,
        body,
    };
    call.operation = HANDLE_REQUEST.name().into();
    call.body = encoded(&request)?;
    let invalid = || Failed.because("the actor's response is not valid");
    let HttpResponse { status_code, header, body } =
        decode(&guest.call(call, host).await?).map_err(|_| invalid())?;
    let mut headers = from_contract(header).ok_or_else(invalid)?;
    headers.remove(http::header::CONTENT_LENGTH);
    let parts = [Part::Head(status_code, headers)].into_iter().chain(Part::data(body.into()));
    for part in parts.chain([Part::end()]) {
        let _ = response.send(part).await;
    }
    Ok(Bytes::new())
}

/// The request in the body of a whole call.
pub(super) fn read_request(body: &[u8]) -> Result<RequestHead, CallError> {
    let invalid = || BadRequest.because(format!("the argument of {} is not valid", HANDLE_REQUEST.name()));
    let HttpRequest { method, path, query_string, header, body } = decode(body).map_err(|_| invalid())?;
    let or = |given: String, otherwise: &str| if given.is_empty() { otherwise.to_owned() } else { given };
    let mut head = RequestHead::default();
    head.headers = from_contract(header).ok_or_else(invalid)?;
    let host = head.headers.get(http::header::HOST).and_then(|host| host.to_str().ok());
    head.authority = host.unwrap_or_default().to_owned();
    head.scheme = "http".to_owned();
    head.method = or(method, "GET");
    head.target = or(path, "/");
    head.body = body.into();
    if !query_string.is_empty() {
        head.target = format!("{}?{query_string}", head.target);
    }
    Ok(head)
}

/// All of the message that `reader` gives, or `None` if it is cut short.
pub(super) async fn collect(mut reader: Reader, limit: &Limit) -> Result<Option<HttpResponse>, CallError> {
    let mut message = HttpResponse { status_code: 0, header: Headers::new(), body: Vec::new() };
    while let Some(part) = reader.recv().await {
        match part {
            Part::Head(status, headers) => {
                (message.status_code, message.header) = (status, to_contract(&headers))
            }
            Part::Data(bytes) if message.body.len() + bytes.len() > limit.get() => {
                return Err(TooLarge.because(format!("a body that is not streamed may have {limit}")));
            }
            Part::Data(bytes) => message.body.extend_from_slice(&bytes),
            _ => return Ok(Some(message)),
        }
    }
    Ok(None)
}

pub(super) fn encoded(payload: &impl serde::Serialize) -> CallResult {
    encode(payload).map(Into::into).map_err(|error| Failed.because(error.to_string()))
}

/// Every value of every header, as the contracts carry them.
pub fn to_contract(headers: &HeaderMap) -> Headers {
    let text = |value: &HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
    headers.keys().map(|name| (name.to_string(), headers.get_all(name).iter().map(text).collect())).collect()
}

fn from_contract(headers: Headers) -> Option<HeaderMap> {
    let mut converted = HeaderMap::new();
    for (name, values) in headers {
        let name = HeaderName::try_from(name).ok()?;
        for value in values {
            converted.try_append(&name, HeaderValue::try_from(value).ok()?).ok()?;
        }
    }
    Some(converted)
}
