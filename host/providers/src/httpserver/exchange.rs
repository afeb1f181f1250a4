//! One request: into the contract's form, to the actor, and its answer back into HTTP.

use std::time::Duration;

use bytes::Bytes;
use bytesize::ByteSize;
use espalier_contracts::httpserver::{HANDLE_REQUEST, Headers, HttpRequest, HttpResponse};
use espalier_contracts::{decode, encode};
use espalier_protocol::{CallError, CallErrorKind};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::{Request, Response, StatusCode};

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::LinkedActor;

const MAX_BODY: usize = 32 << 20;
/// Room for the bodies of all requests that the process is reading or serving, a permit to a byte.
static BODY_ROOM: Semaphore = Semaphore::const_new(16 * MAX_BODY);
const BODY_TIMEOUT: Duration = Duration::from_secs(60);
/// How a message is framed is for the server to say. A wrong length would corrupt the connection.
const FRAMING: [HeaderName; 2] = [header::CONTENT_LENGTH, header::TRANSFER_ENCODING];

/// What one request holds of [`BODY_ROOM`].
type Room = Option<SemaphorePermit<'static>>;

/// A response that the server makes in the actor's place.
struct Refusal(StatusCode, String);

pub(super) async fn respond(request: Request<Incoming>, actor: &dyn LinkedActor) -> Response<Full<Bytes>> {
    let exchange = async {
        let is_head = request.method() == hyper::Method::HEAD;
        let mut room = None;
        let request = encode(&read(request, &mut room).await?)
            .map_err(|error| Refusal(StatusCode::BAD_REQUEST, error.to_string()))?;
        let reply = actor.call(HANDLE_REQUEST.name(), request.into()).await.map_err(failed)?;
        write(&reply, is_head).map_err(|problem| {
            Refusal(
                StatusCode::INTERNAL_SERVER_ERROR,
                format!("the actor's response is not valid: {problem}"),
            )
        })
    };
    exchange.await.unwrap_or_else(|Refusal(status, reason)| {
        let mut response = Response::new(Full::from(reason + "\n"));
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
        headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        response
    })
}

async fn read(request: Request<Incoming>, room: &mut Room) -> Result<HttpRequest, Refusal> {
    let (head, body) = request.into_parts();
    let mut header = Headers::new();
    for (name, value) in &head.headers {
        header
            .entry(name.as_str().to_owned())
            .or_default()
            .push(String::from_utf8_lossy(value.as_bytes()).into_owned());
    }
    Ok(HttpRequest {
        method: head.method.as_str().to_ascii_uppercase(),
        path: head.uri.path().to_owned(),
        query_string: head.uri.query().unwrap_or_default().to_owned(),
        header,
        body: if body.is_end_stream() { Vec::new() } else { read_body(body, room).await? },
    })
}

async fn read_body(mut body: Incoming, room: &mut Room) -> Result<Vec<u8>, Refusal> {
    let too_large = || {
        Refusal(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is over the limit of {}", ByteSize(MAX_BODY as u64)),
        )
    };
    if body.size_hint().lower() > MAX_BODY as u64 {
        return Err(too_large());
    }
    let collect = async {
        let mut bytes = Vec::new();
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| {
                Refusal(StatusCode::BAD_REQUEST, format!("the body cannot be read: {error}"))
            })?;
            let Ok(data) = frame.into_data() else { continue };
            if bytes.len() + data.len() > MAX_BODY {
                return Err(too_large());
            }
            let more = BODY_ROOM.try_acquire_many(data.len() as u32).map_err(|_| {
                Refusal(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "the host is overloaded with request bodies; try again".into(),
                )
            })?;
            match room {
                Some(room) => room.merge(more),
                None => *room = Some(more),
            }
            bytes.extend_from_slice(&data);
        }
        Ok(bytes)
    };
    let too_slow =
        |_| Refusal(StatusCode::REQUEST_TIMEOUT, format!("the body took over {BODY_TIMEOUT:?} to arrive"));
    tokio::time::timeout(BODY_TIMEOUT, collect).await.map_err(too_slow)?
}

fn write(reply: &[u8], is_head: bool) -> Result<Response<Full<Bytes>>, &'static str> {
    let HttpResponse { status_code, header, body } =
        decode(reply).map_err(|_| "it is not an HttpResponse")?;
    let mut response = Response::new(Full::from(body));
    let status = StatusCode::from_u16(status_code).ok().filter(|status| !status.is_informational());
    *response.status_mut() = status.ok_or("its status code is not from 200 to 999")?;
    for (name, values) in header {
        let name =
            HeaderName::try_from(name).map_err(|_| "a header's name has a character that is not allowed")?;
        if FRAMING.contains(&name) && !(is_head && name == header::CONTENT_LENGTH) {
            continue;
        }
        for value in values {
            let value =
                HeaderValue::try_from(value).map_err(|_| "a header's value has a control character")?;
            response.headers_mut().try_append(&name, value).map_err(|_| "it has too many headers")?;
        }
    }
    Ok(response)
}

/// Clients learn the cause in the host's words. What the guest said goes only to the log.
fn failed(error: CallError) -> Refusal {
    use CallErrorKind::*;
    let status = match error.kind {
        Failed => {
            return Refusal(
                StatusCode::INTERNAL_SERVER_ERROR,
                "the actor failed; the host's log says why".into(),
            );
        }
        Overloaded | NobodyRunning | Unreachable => StatusCode::SERVICE_UNAVAILABLE,
        TimedOut => StatusCode::GATEWAY_TIMEOUT,
        TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    };
    Refusal(status, error.message.lines().next().unwrap_or_default().to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reply(status_code: u16, name: &str, values: &[&str]) -> Vec<u8> {
        let header =
            Headers::from([(name.to_owned(), values.iter().map(|value| value.to_string()).collect())]);
        encode(&HttpResponse { status_code, header, body: b"hi".to_vec() }).unwrap()
    }

    #[test]
    fn repeated_headers_are_kept_and_framing_is_not() {
        let response = write(&reply(200, "Set-Cookie", &["a=1", "b=2"]), false).unwrap();
        assert_eq!(response.headers().get_all("set-cookie").iter().collect::<Vec<_>>(), ["a=1", "b=2"]);
        assert!(write(&reply(200, "Content-Length", &["99"]), false).unwrap().headers().is_empty());
    }

    #[test]
    fn an_actor_cannot_split_a_response() {
        assert!(write(&reply(200, "x", &["a\r\nset-cookie: b"]), false).is_err());
        assert!(write(&reply(200, "x\r\ny", &["a"]), false).is_err());
        assert!(write(&reply(101, "x", &["a"]), false).is_err());
    }
}
