//! A component's request, whose bodies flow.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use espalier_protocol::CallErrorKind::{TimedOut, Unreachable};
use espalier_protocol::stream::{self, Part, RequestHead, Streams};
use espalier_protocol::{Call, CallError, TRACEPARENT};
use http_body_util::BodyExt;
use hyper::header;

use super::{Pool, explain};

/// How long a request may go on once its link or provider has gone.
const CLOSING: Duration = Duration::from_secs(10);

impl Pool {
    /// It ends with the response, when the caller goes, or if no head has come a call's time after the last headway.
    pub(super) async fn stream(
        &self,
        call: &Call,
        Streams { request, response }: Streams,
    ) -> Result<(), CallError> {
        let head = RequestHead::decode(&call.body)?;
        let url = self.permitted(&format!("{}://{}{}", head.scheme, head.authority, head.target))?;
        let origin = url.origin().ascii_serialization();
        let (mut head, body) = head.into_request(request)?.into_parts();
        // The client writes that of the URL, which the rule has seen.
        head.headers.remove(header::HOST);

        let moved = Arc::new(AtomicBool::new(false));
        let trace = call.trace.filter(|_| !head.headers.contains_key(TRACEPARENT));
        let mut request = self.direct.request(head.method, url).headers(head.headers);
        if let Some(trace) = trace {
            request = request.header(TRACEPARENT, trace.to_string());
        }
        if !hyper::body::Body::is_end_stream(&body) {
            let moved = moved.clone();
            request = request.body(reqwest::Body::wrap(body.map_frame(move |frame| {
                moved.store(true, Relaxed);
                frame
            })));
        }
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
                answer = request.send() => answer.map_err(|error| explain(&origin, error))?,
                () = stalled => return Err(TimedOut.because(format!("the request to {origin} timed out"))),
            };
            let (head, body) = hyper::Response::<reqwest::Body>::from(answer).into_parts();
            let _ = response.send(Part::Head(head.status.as_u16(), head.headers)).await;
            stream::forward(body, &response, |error| explain(&origin, error), |_| Ok(())).await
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
}
