//! A component's request, whose bodies flow.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_protocol::CallErrorKind::{BadRequest, Unreachable};
use espalier_protocol::stream::{self, Part, PartBody, RequestHead, Streams};
use espalier_protocol::{Call, CallError};
use futures::StreamExt;
use http_body_util::{BodyExt, BodyStream, StreamBody};
use hyper::body::Incoming;
use hyper::{Method, Response, header};

use super::destination::Destination;
use super::transport::{Head, explain, timed_out};
use super::{Client, headers};

/// How long a request may go on once its link or provider has gone.
const CLOSING: Duration = Duration::from_secs(10);
/// How long a head waits to learn whether its body is empty. A guest may want the response before it writes any.
const FIRST_PART: Duration = Duration::from_millis(200);

impl Client {
    /// It ends with the response, when the caller goes, or if no head has come a call's time after the last headway.
    ///
    /// It follows no redirect, as `wasi:http` leaves that to the guest.
    pub(super) async fn stream(
        &self,
        call: &Call,
        Streams { request, response }: Streams,
    ) -> Result<(), CallError> {
        let RequestHead { method, scheme, authority, target, mut headers, body, .. } =
            RequestHead::decode(&call.body)?;
        // The client writes that of the URL, which the rule sees.
        headers.remove(header::HOST);
        headers::add_trace(&mut headers, call);
        let head = Head {
            method: method.parse().map_err(|_| BadRequest.because("the request's method is not valid"))?,
            destination: Destination::from_parts(&scheme, &authority, target)?,
            headers,
        };
        let origin = head.destination.origin();

        let moved = Arc::new(AtomicBool::new(false));
        let answer = async {
            match request {
                Some(reader) => self.upload(&head, PartBody::new(reader), moved.clone()).await,
                None => self.transport.send(&head, body).await,
            }
        };
        let patience = call
            .deadline
            .saturating_duration_since(Instant::now())
            .min(self.timeout.unwrap_or(Duration::MAX));
        let stalled = async {
            tokio::time::sleep(patience).await;
            while moved.swap(false, Relaxed) {
                tokio::time::sleep(patience).await;
            }
        };
        let exchange = async {
            let answer = tokio::select! {
                answer = answer => answer?,
                () = stalled => return Err(timed_out(&origin)),
            };
            let (parts, body) = answer.into_parts();
            let _ = response.send(Part::Head(parts.status.as_u16(), parts.headers)).await;
            stream::forward(body, &response, |error| explain(&head.destination, &error), |_| Ok(())).await
        };
        let closed_long_ago = async {
            self.closed.cancelled().await;
            tokio::time::sleep(CLOSING).await;
        };
        tokio::select! {
            outcome = exchange => outcome,
            () = response.closed() => Ok(()),
            () = closed_long_ago => Err(Unreachable.because(format!("the request to {origin} was ended with its link"))),
        }
    }

    /// Sends a request whose `body` the guest may still be writing, and sets `moved` with each part of it.
    async fn upload(
        &self,
        head: &Head,
        mut body: PartBody,
        moved: Arc<AtomicBool>,
    ) -> Result<Response<Incoming>, CallError> {
        let is_length_unknown = !head.headers.contains_key(header::CONTENT_LENGTH)
            && !matches!(head.method, Method::GET | Method::HEAD);
        let first = match is_length_unknown {
            true => tokio::time::timeout(FIRST_PART, body.frame()).await.ok(),
            false => None,
        };
        if matches!(first, Some(None)) {
            return self.transport.send(head, Bytes::new()).await;
        }
        let frames = futures::stream::iter(first.flatten()).chain(BodyStream::new(body));
        let frames = frames.inspect(move |_| moved.store(true, Relaxed));
        self.transport.stream(head, StreamBody::new(frames).boxed_unsync()).await
    }
}
