//! The connection to an OTLP collector, over HTTP or gRPC, as the standard variables describe it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use espalier_protocol::text::{self, excerpt, printable, with_causes};
use http_body_util::{BodyExt, Limited};
use hyper::{Request, Response};
use opentelemetry_http::{HttpClient, HttpError};
use parking_lot::Mutex;
use reqwest::{Certificate, Client, ClientBuilder, Identity, Url};
use tokio::runtime::Handle;

use super::grpc;
use crate::Traces;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// What a timeout of zero, which means none, is taken for.
const NO_TIMEOUT: Duration = Duration::from_millis(i32::MAX as u64);
const MAX_RESPONSE: usize = 4 << 20;

/// The exporter calls it on a thread that has no runtime.
#[derive(Debug, Clone)]
pub(super) struct Collector {
    client: Client,
    url: Url,
    is_grpc: bool,
    runtime: Handle,
    pub timeout: Duration,
    /// Why the latest export failed, without the URL, which may hold a password.
    problem: Arc<Mutex<String>>,
}

impl Collector {
    pub fn new(traces: &Traces) -> Result<Self, String> {
        let mut url: Url =
            traces.url.parse().map_err(|error| format!("the endpoint is not valid: {error}"))?;
        let timeout = match setting("TIMEOUT").and_then(|(_, value)| value.parse().ok()) {
            Some(0) => NO_TIMEOUT,
            Some(milliseconds) => Duration::from_millis(milliseconds).min(NO_TIMEOUT),
            None => DEFAULT_TIMEOUT,
        };
        let mut client = Client::builder().timeout(timeout);
        if url.scheme() == "https" {
            client = with_certificates(client)?;
        } else if traces.is_grpc {
            // A proxy passes on HTTP/2 only inside TLS.
            client = client.no_proxy();
        }
        if traces.is_grpc {
            url.set_path(grpc::PATH);
            client = client.http2_prior_knowledge();
        }
        Ok(Self {
            client: client.build().map_err(|error| with_causes(&error))?,
            url,
            is_grpc: traces.is_grpc,
            runtime: Handle::try_current().map_err(|error| error.to_string())?,
            timeout,
            problem: Arc::default(),
        })
    }

    /// Why exports fail, and what to check.
    pub fn advice(&self) -> String {
        let problem = self.problem.lock();
        let port = if self.is_grpc { "OTLP/gRPC port, usually 4317" } else { "OTLP/HTTP port, usually 4318" };
        format!(
            "{problem}; check that --otel-exporter-otlp-endpoint names an {port}, or set OTEL_EXPORTER_OTLP_PROTOCOL"
        )
    }

    fn note(&self, problem: &str) {
        *self.problem.lock() = printable(&excerpt(problem, 300)).into_owned();
    }

    async fn send(self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let (mut head, mut body) = request.into_parts();
        if self.is_grpc {
            body = grpc::frame(&mut head.headers, &body);
        }
        let response = self.client.post(self.url.clone()).headers(head.headers).body(body).send().await;
        let (mut head, body) = Response::from(response.map_err(reqwest::Error::without_url)?).into_parts();
        let body = Limited::new(body.map_err(reqwest::Error::without_url), MAX_RESPONSE).collect().await?;
        if !head.status.is_success() {
            self.note(&format!("it answered {}", head.status));
        } else if self.is_grpc {
            let last = body.trailers().unwrap_or(&head.headers);
            let code = grpc::code(last).ok_or("its answer has no gRPC status")?;
            let message = last.get("grpc-message").and_then(|message| message.to_str().ok());
            self.note(&format!("it answered with the gRPC status {code} {:?}", message.unwrap_or_default()));
            head.status = grpc::status(code);
            return Ok(Response::from_parts(head, Bytes::new()));
        }
        Ok(Response::from_parts(head, body.to_bytes()))
    }
}

#[async_trait::async_trait]
impl HttpClient for Collector {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let outcome = self.runtime.spawn(self.clone().send(request)).await?;
        outcome.inspect_err(|error| self.note(&with_causes(&**error)))
    }
}

/// The name and value of the exporter's variable that ends in `ending`. The one for traces wins.
fn setting(ending: &str) -> Option<(String, String)> {
    ["TRACES_", ""].into_iter().find_map(|signal| {
        let name = format!("OTEL_EXPORTER_OTLP_{signal}{ending}");
        let value = std::env::var(&name).ok()?.trim().to_owned();
        (!value.is_empty()).then_some((name, value))
    })
}

/// The text of the file that such a variable names.
fn file(ending: &str) -> Result<Option<String>, String> {
    let Some((name, path)) = setting(ending) else { return Ok(None) };
    let read = || text::decode(&std::fs::read(&path)?).map_err(std::io::Error::other);
    read()
        .map(Some)
        .map_err(|error: std::io::Error| format!("the file that {name} names cannot be read: {error}"))
}

fn with_certificates(mut client: ClientBuilder) -> Result<ClientBuilder, String> {
    if let Some(pem) = file("CERTIFICATE")? {
        let authorities = Certificate::from_pem_bundle(pem.as_bytes()).ok().filter(|found| !found.is_empty());
        client = client.tls_certs_only(
            authorities.ok_or("OTEL_EXPORTER_OTLP_CERTIFICATE must name certificates in PEM")?,
        );
    }
    let pem = match (file("CLIENT_CERTIFICATE")?, file("CLIENT_KEY")?) {
        (None, None) => return Ok(client),
        (chain, key) => format!("{}\n{}", chain.unwrap_or_default(), key.unwrap_or_default()),
    };
    let identity = Identity::from_pem(pem.as_bytes()).map_err(|_| {
        "OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE and OTEL_EXPORTER_OTLP_CLIENT_KEY must name a certificate and its key in PEM"
    })?;
    Ok(client.identity(identity))
}
