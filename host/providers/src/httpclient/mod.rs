//! `builtin://httpclient`: HTTP requests for actors, with a pool of connections per link.

mod connector;
mod destination;
mod headers;
mod rule;
mod streamed;
mod transport;
mod whole;

use std::sync::Arc;
use std::time::Duration;

use espalier_contracts::httpclient::{CONTRACT, REQUEST};
use espalier_protocol::stream::OUTGOING;
use espalier_protocol::{Call, CallResult, Link, limits};
use tokio_rustls::rustls::RootCertStore;
use tokio_util::sync::CancellationToken;

use self::rule::Rule;
use self::transport::Transport;
use crate::http_pools::{self, Share};
use crate::httpserver::DEFAULT_BODY_LIMIT;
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

struct HttpClient;

#[async_trait::async_trait]
impl Provider for HttpClient {
    async fn bind(&self, link: &Link, _: Arc<dyn LinkedActor>) -> Result<Arc<dyn Binding>, LinkError> {
        values::warn_of_unknown(link, BUILTIN.values);
        let rule =
            link.value("ALLOWED_HOSTS").map_or(Ok(Rule::any()), |hosts| Rule::parse(&values::list(hosts)));
        let rule = rule.map_err(|number| {
            LinkError::invalid(
                "ALLOWED_HOSTS",
                format!("item {number} is not a name, *.name, an address or *, with or without :port"),
            )
        })?;
        let limit = link
            .value("MAX_CONTENT_LEN")
            .map_or(Ok(DEFAULT_BODY_LIMIT), |size| values::size("MAX_CONTENT_LEN", size))?;
        let timeout = values::parsed::<std::num::NonZeroU32>(link, "TIMEOUT_MS", "a number of milliseconds")?;
        let timeout = timeout.map(|timeout| Duration::from_millis(timeout.get().into()));
        let authorities = match link.value("CA_FILE") {
            Some(value) => Some(authorities(&values::pem("CA_FILE", value).await?)?),
            None => None,
        };
        Ok(Arc::new(Client {
            transport: Transport::new(rule, authorities).await?,
            limit: limit.min(limits::BODY.get()),
            responses: http_pools::RESPONSES.share("link"),
            timeout,
            closed: CancellationToken::new(),
        }))
    }
}

fn authorities(pem: &str) -> Result<RootCertStore, LinkError> {
    let mut store = RootCertStore::empty();
    for certificate in values::certificates("CA_FILE", pem)? {
        store.add(certificate).map_err(|error| LinkError::invalid("CA_FILE", error))?;
    }
    Ok(store)
}

struct Client {
    transport: Transport,
    /// The most bytes of a response that is not streamed.
    limit: usize,
    /// Where such a response counts while it arrives.
    responses: Arc<Share>,
    timeout: Option<Duration>,
    closed: CancellationToken,
}

#[async_trait::async_trait]
impl Binding for Client {
    fn status(&self) -> Result<String, String> {
        Ok(if self.transport.rule.is_restricted() {
            "requests to its ALLOWED_HOSTS"
        } else {
            "requests to any host"
        }
        .to_owned())
    }

    async fn close(&self) {
        self.closed.cancel();
    }

    async fn call(&self, mut call: Call) -> CallResult {
        if let Some(streams) = call.streams.take().filter(|_| call.operation == OUTGOING) {
            return self.stream(&call, streams).await.map(|()| Default::default());
        }
        operations! { call, Msgpack; REQUEST => |request| self.send(request, &call).await? }
    }
}
