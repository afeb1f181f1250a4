//! `builtin://httpclient`: HTTP requests for actors, with a pool of connections per link.

mod rule;
mod streamed;

use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use espalier_contracts::httpclient::{CONTRACT, HttpResponse, REQUEST, Request};
use espalier_protocol::CallErrorKind::{BadRequest, NotPermitted, TimedOut, TooLarge, Unreachable};
use espalier_protocol::limits::{self, OUTGOING_HEADERS, REDIRECTS};
use espalier_protocol::stream::OUTGOING;
use espalier_protocol::text::{excerpt, printable, with_causes};
use espalier_protocol::{Call, CallError, CallResult, Link, TRACEPARENT, Trace};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::redirect::Policy;
use reqwest::{Certificate, Client, Method};
use tokio_util::sync::CancellationToken;
use url::Url;

use self::rule::Rule;
use crate::httpserver::{DEFAULT_BODY_LIMIT, contract_headers};
use crate::wire::{Msgpack, operations};
use crate::{Binding, Builtin, LinkError, LinkedActor, Provider, values};

pub(crate) const BUILTIN: Builtin = Builtin {
    reference: "builtin://httpclient",
    name: "httpclient",
    key: "VCCVLH4XWGI3SGARFNYKYT2A32SUYA2KVAIV2U2Q34DQA7WWJPFRKIKM",
    contract: CONTRACT,
    images: &["wasmcloud.azurecr.io/httpclient", "ghcr.io/wasmcloud/http-client"],
    values: &["ALLOWED_HOSTS", "TIMEOUT_MS", "MAX_CONTENT_LEN", "CA_FILE"],
    start: |_| Arc::new(HttpClient),
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// The rule said no, somewhere inside the client.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Forbidden(String);

/// Applies the rule to the very addresses that are then connected to.
struct Resolver(Arc<Rule>);

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let rule = self.0.clone();
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let allowed: Vec<SocketAddr> =
                found.filter(|address| rule.may_resolve_to(address.ip())).collect();
            if allowed.is_empty() {
                return Err(Forbidden(rule::link_local(name.as_str())).into());
            }
            Ok(Box::new(allowed.into_iter()) as Addrs)
        })
    }
}

struct HttpClient;

#[async_trait::async_trait]
impl Provider for HttpClient {
    async fn bind(&self, link: &Link, _: Arc<dyn LinkedActor>) -> Result<Arc<dyn Binding>, LinkError> {
        values::warn_of_unknown(link, BUILTIN.values);
        let rule =
            link.value("ALLOWED_HOSTS").map_or(Ok(Rule::any()), |hosts| Rule::parse(&values::list(hosts)));
        let rule = Arc::new(rule.map_err(|number| {
            LinkError::invalid(
                "ALLOWED_HOSTS",
                format!("item {number} is not a name, *.name, an address or *, with or without :port"),
            )
        })?);
        let limit = link
            .value("MAX_CONTENT_LEN")
            .map_or(Ok(DEFAULT_BODY_LIMIT), |size| values::size("MAX_CONTENT_LEN", size))?;
        let for_redirects = rule.clone();
        let redirects = Policy::custom(move |attempt| match for_redirects.check(attempt.url()) {
            Err(why) => attempt.error(Forbidden(format!("it is redirected, and {why}"))),
            Ok(()) if attempt.previous().len() > REDIRECTS.get() => {
                attempt.error(format!("more redirects than {REDIRECTS}"))
            }
            Ok(()) => attempt.follow(),
        });
        let timeout = values::parsed::<std::num::NonZeroU32>(link, "TIMEOUT_MS", "a number of milliseconds")?;
        let timeout = timeout.map(|timeout| Duration::from_millis(timeout.get().into()));
        // A proxy would resolve names itself, out of the rule's sight.
        let mut clients = [redirects, Policy::none()].map(|redirects| {
            let client =
                Client::builder().no_proxy().dns_resolver(Resolver(rule.clone())).redirect(redirects);
            client.referer(false).connect_timeout(CONNECT_TIMEOUT).pool_max_idle_per_host(32)
        });
        if let Some(authority) = link.value("CA_FILE") {
            let certificates =
                Certificate::from_pem_bundle(values::pem("CA_FILE", authority).await?.as_bytes())
                    .unwrap_or_default();
            if certificates.is_empty() {
                return Err(LinkError::invalid("CA_FILE", "expected certificates in PEM"));
            }
            clients = clients.map(|client| client.tls_certs_only(certificates.clone()));
        }
        // Building one reads the system's certificates.
        let clients = tokio::task::spawn_blocking(|| clients.map(reqwest::ClientBuilder::build)).await;
        let [client, direct] =
            clients.map_err(LinkError::unavailable)?.map(|built| built.map_err(LinkError::unavailable));
        Ok(Arc::new(Pool {
            client: client?,
            direct: direct?,
            rule,
            limit: limit.min(limits::BODY.get()),
            timeout,
            closed: CancellationToken::new(),
        }))
    }
}

