//! The ports of this process, each open while any site uses it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::{fmt, io};

use arc_swap::ArcSwap;
use hyper::body::Incoming;
use hyper::{Method, Request, StatusCode};
use tokio::sync::Mutex;
use tokio_rustls::rustls::server::{ClientHello, ResolvesServerCert};
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::directory::Directory;
use super::exchange::{self, Refusal, Response};
use super::site::Site;
use super::streamed::Client;
use super::{connection, scope, tls};
use crate::LinkError;

/// Ports belong to the process, so copies of the provider under different link names share them too.
static PORTS: Mutex<BTreeMap<SocketAddr, Arc<Port>>> = Mutex::const_new(BTreeMap::new());

pub(super) struct Port {
    pub address: SocketAddr,
    sites: Arc<Sites>,
    closing: CancellationToken,
    acceptor: TaskTracker,
    connections: TaskTracker,
}

impl Port {
    /// Serves `site` on the port of its address, which is opened if need be.
    pub async fn add(site: Arc<Site>) -> Result<Arc<Self>, LinkError> {
        let mut ports = PORTS.lock().await;
        let address = site.settings.address;
        if let Some(port) = ports.get(&address) {
            return port.sites.add(site).map(|()| port.clone());
        }
        let is_former = |port: &Arc<Self>| {
            port.address.port() == address.port()
                && port.sites.0.load().all.iter().any(|other| other.key == site.key)
        };
        let (socket, address) = connection::listen(address, &site.limits).map_err(|error| {
            if ports.values().any(is_former) {
                return LinkError::Displaces;
            }
            let cause = match error.kind() {
                io::ErrorKind::AddrInUse => {
                    "the port is in use; free it, or give the link another port".to_owned()
                }
                _ => error.to_string(),
            };
            LinkError::Unavailable(format!("cannot listen on {address}: {cause}"))
        })?;
        let sites =
            Arc::new(Sites(ArcSwap::from_pointee(Table { all: Vec::new(), by_scope: Directory::new() })));
        sites.add(site.clone())?;
        let tls = site.settings.tls.as_ref().map(|_| tls::acceptor(sites.clone())).transpose()?;
        let closing = CancellationToken::new();
        let acceptor = TaskTracker::new();
        let connections = TaskTracker::new();
        // A connection counts for its port until a request shows which link it is for.
        let unclaimed = site.pools.connections.share("port");
        let limits = site.limits.clone();
        acceptor.spawn(connection::accept(
            socket,
            tls,
            sites.clone(),
            unclaimed,
            limits,
            closing.clone(),
            connections.clone(),
        ));
        acceptor.close();
        connections.close();
        let port = Arc::new(Self { address, sites, closing, acceptor, connections });
        ports.insert(address, port.clone());
        Ok(port)
    }

    /// The actor of a later site that gets all the requests that were `site`'s.
    pub fn successor(&self, site: &Arc<Site>) -> Option<String> {
        let sites = self.sites.0.load();
        let latest = sites.by_scope.at(&site.settings.scope).last()?;
        (latest.key != site.key).then(|| latest.key.actor_id.clone())
    }

    /// If `site` is the last, this returns once the port is free. It still serves the connections that are open.
    pub async fn remove(&self, site: &Arc<Site>) {
        let mut ports = PORTS.lock().await;
        let mut others = Table::clone(&self.sites.0.load());
        let remove = |sites: &mut Vec<Arc<Site>>| sites.retain(|other| !Arc::ptr_eq(other, site));
        remove(&mut others.all);
        others.by_scope.edit(&site.settings.scope, remove);
        if !others.all.is_empty() {
            self.sites.0.store(Arc::new(others));
        } else if !self.closing.is_cancelled() {
            ports.remove(&self.address);
            self.closing.cancel();
            self.acceptor.wait().await;
        }
    }

    /// If the port has closed, this returns once its last response has been sent.
    pub async fn drained(&self) {
        if self.closing.is_cancelled() {
            self.connections.wait().await;
        }
    }
}

/// The sites of one port. They change only under the lock on [`PORTS`]. Of two with one scope, the later serves.
pub(super) struct Sites(ArcSwap<Table>);

#[derive(Clone)]
struct Table {
    all: Vec<Arc<Site>>,
    by_scope: Directory<Arc<Site>>,
}

impl Sites {
    fn add(&self, site: Arc<Site>) -> Result<(), LinkError> {
        let mut sites = Table::clone(&self.0.load());
        let address = site.settings.address;
        // All have TLS or none, so the first stands for the rest.
        for other in sites.all.first().into_iter().chain(sites.by_scope.at(&site.settings.scope)) {
            let conflict = match &other.settings {
                settings if settings.tls.is_some() != site.settings.tls.is_some() => {
                    if other.key == site.key {
                        return Err(LinkError::Displaces);
                    }
                    "and the links of a port must all have TLS, or none"
                }
                settings if settings.scope == site.settings.scope && !site.may_replace(other) => {
                    "so give this link another port, HOST or PATH"
                }
                _ => continue,
            };
            let owner = if other.application.is_empty() {
                String::new()
            } else {
                format!(" in the application {:?}", other.application)
            };
            return Err(LinkError::Unavailable(format!(
                "{address} is in use by the link of actor {}{owner}, {conflict}",
                other.key.actor_id
            )));
        }
        sites.by_scope.edit(&site.settings.scope, |list| list.push(site.clone()));
        sites.all.push(site);
        self.0.store(Arc::new(sites));
        Ok(())
    }

    pub async fn respond(&self, request: Request<Incoming>, client: Client) -> Response {
        let is_head = request.method() == Method::HEAD;
        let mut response = match self.choose(&request) {
            Ok(site) => site.respond(request, client).await,
            Err(refusal) => refusal.into_response(),
        };
        exchange::drop_forbidden_body(&mut response, is_head);
        response
    }

    fn choose(&self, request: &Request<Incoming>) -> Result<Arc<Site>, Refusal> {
        let sites = self.0.load();
        let host = scope::host(request);
        let path = request.uri().path();
        let closest = |path: &str| sites.by_scope.closest(host, path);
        let chosen = closest(path)
            .ok_or_else(|| Refusal::new(StatusCode::NOT_FOUND, "no link serves this host and path"))?;
        // Otherwise `/open/../admin` would reach an actor through a link that demands no token.
        if (path.contains(['%', '\\']) || path.contains("/.") || path.contains("//"))
            && !closest(&scope::normal(path)).is_some_and(|site| Arc::ptr_eq(site, chosen))
        {
            return Err(Refusal::new(
                StatusCode::BAD_REQUEST,
                "the path leads out of its link; send it without dots or needless escapes",
            ));
        }
        Ok(chosen.clone())
    }
}

impl ResolvesServerCert for Sites {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let sites = self.0.load();
        let name = hello.server_name().unwrap_or_default();
        let site = sites.all.iter().rev().max_by_key(|site| site.settings.scope.fit_to_host(name))?;
        Some(site.settings.tls.as_ref()?.current())
    }
}

impl fmt::Debug for Sites {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.load().all.iter().map(|site| &site.settings.scope)).finish()
    }
}
