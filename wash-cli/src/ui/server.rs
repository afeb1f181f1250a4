//! The dashboard's HTTP: its files, the state of the lattice, and actions.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use espalier_protocol::StringMap;
use espalier_protocol::app::{Operation, Request as AppRequest};
use espalier_protocol::limits::{Limit, Limits};
use espalier_protocol::logs::LogQuery;
use espalier_protocol::text::with_causes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Body, Incoming};
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::actions::Action;
use super::guard::Guard;
use super::poller::Poller;
use super::reload::Reloads;
use super::{Access, assets};
use crate::output;

const CONNECTIONS: usize = 256;
/// No connection lasts longer, so a browser that stops reading holds nothing for ever.
const CONNECTION_TIME: Duration = Duration::from_secs(600);
const LOG_LINES: usize = 200;

const HEADERS: [(&str, &str); 6] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cache-control", "no-store"),
];

type Response = hyper::Response<Full<Bytes>>;

pub(super) struct Dashboard {
    guard: Guard,
    access: Arc<Access>,
    poller: Arc<Poller>,
    reloads: Arc<Reloads>,
    /// One file at a time is held in memory.
    upload: Semaphore,
}

pub(super) async fn accept(listener: TcpListener, dashboard: Arc<Dashboard>) {
    let room = Arc::new(Semaphore::new(CONNECTIONS));
    while let Ok(place) = room.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let dashboard = dashboard.clone();
        tokio::spawn(async move {
            let _place = place;
            let service = service_fn(|request| dashboard.clone().respond(request));
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .serve_connection(TokioIo::new(socket), service);
            let mut connection = std::pin::pin!(connection);
            if tokio::time::timeout(CONNECTION_TIME / 2, &mut connection).await.is_err() {
                connection.as_mut().graceful_shutdown();
                let _ = tokio::time::timeout(CONNECTION_TIME / 2, connection).await;
            }
        });
    }
}

impl Dashboard {
    pub fn start(guard: Guard, access: Access) -> Self {
        let reloads = Arc::<Reloads>::default();
        let poller = Poller::start(access.client.clone(), reloads.clone());
        Self { guard, access: access.into(), poller, reloads, upload: Semaphore::new(1) }
    }

    async fn respond(self: Arc<Self>, request: Request<Incoming>) -> Result<Response, Infallible> {
        let (head, body) = request.into_parts();
        let failure = |why: &str| json!({ "error": why }).to_string();
        let path = head.uri.path();
        let query = head.uri.query().unwrap_or_default();
        if let Err((status, why)) = self.guard.admit(&head.headers, path.starts_with("/api/")) {
            return Ok(response(status, JSON, failure(why)));
        }
        let query: StringMap = url::form_urlencoded::parse(query.as_bytes()).into_owned().collect();
        let given = |name: &str| query.get(name).map_or("", String::as_str);
        let outcome = match (&head.method, path, assets::find(path)) {
            (&Method::GET | &Method::HEAD, _, Some((kind, content))) => {
                return Ok(response(StatusCode::OK, kind, content));
            }
            (&Method::GET, "/api/state", _) => {
                return Ok(response(StatusCode::OK, JSON, self.poller.after(given("after")).await));
            }
            (&Method::GET, "/api/logs", _) => self.logs(given("host"), given("guest")).await,
            (&Method::GET, "/api/application", _) => self.application(given("name")).await,
            (&Method::POST, "/api/file", _) => self.store(given("name"), body).await,
            (&Method::POST, "/api/action", _) => self.act(body).await,
            _ => return Ok(response(StatusCode::NOT_FOUND, JSON, failure("the dashboard has no such page"))),
        };
        Ok(match outcome {
            Ok(answer) => response(StatusCode::OK, JSON, answer.to_string()),
            Err(error) => {
                response(StatusCode::UNPROCESSABLE_ENTITY, JSON, failure(&with_causes(error.as_ref())))
            }
        })
    }

    async fn logs(&self, host: &str, guest: &str) -> Result<Value> {
        let query = LogQuery { guest: guest.to_owned(), tail: Some(LOG_LINES), ..LogQuery::default() };
        Ok(json!(self.access.client.logs(host, &query).await?))
    }

    async fn application(&self, name: &str) -> Result<Value> {
        let client = &self.access.client;
        let request = AppRequest::default();
        let ask = |operation: Operation| client.application(operation, name, &request);
        let (status, versions) = tokio::try_join!(ask(Operation::Status), ask(Operation::Versions))?;
        Ok(json!({ "status": status.status, "versions": versions.versions }))
    }

    async fn store(&self, name: &str, body: Incoming) -> Result<Value> {
        let _turn = self.upload.acquire().await?;
        let bytes =
            read(body, &Limits::default().image).await.with_context(|| format!("cannot take {name}"))?;
        anyhow::ensure!(!bytes.is_empty(), "{name} is empty");
        Ok(json!({ "reference": self.access.store(name, bytes).await? }))
    }

    async fn act(&self, body: Incoming) -> Result<Value> {
        let action: Action =
            espalier_protocol::command::parse(&read(body, &Limits::default().text_file).await?)
                .map_err(anyhow::Error::msg)?;
        // It goes on if the browser leaves.
        let work =
            tokio::spawn(output::with_notes(action.perform(self.access.clone(), self.reloads.clone())));
        let (report, notes) = work.await?;
        self.poller.hurry();
        Ok(json!({ "result": report?.text(), "notes": notes }))
    }
}

async fn read(body: Incoming, limit: &Limit) -> Result<Bytes> {
    let too_large = || anyhow!("it is larger than {limit}");
    anyhow::ensure!(body.size_hint().lower() <= limit.get() as u64, too_large());
    let whole = Limited::new(body, limit.get()).collect().await;
    let explain = |error: Box<dyn std::error::Error + Send + Sync>| match error
        .is::<http_body_util::LengthLimitError>(
    ) {
        true => too_large(),
        false => anyhow!("it was cut short"),
    };
    Ok(whole.map_err(explain)?.to_bytes())
}

const JSON: &str = "application/json";

fn response(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(kind));
    response.headers_mut().extend(
        HEADERS.map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value))),
    );
    response
}
