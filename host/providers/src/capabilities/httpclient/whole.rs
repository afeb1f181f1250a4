//! A classic actor's request, whose redirects are followed and whose response is read whole.

use std::time::Duration;

use bytes::Bytes;
use bytesize::ByteSize;
use espalier_contracts::httpclient::{HttpResponse, Request};
use espalier_protocol::CallErrorKind::{BadRequest, Failed, TooLarge, Unreachable};
use espalier_protocol::{Call, CallError};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::header::{self, HeaderName};
use hyper::{Method, Response, StatusCode};

use super::destination::Destination;
use super::transport::{Head, explain, refused, timed_out};
use super::{Client, headers};
use crate::capabilities::httpserver::contract_headers;
use crate::pools::{SMALL_RESPONSE, Shortage};

/// These are meant for one origin, and do not follow a redirect to another.
const PRIVATE: [&str; 5] = ["authorization", "cookie", "cookie2", "host", "www-authenticate"];
/// These describe a body, and go when a redirect drops it.
const CONTENT: [HeaderName; 4] =
    [header::CONTENT_ENCODING, header::CONTENT_LANGUAGE, header::CONTENT_LOCATION, header::CONTENT_TYPE];

impl Client {
    pub(super) async fn send(&self, request: Request, call: &Call) -> Result<HttpResponse, CallError> {
        let Request { method, url, headers, body } = request;
        let destination = Destination::parse(&url)?;
        let method = if method.is_empty() { Ok(Method::GET) } else { method.to_ascii_uppercase().parse() };
        let method = method.map_err(|_| BadRequest.because("the request's method is not valid"))?;
        let mut headers = headers::parse(headers, &self.limits.outgoing_headers)?;
        headers.remove(header::CONTENT_LENGTH);
        // Another `host` would reach a site that the rule does not name.
        if self.transport.rule.is_restricted() {
            headers.remove(header::HOST);
        }
        if let Some(login) =
            destination.authorization().filter(|_| !headers.contains_key(header::AUTHORIZATION))
        {
            let _ = headers.try_insert(header::AUTHORIZATION, login);
        }
        headers::add_trace(&mut headers, call);
        let origin = destination.origin();
        let exchange = self.follow(Head { method, destination, headers }, body.into());
        let limit = self.timeout.unwrap_or(Duration::MAX);
        tokio::time::timeout(limit, exchange).await.map_err(|_| timed_out(&origin))?
    }

    async fn follow(&self, mut head: Head, mut body: Bytes) -> Result<HttpResponse, CallError> {
        let redirects = &self.limits.redirects;
        for _ in 0..=redirects.get() {
            let response = self.transport.send(&head, body.clone()).await?;
            let Some(next) = redirect(&head.destination, &response) else {
                return self.read(&head.destination, response).await;
            };
            self.transport
                .rule
                .check(&next.url)
                .map_err(|why| refused(format!("it is redirected, and {why}")))?;
            if next.url.origin() != head.destination.url.origin() {
                for name in PRIVATE {
                    head.headers.remove(name);
                }
            }
            let becomes_get = match response.status() {
                StatusCode::MOVED_PERMANENTLY | StatusCode::FOUND => head.method == Method::POST,
                status => status == StatusCode::SEE_OTHER && head.method != Method::HEAD,
            };
            if becomes_get {
                head.method = Method::GET;
                body.clear();
                for name in CONTENT {
                    head.headers.remove(name);
                }
            }
            head.destination = next;
        }
        let origin = head.destination.origin();
        Err(Unreachable.because(format!("the request to {origin} failed: more redirects than {redirects}")))
    }

    async fn read(
        &self,
        from: &Destination,
        response: Response<Incoming>,
    ) -> Result<HttpResponse, CallError> {
        // Not `Overloaded`, which would tell the caller that it is safe to send the request again.
        let overloaded = |shortage: Shortage| {
            Failed.because(format!("the request was sent, but unread responses would pass {shortage}"))
        };
        let (head, mut frames) = response.into_parts();
        let mut body = Vec::new();
        let mut permit = None;
        while let Some(frame) = frames.frame().await {
            let Ok(data) = frame.map_err(|error| explain(from, &error))?.into_data() else { continue };
            if body.len() + data.len() > self.limit {
                return Err(TooLarge.because(format!(
                    "the response from {} is over {}; raise the link's MAX_CONTENT_LEN",
                    from.origin(),
                    ByteSize(self.limit as u64)
                )));
            }
            if body.len() + data.len() > SMALL_RESPONSE {
                self.responses.take_more(&mut permit, data.len()).map_err(overloaded)?;
            }
            body.extend_from_slice(&data);
        }
        Ok(HttpResponse { status_code: head.status.as_u16(), header: contract_headers(&head.headers), body })
    }
}

/// Where `response` sends the client, if it is a redirect that can be followed.
fn redirect(from: &Destination, response: &Response<Incoming>) -> Option<Destination> {
    let is_redirect = matches!(response.status().as_u16(), 301..=303 | 307 | 308);
    let location = response.headers().get(header::LOCATION).filter(|_| is_redirect)?;
    from.join(str::from_utf8(location.as_bytes()).ok()?)
}
