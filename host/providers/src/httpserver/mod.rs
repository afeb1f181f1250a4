//! `builtin://httpserver`: one listener per link, each request a call to the link's actor.

mod exchange;
mod listener;
mod settings;

use std::sync::Arc;

use espalier_protocol::Link;

use crate::{Binding, Builtin, LinkError, LinkedActor, Provider};

pub(crate) const BUILTIN: Builtin = Builtin {
    reference: "builtin://httpserver",
    name: "httpserver",
    key: "VAG3QITQQ2ODAOWB5TTQSDJ53XK3SHBEIFNK4AYJ5RKAX2UNSCAPHA5M",
    contract: espalier_contracts::httpserver::CONTRACT,
    start: || Arc::new(HttpServer),
};

struct HttpServer;

#[async_trait::async_trait]
impl Provider for HttpServer {
    async fn bind(&self, link: &Link, actor: Arc<dyn LinkedActor>) -> Result<Arc<dyn Binding>, LinkError> {
        Ok(Arc::new(listener::Listener::start(settings::address(link)?, actor)?))
    }
}
