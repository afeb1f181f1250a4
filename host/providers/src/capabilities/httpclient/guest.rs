//! `wasi:http/outgoing-handler`: each request is a streamed call to the guest's HTTP client.

use std::sync::Arc;
use std::time::Duration;

use espalier_contracts::httpclient::CONTRACT;
use espalier_protocol::CallError;
use espalier_protocol::CallErrorKind::{NoLink, NotPermitted, TimedOut, Unreachable};
use espalier_protocol::logs::Channel;
use espalier_protocol::stream::{self, CutShort, MAX_PART, OUTGOING, Part, PartBody, RequestHead, Streams};
use espalier_runtime::HostCall;
use espalier_runtime::extension::{Context, Extension, HttpHooks};
use futures::future::{FusedFuture, OptionFuture};
use futures::{FutureExt, StreamExt};
use http::{Request, Response, StatusCode};
use http_body::Body;
use http_body_util::{BodyExt, BodyStream, StreamBody};
use wasmtime_wasi_http::p2::DEFAULT_OUTGOING_BODY_CHUNK_SIZE;
use wasmtime_wasi_http::{Error, RequestOptions, Result, WasiBody, WasiHttpHooks};

/// How many of an instance's bodies take as much before they are sent as guests know from Wasmtime.
const ROOMY_BODIES: usize = 8;

/// What has to run while a response's body is read.
type Work = Box<dyn Future<Output = Result<()>> + Send>;

pub struct GuestSide;

impl Extension for GuestSide {
    fn http_hooks(&self, context: &Arc<Context>) -> Option<Box<dyn HttpHooks>> {
        Some(Box::new(Outgoing { context: context.clone(), open: None, bodies: 0 }))
    }
}

struct Outgoing {
    context: Arc<Context>,
    /// Each open request holds a clone.
    open: Option<Arc<()>>,
    bodies: usize,
}

impl HttpHooks for Outgoing {
    fn is_busy(&self) -> bool {
        self.open.as_ref().is_some_and(|open| Arc::strong_count(open) > 1)
    }
}

impl WasiHttpHooks for Outgoing {
    fn send_request(
        &mut self,
        request: Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Work,
    ) -> Box<dyn Future<Output = Result<(Response<WasiBody>, Work)>> + Send> {
        let place = self.open.get_or_insert_default().clone();
        if Arc::strong_count(&place) > self.context.limits().guest_requests.get() + 1 {
            return Box::new(async { Err(Error::ConnectionLimitReached) });
        }
        Box::new(send(self.context.clone(), request, options.unwrap_or_default(), place))
    }

    fn p2_outgoing_body_chunk_size(&mut self) -> usize {
        self.bodies += 1;
        if self.bodies <= ROOMY_BODIES { DEFAULT_OUTGOING_BODY_CHUNK_SIZE } else { MAX_PART }
    }
}

async fn send(
    context: Arc<Context>,
    request: Request<WasiBody>,
    options: RequestOptions,
    place: Arc<()>,
) -> Result<(Response<WasiBody>, Work)> {
    let (head, body) = request.into_parts();
    let (writer, request) = (!body.is_end_stream()).then(stream::channel).unzip();
    let (response, mut reader) = stream::channel();
    let mut call = HostCall::new(CONTRACT, OUTGOING, RequestHead::new(head, "https").encode());
    call.streams = Some(Streams { request, response });
    let upload = writer.map(|writer| async move { stream::forward(body, &writer, drop, |_| Ok(())).await });
    let work = async move {
        let _place = place;
        let (outcome, _) = tokio::join!(context.send(call), OptionFuture::from(upload));
        // The guest gets only a code, so the words go where an operator looks.
        outcome.map(drop).map_err(|error| {
            context.say(Channel::Warn, error.message.as_bytes());
            code(error)
        })
    };
    let mut work = work.boxed().fuse();
    let first = async {
        tokio::select! {
            biased;
            Some(part) = reader.recv() => Ok(Some(part)),
            outcome = &mut work => outcome.map(|()| reader.try_recv().ok()),
        }
    };
    let patience = options
        .first_byte_timeout
        .map(|first| first.saturating_add(options.connect_timeout.unwrap_or_default()));
    let Some(Part::Head(status, headers)) = within(patience, first).await?? else {
        return Err(Error::HttpResponseIncomplete);
    };

    let frames = BodyStream::new(PartBody::new(reader).map_err(|CutShort| Error::HttpResponseIncomplete));
    let frames = futures::stream::unfold(frames, move |mut frames| async move {
        let frame = within(options.between_bytes_timeout, frames.next()).await.transpose()?;
        Some((frame.and_then(|frame| frame), frames))
    });
    let mut response = Response::new(StreamBody::new(frames.fuse()).boxed_unsync());
    *response.status_mut() = StatusCode::from_u16(status).map_err(|_| Error::HttpProtocolError)?;
    *response.headers_mut() = headers;
    let rest = OptionFuture::from((!work.is_terminated()).then_some(work));
    Ok((response, Box::new(rest.map(|_| Ok(())))))
}

async fn within<T>(limit: Option<Duration>, work: impl Future<Output = T>) -> Result<T> {
    tokio::time::timeout(limit.unwrap_or(Duration::MAX), work).await.map_err(|_| Error::ConnectionReadTimeout)
}

fn code(error: CallError) -> Error {
    match error.kind {
        NoLink | NotPermitted => Error::HttpRequestDenied,
        TimedOut => Error::HttpResponseTimeout,
        Unreachable if error.message.contains("Connection refused") => Error::ConnectionRefused,
        _ => Error::InternalError(Some(error.message)),
    }
}
