//! The provider's connection to the host that started it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_claims::{Cluster, KeyKind};
use espalier_client::{Bodies, Caller, ConnectError, Connection, Envelopes, NatsOptions};
use espalier_protocol::provider::HostData;
use espalier_protocol::{Call, CallError, DEFAULT_CONTROL_PREFIX, Entity, Link, Subjects};

/// Why a provider cannot serve.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No host has started it.
    #[error(
        "this is a provider, which a host starts: pack it with `wash par create`, and use `wash start provider`"
    )]
    NoHost,
    /// It cannot connect.
    #[error(transparent)]
    Connect(#[from] ConnectError),
    /// It cannot listen.
    #[error(transparent)]
    Subscribe(#[from] async_nats::SubscribeError),
}

/// The host, and through it the lattice. Clones share it.
#[derive(Clone)]
pub struct Host {
    pub(crate) data: Arc<HostData>,
    pub(crate) subjects: Subjects,
    pub(crate) connection: Connection,
    pub(crate) envelopes: Envelopes,
    caller: Caller,
}

impl Host {
    /// Reads what the host has written to standard input, and connects.
    pub async fn connect() -> Result<Self, Error> {
        let line = tokio::task::spawn_blocking(|| std::io::stdin().lines().next()?.ok()).await;
        let data = line.ok().flatten().and_then(|line| HostData::from_line(&line)).ok_or(Error::NoHost)?;
        let subjects =
            Subjects::new(&data.lattice_rpc_prefix, DEFAULT_CONTROL_PREFIX).map_err(|_| Error::NoHost)?;
        let key = KeyKind::Cluster.load(&data.invocation_seed).map_err(|_| Error::NoHost)?;

        let mut nats = NatsOptions::default();
        nats.servers.push(data.lattice_rpc_url.parse().map_err(|_| Error::NoHost)?);
        if !data.lattice_rpc_user_seed.is_empty() {
            nats.jwt = Some(data.lattice_rpc_user_jwt.clone());
            nats.seed = Some(data.lattice_rpc_user_seed.clone());
        }
        let connection = Connection::open(&nats, &data.provider_key).await?;
        let cluster = Cluster::new(key, &data.cluster_issuers);
        let bodies = Bodies::new(connection.clone(), &subjects, None);
        let envelopes = Envelopes::new(Arc::new(cluster), &data.host_id, bodies);
        let caller = Caller::new(connection.clone(), subjects.clone(), envelopes.clone());
        Ok(Self { data: Arc::new(data), subjects, connection, envelopes, caller })
    }

    /// The text that came with the command to start the provider.
    pub fn configuration(&self) -> Option<&str> {
        self.data.config_json.as_deref()
    }

    /// Calls the actor of `link`.
    pub async fn call(&self, link: &Link, operation: &str, body: Bytes) -> Result<Bytes, CallError> {
        let origin = Arc::new(link.provider());
        let target = Arc::new(Entity::actor(&link.actor_id));
        self.caller.call(Call::new(origin, target, operation.to_owned(), body, self.deadline())).await
    }

    pub(crate) fn deadline(&self) -> Instant {
        Instant::now() + Duration::from_millis(self.data.default_rpc_timeout_ms.unwrap_or(2000))
    }
}
