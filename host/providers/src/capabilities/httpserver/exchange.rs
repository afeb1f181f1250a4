//! One request: into the contract's form, to the actor, and its answer back into HTTP.

use std::sync::Arc;

use bytes::Bytes;
use bytesize::ByteSize;
use espalier_contracts::httpserver::{HANDLE_REQUEST, HttpRequest, HttpResponse};
use espalier_contracts::{decode, encode};
use espalier_protocol::{CallError, CallErrorKind, Trace};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};
use hyper::{Request, StatusCode};

use super::contract_headers;
use super::site::Site;
use super::streamed::Outgoing;
use crate::pools::{Permit, SMALL_RESPONSE, Share, Shortage};
use crate::{CallOptions, LinkedActor};

/// How a message is framed is for the server to say. A wrong length would corrupt the connection.
const FRAMING: [HeaderName; 2] = [header::CONTENT_LENGTH, header::TRANSFER_ENCODING];

pub(super) type Response = hyper::Response<Outgoing>;

/// A response that the server makes in the actor's place.
#[derive(Debug)]
pub(super) struct Refusal(Box<Response>);

impl Refusal {
    pub fn new(status: StatusCode, reason: impl Into<String>) -> Self {
        let mut response = Response::new(Outgoing::whole(reason.into() + "\n"));
        *response.status_mut() = status;
        Self(response.into())
            .with(header::CONTENT_TYPE, "text/plain; charset=utf-8")
            .with(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
    }

    /// `what` is the plural of what a pool has no room for.
    pub fn overloaded(what: &str, shortage: Shortage) -> Self {
        let reason = format!("the host is overloaded: {what} would pass {shortage}; try again");
        Self::new(StatusCode::SERVICE_UNAVAILABLE, reason)
    }

    pub fn with(mut self, name: HeaderName, value: &'static str) -> Self {
        self.0.headers_mut().insert(name, HeaderValue::from_static(value));
        self
    }

    pub fn into_response(self) -> Response {
        *self.0
    }
}

pub(super) async fn call(
    request: Request<Incoming>,
    actor: &dyn LinkedActor,
    site: &Site,
) -> Result<Response, Refusal> {
    let is_head = request.method() == hyper::Method::HEAD;
    let options = CallOptions { timeout: site.settings.timeout, trace: Trace::of_request(request.headers()) };
    let mut permit = None;
    let request = encode(&read(request, site, &mut permit).await?);
    let request = request.map_err(|error| Refusal::new(StatusCode::BAD_REQUEST, error.to_string()))?;
    let reply = actor.call(HANDLE_REQUEST.name(), request.into(), options).await.map_err(failed)?;
    write(&reply, is_head, &site.responses)
}

/// A response's body, which keeps its room until the last of it has been sent.
struct Held {
    body: Vec<u8>,
    _room: Permit,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

pub(super) fn hold(body: Vec<u8>, share: &Arc<Share>) -> Result<Bytes, Refusal> {
    if body.len() <= SMALL_RESPONSE {
        return Ok(body.into());
    }
    Ok(Bytes::from_owner(Held { _room: response_room(body.len(), share)?, body }))
}

pub(super) fn response_room(size: usize, share: &Arc<Share>) -> Result<Permit, Refusal> {
    share.take(size).map_err(|shortage| {
        Refusal::new(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("the request was served, but unread responses would pass {shortage}"),
        )
    })
}

/// HTTP/2 may send each cookie in a header of its own, and actors expect one.
pub(super) fn join_cookies(headers: &mut HeaderMap) {
    let cookies: Vec<&[u8]> = headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if let Some(Ok(joined)) = (cookies.len() > 1).then(|| HeaderValue::try_from(cookies.join(&b"; "[..]))) {
        let _ = headers.try_insert(header::COOKIE, joined);
    }
}

async fn read(
    request: Request<Incoming>,
    site: &Site,
    permit: &mut Option<Permit>,
) -> Result<HttpRequest, Refusal> {
    let limit = site.settings.body_limit.min(site.limits.body.get());
    let (head, body) = request.into_parts();
    let mut header = contract_headers(&head.headers);
    // The actor sees the host that its link was chosen by, in either version of HTTP.
    match head.uri.authority() {
        Some(authority) => drop(header.insert(
            "host".to_owned(),
            vec![authority.as_str().rsplit('@').next().unwrap_or_default().to_owned()],
        )),
        None => header.get_mut("host").into_iter().for_each(|hosts| hosts.truncate(1)),
    }
    Ok(HttpRequest {
        method: head.method.as_str().to_ascii_uppercase(),
        path: head.uri.path().to_owned(),
        query_string: head.uri.query().unwrap_or_default().to_owned(),
        header,
        body: if body.is_end_stream() { Vec::new() } else { read_body(body, limit, site, permit).await? },
    })
}

pub(super) fn too_large(limit: usize) -> Refusal {
    Refusal::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        format!("the body is over the limit of {}", ByteSize(limit as u64)),
    )
}

pub(super) fn unreadable(error: hyper::Error) -> Refusal {
    Refusal::new(StatusCode::BAD_REQUEST, format!("the body cannot be read: {error}"))
}

/// The body counts in the site's share for as long as the caller keeps `permit`.
pub(super) async fn read_body(
    mut body: Incoming,
    limit: usize,
    site: &Site,
    permit: &mut Option<Permit>,
) -> Result<Vec<u8>, Refusal> {
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large(limit));
    }
    let collect = async {
        let mut bytes = Vec::new();
        while let Some(frame) = body.frame().await {
            let Ok(data) = frame.map_err(unreadable)?.into_data() else { continue };
            if bytes.len() + data.len() > limit {
                return Err(too_large(limit));
            }
            let counted = site.request_bodies.take_more(permit, data.len());
            counted.map_err(|shortage| Refusal::overloaded("request bodies", shortage))?;
            bytes.extend_from_slice(&data);
        }
        Ok(bytes)
    };
    let slow_client = &site.limits.slow_client;
    let too_slow =
        |_| Refusal::new(StatusCode::REQUEST_TIMEOUT, format!("the body took over {slow_client} to arrive"));
    tokio::time::timeout(slow_client.time(), collect).await.map_err(too_slow)?
}

