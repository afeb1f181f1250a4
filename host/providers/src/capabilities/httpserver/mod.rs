//! `builtin://httpserver`: each request is a call to the actor of the link that it is for.
//! It is streamed if that actor is a component, and whole otherwise.
//!
//! A link is a [`Site`]. Sites with one address share its port, and are told apart by host and path.

mod bearer;
mod connection;
mod cors;
mod directory;
mod exchange;
mod guest;
mod port;
mod scope;
mod settings;
mod site;
mod socket;
mod streamed;
mod tls;

use std::sync::Arc;

use espalier_protocol::capability::{Contract, ProviderInfo};
use espalier_protocol::{Call, CallErrorKind, CallResult, Link};

pub(crate) use self::guest::classic::to_contract as contract_headers;
use self::port::Port;
use self::settings::Settings;
use self::site::Site;
use crate::{Binding, BuiltinProvider, Capability, Environment, LinkError, LinkedActor, Provider};

/// The descriptor.
pub const CAPABILITY: Capability = Capability::new(PROVIDERS)
    .with_guest(&guest::GuestSide)
    // `wash dev` links only its main actor, to the address that it was given.
    .with_dev_link(|_| None);

const CONTRACT: Contract =
    Contract { id: espalier_contracts::httpserver::CONTRACT, interfaces: &["wasi:http/incoming-handler"] };

const PROVIDERS: &[BuiltinProvider] = &[BuiltinProvider {
    info: ProviderInfo::new(
        "builtin://httpserver",
        "VAG3QITQQ2ODAOWB5TTQSDJ53XK3SHBEIFNK4AYJ5RKAX2UNSCAPHA5M",
        CONTRACT,
        "Serves HTTP, and calls an actor for each request",
    )
    .with_images(&["wasmcloud.azurecr.io/httpserver", "ghcr.io/wasmcloud/http-server"])
    .with_values(settings::VALUES),
    new: |environment| Arc::new(HttpServer(environment)),
}];

pub(crate) const DEFAULT_BODY_LIMIT: usize = 32 << 20;

struct HttpServer(Environment);

#[async_trait::async_trait]
impl Provider for HttpServer {
    async fn check(&self, link: &Link) -> Result<(), LinkError> {
        Settings::read(link, &self.0).await.map(drop)
    }

    async fn bind(&self, link: &Link, actor: Arc<dyn LinkedActor>) -> Result<Arc<dyn Binding>, LinkError> {
        let site = Arc::new(Site::new(Settings::read(link, &self.0).await?, link, actor, &self.0));
        Ok(Arc::new(Served { port: Port::add(site.clone()).await?, site }))
    }
}

struct Served {
    port: Arc<Port>,
    site: Arc<Site>,
}

#[async_trait::async_trait]
impl Binding for Served {
    fn status(&self) -> Result<String, String> {
        if let Some(actor) = self.port.successor(&self.site) {
            return Err(format!(
                "the link of actor {actor} has taken its place on {}; give one of them another port, HOST or PATH",
                self.port.address
            ));
        }
        let Settings { tls, scope, .. } = &self.site.settings;
        Ok(format!(
            "listening on {}://{}{scope}",
            if tls.is_some() { "https" } else { "http" },
            self.port.address
        ))
    }

    async fn call(&self, _: Call) -> CallResult {
        Err(CallErrorKind::BadRequest
            .because("the HTTP server only calls actors; it has no operations of its own"))
    }

    async fn close(&self) {
        self.port.remove(&self.site).await;
    }

    async fn drained(&self) {
        self.site.requests.close();
        self.site.requests.wait().await;
        self.port.drained().await;
    }
}
