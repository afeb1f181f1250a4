//! `wasi:http/incoming-handler`: one request, with the response passed on while the guest still runs.

pub mod classic;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use espalier_contracts::httpserver::HANDLE_REQUEST;
use espalier_protocol::CallErrorKind::{BadRequest, Failed, Trapped};
use espalier_protocol::stream::{self, CutShort, INCOMING, Part, PartBody, RequestHead, Streams, Writer};
use espalier_protocol::{CallError, CallResult};
use espalier_runtime::LoadError;
use espalier_runtime::extension::{
    Component, Context, Extension, Instance, Invocation, StreamAdapter, Trigger,
};
use futures::FutureExt;
use futures::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Method, Request, Response, header};
use http_body::Body;
use http_body_util::BodyExt;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::oneshot;
use wasmtime_wasi_http::p2::bindings::http::types::{ErrorCode, Scheme};
use wasmtime_wasi_http::p2::bindings::{Proxy, ProxyIndices};
use wasmtime_wasi_http::{Error, WasiBody, WasiHttpView};

/// How long a guest may go on after its client has gone, so that a quick one finishes its work.
const GRACE: Duration = Duration::from_millis(250);
/// How much of a request's body earns more time. A client that sends less cannot hold an instance for ever.
const MIN_PROGRESS: usize = 16 << 10;

type Outcome = Result<Response<WasiBody>, ErrorCode>;

pub struct GuestSide;

impl Extension for GuestSide {
    fn trigger(&self, component: &Component<'_>) -> Result<Option<Box<dyn Trigger>>, LoadError> {
        let handler =
            component.shape.export("wasi:http/incoming-handler").map(|_| ProxyIndices::new(component.pre));
        let handler = handler.transpose().map_err(LoadError::misdeclared_export)?;
        let uses_fetch_event = handler.is_some() && uses_fetch_event(component.wasm);
        Ok(Some(Box::new(HttpTrigger { handler, uses_fetch_event })))
    }

    fn stream_adapter(&self) -> Option<StreamAdapter> {
        Some(|guest, host, call, head, streams| classic::buffer(guest, host, call, head, streams).boxed())
    }
}

/// Whether StarlingMonkey's own handler serves HTTP in `wasm`, by way of a `fetch` event that an instance has only one of.
/// A script that exports a handler itself gets a function that cleans up after that, and the engine's handler has none.
fn uses_fetch_event(wasm: &[u8]) -> bool {
    let has = |text: &str| memchr::memmem::find(wasm, text.as_bytes()).is_some();
    has("FetchEvent#respondWith can't be called twice") && !has("cabi_post_wasi:http/incoming-handler")
}

struct HttpTrigger {
    handler: Option<ProxyIndices>,
    uses_fetch_event: bool,
}

impl Trigger for HttpTrigger {
    fn serves(&self, operation: &str) -> bool {
        operation == INCOMING || operation == HANDLE_REQUEST.name() && self.handler.is_some()
    }

    fn call<'a>(&'a self, mut invocation: Invocation<'a>) -> BoxFuture<'a, CallResult> {
        match invocation.streamed.take() {
            Some((head, streams)) => self.serve(invocation, head, streams, true).boxed(),
            None => self.serve_whole(invocation).boxed(),
        }
    }
}

impl HttpTrigger {
    /// For a classic caller, who has the whole request and wants the whole response.
    async fn serve_whole(&self, invocation: Invocation<'_>) -> CallResult {
        let context = invocation.context().clone();
        let head = classic::read_request(&context.call.body)?;
        let (response, reader) = stream::channel();
        let serve = self.serve(invocation, head.into(), Streams { request: None, response }, false);
        let (_, whole) = tokio::try_join!(serve, classic::collect(reader, &context.limits().body))?;
        classic::encoded(&whole.ok_or_else(|| Failed.because("the response was cut short"))?)
    }

    async fn serve(
        &self,
        invocation: Invocation<'_>,
        mut head: Box<RequestHead>,
        streams: Streams,
        renews: bool,
    ) -> CallResult {
        let context = invocation.context().clone();
        let Some(handler) = &self.handler else {
            let actor = &context.call.target;
            return Err(BadRequest
                .because(format!("{actor} serves no HTTP: it does not export wasi:http/incoming-handler")));
        };
        if self.uses_fetch_event {
            context.never_reuse(
                "JavaScript's `fetch` event serves only one request in an instance; export `incomingHandler`, \
                 as the template of `wash new` does",
            );
        }
        let scheme = if head.scheme == "https" { Scheme::Https } else { Scheme::Http };
        let host = HeaderValue::try_from(std::mem::take(&mut head.authority))
            .unwrap_or(HeaderValue::from_static(""));
        let _ = head.headers.try_insert(header::HOST, host);
        let patience = head.patience.unwrap_or(Duration::MAX).min(context.host.timeout());
        let request = head.into_request(streams.request)?;
        let delivery = Delivery {
            context: &context,
            writer: streams.response,
            patience: renews.then_some(patience),
            is_head: request.method() == Method::HEAD,
            is_whole: AtomicBool::new(false),
        };
        let (sender, outcome) = oneshot::channel();
        let guest = async {
            let request = request.map(|body| extending_deadline(body, context.clone(), patience));
            let mut instance = invocation.instance();
            match handle(handler, &mut instance, scheme, request, sender).await {
                Ok(()) => {
                    instance.finish();
                    Ok(())
                }
                Err(error) => Err(instance.trapped(&error)),
            }
        };
        tokio::select! {
            biased;
            (ran, delivered) = async { tokio::join!(biased; guest, delivery.deliver(outcome)) } => ran.and(delivered)?,
            () = delivery.abandoned() => {
                tracing::debug!("{} was stopped, because its client has gone", context.call.target);
            }
        }
        Ok(Bytes::new())
    }
}

