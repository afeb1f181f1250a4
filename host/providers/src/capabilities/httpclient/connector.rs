//! Opening a link's connections: only to addresses that its rule allows, and within its share of the host's.

use std::io::{self, IoSlice};
use std::net::{SocketAddr, ToSocketAddrs};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::BoxFuture;
use hyper::Uri;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder, MaybeHttpsStream};
use hyper_util::client::legacy::connect::dns::Name;
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use hyper_util::rt::TokioIo;
use rustls_platform_verifier::BuilderVerifierExt;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore};
use tower_service::Service;

use super::rule::{self, Rule};
use crate::pools::{Permit, Share};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a connection is silent before TCP asks whether its peer is still there, and the pause between tries.
const KEEPALIVE: Duration = Duration::from_secs(15);
/// How many names one link looks up at once. Each takes one of the threads that the host also reads files on.
const LOOKUPS: usize = 32;

type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The rule allows none of a name's addresses.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Forbidden(String);

/// Applies the rule to the very addresses that are then connected to.
#[derive(Clone)]
struct Resolver {
    rule: Arc<Rule>,
    lookups: Arc<Semaphore>,
}

impl Service<Name> for Resolver {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        let Self { rule, lookups } = self.clone();
        Box::pin(async move {
            let permit = lookups.acquire_owned().await?;
            // The thread stays busy after the request has given up, so it is the thread that keeps the permit.
            let lookup = move || {
                let _permit = permit;
                let found = (name.as_str(), 0).to_socket_addrs()?;
                let allowed: Vec<_> = found.filter(|address| rule.may_resolve_to(address.ip())).collect();
                if allowed.is_empty() {
                    return Err(BoxError::from(Forbidden(rule::link_local(name.as_str()))));
                }
                Ok(allowed.into_iter())
            };
            tokio::task::spawn_blocking(lookup).await?
        })
    }
}

/// It uses no proxy, as that would resolve names out of the rule's sight.
#[derive(Clone)]
pub(super) struct Connector {
    https: HttpsConnector<HttpConnector<Resolver>>,
    share: Arc<Share>,
}

impl Connector {
    /// Without `authorities` it reads the system's certificates, which blocks.
    pub fn new(
        rule: Arc<Rule>,
        authorities: Option<RootCertStore>,
        share: Arc<Share>,
    ) -> Result<Self, rustls::Error> {
        let tls = ClientConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()?;
        let tls = match authorities {
            Some(authorities) => tls.with_root_certificates(authorities),
            None => tls.with_platform_verifier()?,
        };
        let mut tcp =
            HttpConnector::new_with_resolver(Resolver { rule, lookups: Semaphore::new(LOOKUPS).into() });
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        // This divides the time among a name's addresses, so that a silent one does not use it all.
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        tcp.set_keepalive(Some(KEEPALIVE));
        tcp.set_keepalive_interval(Some(KEEPALIVE));
        tcp.set_keepalive_retries(Some(3));
        #[cfg(target_os = "linux")]
        tcp.set_tcp_user_timeout(Some(2 * KEEPALIVE));
        let https = HttpsConnectorBuilder::new().with_tls_config(tls.with_no_client_auth()).https_or_http();
        let https = https.enable_all_versions().wrap_connector(tcp);
        Ok(Self { https, share })
    }
}

impl Service<Uri> for Connector {
    type Response = Counted;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Counted, BoxError>>;

    fn poll_ready(&mut self, task: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.https.poll_ready(task)
    }

    fn call(&mut self, origin: Uri) -> Self::Future {
        let begun = self.share.take(1).map(|permit| (permit, self.https.call(origin)));
        Box::pin(async move {
            let (permit, connecting) = begun?;
            let late = |_| format!("no connection was made in {} s", CONNECT_TIMEOUT.as_secs());
            let stream = tokio::time::timeout(CONNECT_TIMEOUT, connecting).await.map_err(late)??;
            Ok(Counted { stream, _permit: permit })
        })
    }
}

/// A connection that counts in its link's share until it is closed.
pub(super) struct Counted {
    stream: MaybeHttpsStream<TokioIo<TcpStream>>,
    _permit: Permit,
}

impl Connection for Counted {
    fn connected(&self) -> Connected {
        self.stream.connected()
    }
}

impl Read for Counted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(task, buffer)
    }
}

impl Write for Counted {
    fn poll_write(mut self: Pin<&mut Self>, task: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(task, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(task, pieces)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(task)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(task)
    }
}
