//! One exchange with a server, on a link's pool of connections. Every request passes the rule here.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use espalier_protocol::CallError;
use espalier_protocol::CallErrorKind::{NotPermitted, Overloaded, TimedOut, Unreachable};
use espalier_protocol::stream::{CutShort, PartBody};
use espalier_protocol::text::{excerpt, printable, with_causes};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::Incoming;
use hyper::{HeaderMap, Method, Request, Response};
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use tokio_rustls::rustls::RootCertStore;

use super::connector::{Connector, Forbidden};
use super::destination::Destination;
use super::headers;
use super::rule::Rule;
use crate::LinkError;
use crate::pools::{Share, Shortage};

/// This is under the 60 s after which common load balancers close a connection, perhaps as a request is on its way.
const IDLE: Duration = Duration::from_secs(50);
/// How often a request is sent again that an HTTP/2 server has declined to begin.
const RETRIES: usize = 2;

pub(super) type RequestBody = UnsyncBoxBody<Bytes, CutShort>;

/// A request but for its body.
pub(super) struct Head {
    pub method: Method,
    pub destination: Destination,
    pub headers: HeaderMap,
}

pub(super) struct Transport {
    client: Client<Connector, RequestBody>,
    pub rule: Arc<Rule>,
}

impl Transport {
    pub async fn new(
        rule: Rule,
        authorities: Option<RootCertStore>,
        share: Arc<Share>,
    ) -> Result<Self, LinkError> {
        let rule = Arc::new(rule);
        let for_connector = rule.clone();
        let connector =
            tokio::task::spawn_blocking(|| Connector::new(for_connector, authorities, share)).await;
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE)
            .pool_max_idle_per_host(32)
            .build(connector.map_err(LinkError::unavailable)?.map_err(LinkError::unavailable)?);
        Ok(Self { client, rule })
    }

    /// Sends a request whose body is at hand.
    pub async fn send(&self, head: &Head, body: Bytes) -> Result<Response<Incoming>, CallError> {
        let mut retries = 0..RETRIES;
        loop {
            let mut request = self.prepare(head, PartBody::whole(body.clone()).boxed_unsync())?;
            headers::state_length(request.headers_mut(), &head.method, body.len());
            match self.client.request(request).await {
                Err(error) if was_declined(&error) && retries.next().is_some() => {}
                outcome => return receive(head, outcome),
            }
        }
    }

    /// Sends a request whose body flows, and so cannot be sent twice.
    pub async fn stream(&self, head: &Head, body: RequestBody) -> Result<Response<Incoming>, CallError> {
        let request = self.prepare(head, body)?;
        receive(head, self.client.request(request).await)
    }

    fn prepare(&self, head: &Head, body: RequestBody) -> Result<Request<RequestBody>, CallError> {
        self.rule.check(&head.destination.url).map_err(refused)?;
        let mut request = Request::new(body);
        *request.method_mut() = head.method.clone();
        *request.uri_mut() = head.destination.uri()?;
        *request.headers_mut() = head.headers.clone();
        headers::remove_hop_by_hop(request.headers_mut());
        Ok(request)
    }
}

fn receive(
    head: &Head,
    outcome: Result<Response<Incoming>, impl Error + 'static>,
) -> Result<Response<Incoming>, CallError> {
    let mut response = outcome.map_err(|error| explain(&head.destination, &error))?;
    headers::remove_hop_by_hop(response.headers_mut());
    Ok(response)
}

fn cause<'a, T: Error + 'static>(error: &'a (dyn Error + 'static)) -> Option<&'a T> {
    std::iter::successors(Some(error), |&error| error.source()).find_map(|cause| cause.downcast_ref())
}

/// Whether the server says that it has not begun the request, as it does while it retires a connection.
fn was_declined(error: &(dyn Error + 'static)) -> bool {
    cause::<h2::Error>(error).filter(|error| error.is_remote()).is_some_and(|error| {
        let declined = if error.is_go_away() { h2::Reason::NO_ERROR } else { h2::Reason::REFUSED_STREAM };
        error.reason() == Some(declined)
    })
}

pub(super) fn refused(why: impl std::fmt::Display) -> CallError {
    NotPermitted.because(format!("the request is refused: {why}"))
}

pub(super) fn timed_out(origin: &str) -> CallError {
    TimedOut.because(format!("the request to {origin} timed out"))
}

pub(super) fn explain(destination: &Destination, error: &(impl Error + 'static)) -> CallError {
    if let Some(why) = cause::<Forbidden>(error) {
        return refused(why);
    }
    if let Some(shortage) = cause::<Shortage>(error) {
        return Overloaded.because(format!("the host is overloaded: connections would pass {shortage}"));
    }
    let why = printable(&excerpt(&with_causes(error), 300)).into_owned();
    Unreachable.because(format!("the request to {} failed: {why}", destination.origin()))
}