async fn handle(
    handler: &ProxyIndices,
    instance: &mut Instance<'_>,
    scheme: Scheme,
    request: Request<impl Body<Data = Bytes, Error = Error> + Send + 'static>,
    sender: oneshot::Sender<Outcome>,
) -> wasmtime::Result<()> {
    let (instance, store) = instance.enter().await?;
    // A warm instance has had its handler's type checked already.
    let proxy = match store.data_mut().data::<Option<Proxy>>().take() {
        Some(proxy) => proxy,
        None => handler.load(&mut *store, &instance)?,
    };
    let request = store.data_mut().http().new_incoming_request(scheme, request)?;
    let outparam = store.data_mut().http().new_response_outparam(sender)?;
    proxy.wasi_http_incoming_handler().call_handle(&mut *store, request, outparam).await?;
    *store.data_mut().data() = Some(proxy);
    Ok(())
}

fn extending_deadline(
    body: PartBody,
    context: Arc<Context>,
    patience: Duration,
) -> impl Body<Data = Bytes, Error = Error> + Send {
    let mut unrewarded = 0;
    body.map_err(|CutShort| Error::ConnectionTerminated).map_frame(move |frame| {
        unrewarded += frame.data_ref().map_or(0, Bytes::len);
        if unrewarded >= MIN_PROGRESS {
            unrewarded = 0;
            context.extend(patience);
        }
        frame
    })
}

/// The way from the guest to its client.
struct Delivery<'a> {
    context: &'a Context,
    writer: Writer,
    /// The time that the guest gets with each part that the client takes.
    patience: Option<Duration>,
    is_head: bool,
    /// Whether the client has been given all that it waits for.
    is_whole: AtomicBool,
}

impl Delivery<'_> {
    async fn deliver(&self, outcome: oneshot::Receiver<Outcome>) -> Result<(), CallError> {
        let fault = |what: &str| {
            let last_call =
                self.context.last_failure().map(|error| format!("\nits last call failed: {error}"));
            Trapped.because(format!("{} {what}{}", self.context.call.target, last_call.unwrap_or_default()))
        };
        let (head, mut body) = match outcome.await {
            Ok(Ok(response)) => response.into_parts(),
            Ok(Err(code)) => return Err(fault(&format!("set an error in place of a response\n{code}"))),
            Err(_) => return Err(fault("returned without setting a response")),
        };
        let is_bodiless = self.is_head || matches!(head.status.as_u16(), 204 | 304);
        let length =
            head.headers.get(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
        let mut left: u64 = length.unwrap_or(u64::MAX);
        self.send(Part::Head(head.status.as_u16(), head.headers)).await;
        if is_bodiless {
            self.send(Part::end()).await;
        }
        let trailers = loop {
            // A client that knows the length does not wait for the end.
            self.is_whole.store(is_bodiless || left == 0, Relaxed);
            match body.frame().await.map(|frame| frame.map(http_body::Frame::into_data)) {
                Some(Ok(Ok(_))) if is_bodiless => {}
                Some(Ok(Ok(bytes))) => {
                    left = left.saturating_sub(bytes.len() as u64);
                    for part in Part::data(bytes) {
                        self.send(part).await;
                    }
                }
                Some(Ok(Err(last))) => break Some(last.into_trailers().unwrap_or_default()),
                Some(Err(_)) => break None,
                None => break Some(HeaderMap::new()),
            }
        };
        if !is_bodiless {
            let unfinished =
                || fault("did not finish its response's body, or gave it another length than it said");
            let trailers = trailers.filter(|_| length.is_none() || left == 0).ok_or_else(unfinished)?;
            self.is_whole.store(true, Relaxed);
            self.send(Part::End(trailers)).await;
        }
        Ok(())
    }

    /// What a client that has gone would get is dropped.
    async fn send(&self, part: Part) {
        let renew = |more: Duration| {
            if let Some(patience) = self.patience {
                self.context.renew(patience + more);
            }
        };
        match self.writer.try_send(part) {
            Ok(()) => {}
            Err(TrySendError::Closed(_)) => return,
            Err(TrySendError::Full(part)) => {
                renew(self.context.limits().slow_client.time());
                let _ = self.writer.send(part).await;
            }
        }
        renew(Duration::ZERO);
    }

    /// Returns if the client goes without its whole response, and the guest does not soon complete it.
    async fn abandoned(&self) {
        self.writer.closed().await;
        tokio::time::sleep(GRACE).await;
        if self.is_whole.load(Relaxed) {
            std::future::pending::<()>().await;
        }
    }
}