fn invalid(problem: &str) -> Refusal {
    Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, format!("the actor's response is not valid: {problem}"))
}

pub(super) fn status(code: u16) -> Result<StatusCode, Refusal> {
    let status = StatusCode::from_u16(code).ok().filter(|status| !status.is_informational());
    status.ok_or_else(|| invalid("its status code is not from 200 to 999"))
}

fn write(reply: &[u8], is_head: bool, share: &Arc<Share>) -> Result<Response, Refusal> {
    let HttpResponse { status_code, header, body } =
        decode(reply).map_err(|_| invalid("it is not an HttpResponse"))?;
    let mut response = Response::new(Outgoing::whole(hold(body, share)?));
    *response.status_mut() = status(status_code)?;
    for (name, values) in header {
        let name = HeaderName::try_from(name)
            .map_err(|_| invalid("a header's name has a character that is not allowed"))?;
        if FRAMING.contains(&name) && !(is_head && name == header::CONTENT_LENGTH) {
            continue;
        }
        for value in values {
            let value = HeaderValue::try_from(value)
                .map_err(|_| invalid("a header's value has a control character"))?;
            response
                .headers_mut()
                .try_append(&name, value)
                .map_err(|_| invalid("it has too many headers"))?;
        }
    }
    Ok(response)
}

/// Drops a body that HTTP does not allow. Hyper would send it over HTTP/2, where that is a protocol error.
pub(super) fn drop_forbidden_body(response: &mut Response, is_head: bool) {
    let status = response.status();
    if matches!(status, StatusCode::NO_CONTENT | StatusCode::RESET_CONTENT) {
        response.headers_mut().remove(header::CONTENT_LENGTH);
    } else if status != StatusCode::NOT_MODIFIED {
        if !is_head {
            return;
        }
        // The client asks how long the body would have been.
        if let Some(length @ 1..) = response.body().size_hint().exact() {
            let _ = response.headers_mut().try_insert(header::CONTENT_LENGTH, length.into());
        }
    }
    *response.body_mut() = Outgoing::default();
}

/// Clients learn the cause in the host's words. What the guest said goes only to the log.
pub(super) fn failed(error: CallError) -> Refusal {
    use CallErrorKind::*;
    let status = match error.kind {
        Failed => {
            return Refusal::new(
                StatusCode::INTERNAL_SERVER_ERROR,
                "the actor failed; the host's log says why",
            );
        }
        Overloaded | NobodyRunning | Unreachable => StatusCode::SERVICE_UNAVAILABLE,
        TimedOut => StatusCode::GATEWAY_TIMEOUT,
        TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    };
    Refusal::new(status, error.message.lines().next().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use espalier_contracts::httpserver::Headers;

    use super::*;

    fn share() -> Arc<Share> {
        crate::pools::Pools::new(&Default::default()).responses.share("link")
    }

    fn write(reply: &[u8], is_head: bool) -> Result<Response, Refusal> {
        super::write(reply, is_head, &share())
    }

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
    fn unread_responses_cannot_fill_the_hosts_memory() {
        let share = share();
        let hold = |body| hold(body, &share);
        let unread: Vec<Bytes> = (0..14).map(|_| hold(vec![0; 32 << 20]).unwrap()).collect();
        assert!(hold(vec![0; 1 << 20]).is_err() && hold(vec![0; 100]).is_ok());
        drop(unread);
        assert!(hold(vec![0; 1 << 20]).is_ok());
    }

    #[test]
    fn an_actor_cannot_split_a_response() {
        assert!(write(&reply(200, "x", &["a\r\nset-cookie: b"]), false).is_err());
        assert!(write(&reply(200, "x\r\ny", &["a"]), false).is_err());
        assert!(write(&reply(101, "x", &["a"]), false).is_err());
    }
}
