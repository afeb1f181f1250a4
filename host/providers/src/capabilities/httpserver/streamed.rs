//! One request to a component, whose bodies flow while it runs.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::task::{Context, Poll};

use bytes::Bytes;
use espalier_protocol::CallErrorKind::Failed;
use espalier_protocol::Trace;
use espalier_protocol::stream::{self, CutShort, MAX_PART, Part, PartBody, Reader, RequestHead, Streams};
use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::{HeaderMap, Method, Request, StatusCode, Version, header};
use tokio::sync::oneshot;

use super::exchange::{self, Refusal, Response};
use super::site::Site;
use super::socket::Socket;
use crate::{CallOptions, LinkedActor};

/// What a response that flows counts for among the unread ones.
const FLOWING: usize = 4 * MAX_PART;

/// What a request knows of its connection.
#[derive(Clone)]
pub(super) struct Client {
    pub socket: Socket,
    /// While a call holds this, its connection is not idle.
    pub busy: Arc<AtomicBool>,
}

/// The body of a response.
#[derive(Default)]
pub(super) struct Outgoing {
    body: PartBody,
    /// Ready once the client has gone. It holds the room of what is still to come.
    hung_up: Option<BoxFuture<'static, ()>>,
    /// The connection, if its orderly end would pass for that of the body.
    to_reset: Option<Socket>,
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
                self.to_reset.iter().for_each(Socket::reset_on_close);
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
    actor: Arc<dyn LinkedActor>,
    site: &Site,
    Client { socket, busy }: Client,
) -> Result<Response, Refusal> {
    let is_head = request.method() == Method::HEAD;
    let is_unframed = request.version() == Version::HTTP_10;
    let Site { settings, responses, .. } = site;
    let limit = settings.body_limit;
    let timeout = settings.timeout;
    let (head, body) = request.into_parts();
    let mut permit = None;
    let mut head = Box::new(RequestHead::new(head, if settings.tls.is_some() { "https" } else { "http" }));
    head.patience = timeout;
    // An absolute URL may have a query and no path.
    if head.target.starts_with('?') {
        head.target.insert(0, '/');
    }
    let options = CallOptions { timeout, trace: Trace::of_request(&head.headers) };
    let mut refused = None;
    let mut request = None;
    match body.size_hint().exact() {
        Some(0) => {}
        // A small body arrives before the actor is called, and so a slow client holds no instance.
        Some(size) if size <= MAX_PART as u64 || size > limit as u64 => {
            head.body = exchange::read_body(body, limit, site, &mut permit).await?.into();
        }
        _ => (refused, request) = Some(upload(body, limit)).unzip(),
    }
    let (response, mut reader) = stream::channel();
    let mut call = Box::pin(async move {
        let _busy = busy;
        actor.stream(head, Streams { request, response }, options).await
    });
    let (first, outcome) = tokio::select! {
        biased;
        outcome = &mut call => (reader.try_recv().ok(), Some(outcome)),
        Some(part) = reader.recv() => (Some(part), None),
        Some(Ok(refusal)) = OptionFuture::from(refused.as_mut()) => return Err(refusal),
        () = socket.hung_up() => return Err(Refusal::new(StatusCode::BAD_REQUEST, "the client has hung up")),
    };
    // An actor that fails or complains because the body was cut off has not found the cause.
    if let Some(Ok(refusal)) = refused.as_mut().map(oneshot::Receiver::try_recv) {
        return Err(refusal);
    }
    let is_over = outcome.is_some();
    let failure = || {
        exchange::failed(
            outcome.and_then(Result::err).unwrap_or_else(|| Failed.because("it gave no response")),
        )
    };
    let Some(Part::Head(status, mut headers)) = first else { return Err(failure()) };
    let body = if is_over {
        match gather(&mut reader).ok_or_else(failure)? {
            (bytes, trailers) if trailers.is_empty() => {
                if !is_head {
                    headers.remove(header::CONTENT_LENGTH);
                }
                Outgoing::whole(exchange::hold(bytes, responses)?)
            }
            (bytes, trailers) => {
                Outgoing { body: replay(exchange::hold(bytes, responses)?, trailers), ..Outgoing::default() }
            }
        }
    } else {
        let room = exchange::response_room(FLOWING, responses)?;
        let to_reset = is_unframed.then(|| socket.clone());
        tokio::spawn(call);
        let hung_up = async move {
            let _room = room;
            socket.hung_up().await;
        };
        Outgoing { body: PartBody::new(reader), hung_up: Some(hung_up.boxed()), to_reset, is_failing: false }
    };
    let mut response = Response::new(body);
    *response.status_mut() = exchange::status(status)?;
    *response.headers_mut() = headers;
    Ok(response)
}

/// Passes on `body` for as long as the actor holds its reader, which may be after the response.
fn upload(body: Incoming, limit: usize) -> (oneshot::Receiver<Refusal>, Reader) {
    let (writer, reader) = stream::channel();
    let (refuse, refused) = oneshot::channel();
    let mut left = limit;
    tokio::spawn(async move {
        let within_limit = |size: usize| {
            left.checked_sub(size).map(|rest| left = rest).ok_or_else(|| exchange::too_large(limit))
        };
        if let Err(refusal) = stream::forward(body, &writer, exchange::unreadable, within_limit).await {
            let _ = refuse.send(refusal);
        }
    });
    (refused, reader)
}

/// The body and trailers of a call that is over, if they are whole.
fn gather(reader: &mut Reader) -> Option<(Vec<u8>, HeaderMap)> {
    let mut bytes = Vec::new();
    loop {
        match reader.try_recv().ok()? {
            // As a rule there is one part, whose memory can be taken over.
            Part::Data(first) if bytes.is_empty() => bytes = first.into(),
            Part::Data(more) => bytes.extend_from_slice(&more),
            Part::End(trailers) => return Some((bytes, trailers)),
            _ => return None,
        }
    }
}

fn replay(bytes: Bytes, trailers: HeaderMap) -> PartBody {
    let (writer, reader) = stream::channel();
    let _ = (writer.try_send(Part::Data(bytes)), writer.try_send(Part::End(trailers)));
    PartBody::new(reader)
}
