//! One request to a component, whose bodies flow while it runs.

use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use bytes::Bytes;
use espalier_protocol::CallErrorKind::Failed;
use espalier_protocol::stream::{self, CutShort, MAX_PART, Part, PartBody, Reader, RequestHead, Streams};
use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::{HeaderMap, Method, Request, StatusCode, header};
use tokio_util::task::AbortOnDropHandle;

use super::exchange::{self, Refusal, Response};
use super::settings::Settings;
use super::socket::Socket;
use crate::LinkedActor;

/// What a request knows of its connection.
#[derive(Clone)]
pub(super) struct Client {
    pub socket: Socket,
    /// While a response holds this, its connection is not idle.
    pub _busy: std::sync::Arc<std::sync::atomic::AtomicBool>,
}

type Upload = AbortOnDropHandle<Result<(), Refusal>>;

/// The body of a response.
#[derive(Default)]
pub(super) struct Outgoing {
    body: PartBody,
    /// Ready once the client has gone. It keeps alive what the rest of the body needs.
    hung_up: Option<BoxFuture<'static, ()>>,
    is_failing: bool,
}

impl Outgoing {
    pub fn whole(bytes: impl Into<Bytes>) -> Self {
        Self { body: PartBody::whole(bytes), ..Self::default() }
    }
}

impl std::fmt::Debug for Outgoing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.body.fmt(f)
    }
}

impl Body for Outgoing {
    type Data = Bytes;
    type Error = CutShort;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, CutShort>>> {
        match Pin::new(&mut self.body).poll_frame(task) {
            // Hyper drops what it has not sent when a body fails, so it first gets a turn to send that.
            Poll::Ready(Some(Err(_))) if !std::mem::replace(&mut self.is_failing, true) => {
                task.waker().wake_by_ref();
                Poll::Pending
            }
            Poll::Pending
                if self.hung_up.as_mut().is_some_and(|hung_up| hung_up.poll_unpin(task).is_ready()) =>
            {
                *self = Self::default();
                Poll::Ready(Some(Err(CutShort)))
            }
            frame => frame,
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

pub(super) async fn call(
    request: Request<Incoming>,
    actor: &dyn LinkedActor,
    settings: &Settings,
    client: Client,
) -> Result<Response, Refusal> {
    let (is_head, mut room, limit) = (request.method() == Method::HEAD, None, settings.body_limit);
    let (head, body) = request.into_parts();
    let mut head = RequestHead::new(head, if settings.tls.is_some() { "https" } else { "http" });
    let (mut upload, mut rest) = (None, None);
    match body.size_hint().exact() {
        Some(0) => {}
        // A small body arrives before the actor is called, and so a slow client holds no instance.
        Some(size) if size <= MAX_PART as u64 || size > limit as u64 => {
            head.body = exchange::read_body(body, limit, &mut room).await?.into();
        }
        _ => (upload, rest) = Some(begin_upload(body, limit)).unzip(),
    }
    let (response, mut reader) = stream::channel();
    let mut call = pin!(actor.stream(head.encode(), Streams { request: rest, response }, settings.timeout));
    // The call goes on when it is dropped, and so does its response.
    let (first, outcome) = tokio::select! {
        biased;
        outcome = &mut call => (reader.try_recv().ok(), Some(outcome)),
        Some(part) = reader.recv() => (Some(part), None),
        Some(Ok(Err(refusal))) = OptionFuture::from(upload.as_mut()) => return Err(refusal),
        () = client.socket.hung_up() => return Err(Refusal::new(StatusCode::BAD_REQUEST, "the client has hung up")),
    };
    // An actor that fails or complains because the body was cut off has not found the cause.
    if let Some(Ok(Err(refusal))) = OptionFuture::from(upload.take_if(|upload| upload.is_finished())).await {
        return Err(refusal);
    }
    let no_response = || Failed.because("the actor gave no response");
    let Some(Part::Head(status, mut headers)) = first else {
        return Err(exchange::failed(outcome.and_then(Result::err).unwrap_or_else(no_response)));
    };
    let body = match outcome {
        Some(outcome) if upload.is_none() || outcome.is_err() => match gather(&mut reader) {
            Some((bytes, trailers)) if trailers.is_empty() => {
                if !is_head {
                    headers.remove(header::CONTENT_LENGTH);
                }
                Outgoing::whole(exchange::hold(bytes)?)
            }
            Some((bytes, trailers)) => Outgoing { body: replay(bytes, trailers), ..Outgoing::default() },
            None => return Err(exchange::failed(outcome.err().unwrap_or_else(no_response))),
        },
        _ => {
            let hung_up = async move {
                let _upload = upload;
                client.socket.hung_up().await;
                drop(client);
            };
            Outgoing { body: PartBody::new(reader), hung_up: Some(hung_up.boxed()), is_failing: false }
        }
    };
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (exchange::status(status)?, headers);
    Ok(response)
}

fn begin_upload(body: Incoming, limit: usize) -> (Upload, Reader) {
    let ((writer, reader), mut left) = (stream::channel(), limit);
    let upload = tokio::spawn(async move {
        let within_limit = |size: usize| {
            left.checked_sub(size).map(|rest| left = rest).ok_or_else(|| exchange::too_large(limit))
        };
        stream::forward(body, &writer, exchange::unreadable, within_limit).await
    });
    (AbortOnDropHandle::new(upload), reader)
}

/// The body and trailers of a call that is over, if they are whole.
fn gather(reader: &mut Reader) -> Option<(Vec<u8>, HeaderMap)> {
    let mut bytes = Vec::new();
    loop {
        match reader.try_recv().ok()? {
            Part::Data(more) => bytes.extend_from_slice(&more),
            Part::End(trailers) => return Some((bytes, trailers)),
            _ => return None,
        }
    }
}

fn replay(bytes: Vec<u8>, trailers: HeaderMap) -> PartBody {
    let (writer, reader) = stream::channel();
    let _ = (writer.try_send(Part::Data(bytes.into())), writer.try_send(Part::End(trailers)));
    PartBody::new(reader)
}
