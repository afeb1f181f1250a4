//! One link's part of a port, and the checks that a request passes on the way to its actor.

use std::sync::Arc;
use std::time::Instant;

use espalier_protocol::limits::Limits;
use espalier_protocol::text::{excerpt, printable};
use espalier_protocol::{Link, LinkKey, TraceState};
use hyper::body::Incoming;
use hyper::{Method, Request, StatusCode, header};
use tokio_util::task::TaskTracker;

use super::bearer;
use super::exchange::{self, Refusal, Response};
use super::scope::{self, Scope};
use super::settings::Settings;
use super::streamed::{self, Client};
use crate::pools::{Pools, Share};
use crate::{Environment, LinkedActor};

pub(super) struct Site {
    pub settings: Settings,
    pub key: LinkKey,
    /// The application that its link belongs to, or empty.
    pub application: String,
    pub requests: TaskTracker,
    /// Those of its host.
    pub limits: Arc<Limits>,
    pub pools: Pools,
    pub request_bodies: Arc<Share>,
    pub responses: Arc<Share>,
    connections: Arc<Share>,
    actor: Arc<dyn LinkedActor>,
}

impl Site {
    pub fn new(
        settings: Settings,
        link: &Link,
        actor: Arc<dyn LinkedActor>,
        environment: &Environment,
    ) -> Self {
        let pools = environment.pools.clone();
        Self {
            settings,
            key: link.key(),
            application: link.application.clone(),
            requests: TaskTracker::new(),
            request_bodies: pools.request_bodies.share("link"),
            responses: pools.responses.share("link"),
            connections: pools.connections.share("link"),
            limits: environment.limits().clone(),
            pools,
            actor,
        }
    }

    /// Whether it is a later form of `other`'s link, or belongs to a later version of the same application.
    pub fn may_replace(&self, other: &Self) -> bool {
        self.key == other.key || !self.application.is_empty() && self.application == other.application
    }

    pub async fn respond(&self, request: Request<Incoming>, client: Client) -> Response {
        let _in_flight = self.requests.token();
        let Settings { cors, logs_requests, .. } = &self.settings;
        // The query is left out, as it may hold a secret.
        let logged = logs_requests.then(|| {
            (format!("{} {}", request.method(), excerpt(request.uri().path(), 200)), Instant::now())
        });
        let origin = cors.as_ref().and_then(|cors| cors.origin(request.headers()));
        let mut response = self.admit(request, client).await.unwrap_or_else(Refusal::into_response);
        if let Some(cors) = cors {
            cors.permit(origin, response.headers_mut());
        }
        if let Some((request, started)) = logged {
            tracing::info!(
                actor = self.key.actor_id,
                "{} {} in {:.1?}",
                printable(&request),
                response.status().as_u16(),
                started.elapsed()
            );
        }
        response
    }

    /// Whether `link`, another of this actor's, would take `request` and demand a token if it were being
    /// served. Its absence must not open its paths. Where its values leave doubt, the answer is yes.
    fn is_guarded_by(&self, link: &Link, request: &Request<Incoming>) -> bool {
        let Settings { address, scope: own, .. } = &self.settings;
        let port = link.value("PORT").or_else(|| link.value("ADDRESS")?.rsplit(':').next());
        let is_elsewhere =
            port.and_then(|port| port.trim().parse::<u16>().ok()).is_some_and(|port| port != address.port());
        // A link that still has sources could not be read, and any of them may demand a token.
        if is_elsewhere || link.sources.is_empty() && bearer::names(link).next().is_none() {
            return false;
        }
        let host = scope::host(request);
        let path = request.uri().path();
        let is_closer = |other: Scope| {
            [path, &scope::normal(path)].iter().any(|path| other.fit(host, path) > own.fit(host, path))
        };
        Scope::new(link.value("HOST"), link.value("PATH")).map_or(true, is_closer)
    }

    async fn admit(&self, mut request: Request<Incoming>, client: Client) -> Result<Response, Refusal> {
        let Settings { cors, bearer, is_read_only, cache_control, .. } = &self.settings;
        client
            .socket
            .count_in(&self.connections)
            .map_err(|shortage| Refusal::overloaded("connections", shortage))?;
        if self.actor.other_links().iter().any(|link| self.is_guarded_by(link, &request)) {
            let why =
                "this belongs to a link that demands a token, and is not being served; see `wash get links`";
            return Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, why));
        }
        // Browsers send no token with a preflight, so that comes first.
        if let Some(answer) =
            cors.as_ref().and_then(|cors| cors.preflight(request.method(), request.headers()))
        {
            return answer;
        }
        bearer.as_ref().map_or(Ok(()), |bearer| bearer.check(request.headers()))?;
        let only_reads = matches!(*request.method(), Method::GET | Method::HEAD);
        if *is_read_only && !only_reads {
            return Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "this site is read-only")
                .with(header::ALLOW, "GET, HEAD"));
        }
        if request.version() == hyper::Version::HTTP_2 {
            exchange::join_cookies(request.headers_mut());
        }
        let traced =
            TraceState::of_request(request.headers()).and_then(|state| self.actor.with_trace_state(state));
        let actor = traced.as_ref().unwrap_or(&self.actor);
        let mut response = match actor.takes_streams() {
            true => streamed::call(request, actor.clone(), self, client).await?,
            false => exchange::call(request, &**actor, self).await?,
        };
        if let Some(policy) = cache_control.as_ref().filter(|_| only_reads && response.status().is_success())
            && !response.headers().contains_key(header::CACHE_CONTROL)
        {
            let _ = response.headers_mut().try_insert(header::CACHE_CONTROL, policy.clone());
        }
        Ok(response)
    }
}