struct Pool {
    client: Client,
    /// It follows no redirect, as `wasi:http` leaves that to the guest.
    direct: Client,
    rule: Arc<Rule>,
    /// For a response that is not streamed.
    limit: usize,
    timeout: Option<Duration>,
    closed: CancellationToken,
}

impl Pool {
    fn permitted(&self, url: &str) -> Result<Url, CallError> {
        let url: Url = url
            .parse()
            .map_err(|error| BadRequest.because(format!("the request's URL is not valid: {error}")))?;
        self.rule
            .check(&url)
            .map_err(|why| NotPermitted.because(format!("the request is refused: {why}")))?;
        Ok(url)
    }

    async fn send(
        &self,
        Request { method, url, mut headers, body }: Request,
        trace: Option<Trace>,
    ) -> Result<HttpResponse, CallError> {
        let url = self.permitted(&url)?;
        let method = if method.is_empty() { Ok(Method::GET) } else { method.to_ascii_uppercase().parse() };
        let method = method.map_err(|_| BadRequest.because("the request's method is not valid"))?;
        if headers.values().map(Vec::len).sum::<usize>() > OUTGOING_HEADERS.get() {
            return Err(BadRequest.because(format!("the request has more headers than {OUTGOING_HEADERS}")));
        }
        if let Some(trace) =
            trace.filter(|_| !headers.keys().any(|name| name.eq_ignore_ascii_case(TRACEPARENT)))
        {
            headers.insert(TRACEPARENT.to_owned(), vec![trace.to_string()]);
        }
        // The rest of a URL may hold a secret.
        let origin = url.origin().ascii_serialization();
        let mut request = self.client.request(method, url);
        if let Some(timeout) = self.timeout {
            request = request.timeout(timeout);
        }
        for (name, values) in headers {
            // Framing is the client's to say, and another `host` would reach a site that the rule does not name.
            let is = |reserved: &str| name.eq_ignore_ascii_case(reserved);
            if !(is("content-length") || is("transfer-encoding") || is("host") && self.rule.is_restricted()) {
                request = values.into_iter().fold(request, |request, value| request.header(&name, value));
            }
        }
        let mut response = request.body(body).send().await.map_err(|error| explain(&origin, error))?;
        let (status_code, header, mut body) =
            (response.status().as_u16(), contract_headers(response.headers()), Vec::new());
        while let Some(chunk) = response.chunk().await.map_err(|error| explain(&origin, error))? {
            if body.len() + chunk.len() > self.limit {
                let limit = ByteSize(self.limit as u64);
                return Err(TooLarge.because(format!(
                    "the response from {origin} is over {limit}; raise the link's MAX_CONTENT_LEN"
                )));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(HttpResponse { status_code, header, body })
    }
}

fn explain(origin: &str, error: reqwest::Error) -> CallError {
    let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
    if let Some(why) = causes.find_map(|cause| cause.downcast_ref::<Forbidden>()) {
        return NotPermitted.because(format!("the request is refused: {why}"));
    }
    let kind = match &error {
        error if error.is_builder() => BadRequest,
        error if error.is_timeout() && !error.is_connect() => TimedOut,
        _ => Unreachable,
    };
    kind.because(format!(
        "the request to {origin} failed: {}",
        printable(&excerpt(&with_causes(&error.without_url()), 300))
    ))
}

#[async_trait::async_trait]
impl Binding for Pool {
    fn status(&self) -> Result<String, String> {
        Ok(if self.rule.is_restricted() { "requests to its ALLOWED_HOSTS" } else { "requests to any host" }
            .to_owned())
    }

    async fn close(&self) {
        self.closed.cancel();
    }

    async fn call(&self, mut call: Call) -> CallResult {
        if let Some(streams) = call.streams.take().filter(|_| call.operation == OUTGOING) {
            return self.stream(&call, streams).await.map(|()| Default::default());
        }
        operations! { call, Msgpack; REQUEST => |request| self.send(request, call.trace).await? }
    }
}
