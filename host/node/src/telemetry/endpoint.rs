//! The port of `--metrics-address`: metrics, liveness and readiness. It answers from before the host has joined.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use super::prometheus;
use crate::control::Control;

const CONNECTIONS: usize = 64;
/// A connection serves one request, and is closed after this long whatever its client does.
const CONNECTION_TIME: Duration = Duration::from_secs(10);
/// A supervisor that takes longer than this to answer is stuck.
const LIVENESS_TIMEOUT: Duration = Duration::from_secs(5);

type Outcome = Result<String, (StatusCode, &'static str)>;

struct State {
    control: OnceLock<Arc<Control>>,
    is_stopping: AtomicBool,
    /// One page at a time, so that scrapers cannot take the cores from calls.
    scrapes: Semaphore,
}

/// The port closes when this is dropped.
pub(crate) struct Endpoint {
    pub address: SocketAddr,
    state: Arc<State>,
    _task: JoinSet<()>,
}

impl Endpoint {
    pub async fn open(address: SocketAddr) -> std::io::Result<Self> {
        let listener = TcpListener::bind(address).await?;
        let mut task = JoinSet::new();
        let state = Arc::new(State {
            control: OnceLock::new(),
            is_stopping: false.into(),
            scrapes: Semaphore::new(1),
        });
        let address = listener.local_addr()?;
        task.spawn(accept(listener, state.clone()));
        Ok(Self { address, state, _task: task })
    }

    pub fn joined(&self, control: Arc<Control>) {
        let _ = self.state.control.set(control);
    }

    pub fn stopping(&self) {
        self.state.is_stopping.store(true, Relaxed);
    }
}

async fn accept(listener: TcpListener, state: Arc<State>) {
    let mut connections = std::collections::VecDeque::new();
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let state = state.clone();
        let service = service_fn(move |request| state.clone().respond(request));
        let connection =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(socket), service);
        connections.retain(|task: &tokio::task::JoinHandle<_>| !task.is_finished());
        connections.push_back(tokio::spawn(tokio::time::timeout(CONNECTION_TIME, connection)));
        // The oldest gives way, so that idle clients cannot make a probe fail.
        if connections.len() > CONNECTIONS {
            connections.pop_front().iter().for_each(tokio::task::JoinHandle::abort);
        }
    }
}

impl State {
    async fn respond<B>(
        self: Arc<Self>,
        request: Request<B>,
    ) -> Result<Response<Full<bytes::Bytes>>, Infallible> {
        let (head, _) = request.into_parts();
        let answer = match head.uri.path() {
            _ if !matches!(head.method, Method::GET | Method::HEAD) => {
                Err((StatusCode::METHOD_NOT_ALLOWED, "use GET"))
            }
            "/metrics" => self.metrics().await,
            "/livez" => self.liveness().await,
            "/readyz" => self.readiness(head.uri.query() == Some("nats")),
            _ => Err((StatusCode::NOT_FOUND, "this port serves /metrics, /livez and /readyz")),
        };
        let (status, text) =
            answer.map_or_else(|(status, why)| (status, format!("{why}\n")), |text| (StatusCode::OK, text));
        let mut response = Response::new(Full::from(text));
        *response.status_mut() = status;
        let kind = header::HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
        response.headers_mut().insert(header::CONTENT_TYPE, kind);
        Ok(response)
    }

    async fn metrics(&self) -> Outcome {
        let Some(control) = self.control.get() else { return Ok(prometheus::waiting()) };
        let _turn = self.scrapes.acquire().await;
        let stats = control.stats().await.map_err(|_| unavailable("the host is stopping"))?;
        let host = control.identity.summary();
        let conditions = prometheus::Conditions {
            spies: control.router.telemetry.spies.count(),
            is_scheduler_stalled: control.stall.condition().is_some(),
            is_jetstream_full: control.jetstream.is_full().await,
            gauges: control.router.providers().iter().flat_map(|provider| provider.gauges()).collect(),
        };
        let page = tokio::task::spawn_blocking(move || prometheus::render(&host, &stats, conditions));
        page.await.map_err(|_| unavailable("the host is stopping"))
    }

    async fn liveness(&self) -> Outcome {
        if let Some(control) = self.control.get().filter(|_| !self.is_stopping.load(Relaxed)) {
            let answer = tokio::time::timeout(LIVENESS_TIMEOUT, control.supervisor.inventory()).await;
            answer.map(drop).map_err(|_| unavailable("the host is stuck: its supervisor does not answer"))?;
        }
        Ok("alive\n".to_owned())
    }

    /// Local calls outlive the broker, so its loss makes a host unready only for those who ask so.
    fn readiness(&self, needs_nats: bool) -> Outcome {
        match self.control.get() {
            None => Err(unavailable("the host has not joined its lattice yet")),
            Some(_) if self.is_stopping.load(Relaxed) => Err(unavailable("the host is stopping")),
            Some(control)
                if needs_nats && !(control.connection.is_up() && control.router.connection.is_up()) =>
            {
                Err(unavailable("the connection to NATS is down"))
            }
            Some(_) => Ok("ready\n".to_owned()),
        }
    }
}

fn unavailable(why: &'static str) -> (StatusCode, &'static str) {
    (StatusCode::SERVICE_UNAVAILABLE, why)
}
