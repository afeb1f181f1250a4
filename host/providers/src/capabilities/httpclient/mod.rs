//! `builtin://httpclient`: HTTP requests for actors, with a pool of connections per link.

mod connector;
mod destination;
mod guest;
mod headers;
mod rule;
mod streamed;
mod transport;
mod whole;

use std::sync::Arc;
use std::time::Duration;

use espalier_contracts::httpclient::REQUEST;
use espalier_protocol::capability::{Contract, LinkValue, ProviderInfo};
use espalier_protocol::limits::Limits;
use espalier_protocol::stream::OUTGOING;
use espalier_protocol::{Call, CallResult, Link};
use espalier_runtime::operations;
use espalier_runtime::operations::Msgpack;
use tokio_rustls::rustls::RootCertStore;
use tokio_util::sync::CancellationToken;

use self::rule::Rule;
use self::transport::Transport;
use crate::capabilities::httpserver::DEFAULT_BODY_LIMIT;
use crate::pools::Share;
use crate::{Binding, BuiltinProvider, Capability, Environment, LinkError, LinkedActor, Provider, values};

/// The descriptor.
pub const CAPABILITY: Capability = Capability::new(PROVIDERS).with_guest(&guest::GuestSide);

const CONTRACT: Contract =
    Contract { id: espalier_contracts::httpclient::CONTRACT, interfaces: &["wasi:http/outgoing-handler"] };

const PROVIDERS: &[BuiltinProvider] = &[BuiltinProvider {
    info: ProviderInfo::new(
        "builtin://httpclient",
        "VCCVLH4XWGI3SGARFNYKYT2A32SUYA2KVAIV2U2Q34DQA7WWJPFRKIKM",
        CONTRACT,
        "Sends HTTP requests for actors",
    )
    .with_images(&["wasmcloud.azurecr.io/httpclient", "ghcr.io/wasmcloud/http-client"])
    .with_values(VALUES),
    new: |environment| Arc::new(HttpClient(environment)),
}];

const VALUES: &[LinkValue] = &[
    LinkValue::new(
        "ALLOWED_HOSTS",
        "Names, *.name, addresses or *, each with or without :port, joined by commas. The default is *",
    )
    .checked(|text| allowed_hosts(text).map(drop)),
    LinkValue::new("TIMEOUT_MS", "A shorter limit than the call's deadline")
        .checked(|text| values::milliseconds(text).map(drop)),
    LinkValue::new("MAX_CONTENT_LEN", "The largest response body that is not streamed. The default is 32M")
        .checked(|text| values::size(text).map(drop)),
    LinkValue::new("CA_FILE", "The certificates to trust in place of the system's, in PEM or as a path"),
];

fn allowed_hosts(text: &str) -> Result<Rule, String> {
    Rule::parse(&values::list(text)).map_err(|number| {
        format!("item {number} is not a name, *.name, an address or *, with or without :port")
    })
}

struct HttpClient(Environment);

#[async_trait::async_trait]
impl Provider for HttpClient {
    async fn bind(&self, link: &Link, _: Arc<dyn LinkedActor>) -> Result<Arc<dyn Binding>, LinkError> {
        let limits = self.0.limits().clone();
        let rule = values::read(link, "ALLOWED_HOSTS", allowed_hosts)?.unwrap_or_else(Rule::any);
        let limit = values::read(link, "MAX_CONTENT_LEN", values::size)?.unwrap_or(DEFAULT_BODY_LIMIT);
        let timeout = values::read(link, "TIMEOUT_MS", values::milliseconds)?;
        let timeout = timeout.map(|timeout| Duration::from_millis(timeout.get().into()));
        let authorities = match link.value("CA_FILE") {
            Some(value) => Some(authorities(&values::pem("CA_FILE", value, &limits.link_file).await?)?),
            None => None,
        };
        Ok(Arc::new(Client {
            transport: Transport::new(rule, authorities, self.0.pools.connections.share("link")).await?,
            limit: limit.min(limits.body.get()),
            responses: self.0.pools.responses.share("link"),
            limits,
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
    limits: Arc<Limits>,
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
