//! What a provider knows of its host.

use std::sync::Arc;

use espalier_client::{Bodies, Connection, NatsOptions};
use espalier_protocol::Subjects;
use espalier_protocol::limits::Limits;
use espalier_store::{JetStream, Log};
use serde_json::Value;
use tokio::sync::OnceCell;

use crate::pools::Pools;
use crate::{LinkError, values};

/// The host's side of starting a provider.
#[derive(Clone)]
#[non_exhaustive]
pub struct Environment {
    /// The lattice.
    pub subjects: Subjects,
    /// The server that offers JetStream.
    pub control: NatsOptions,
    /// The server that carries calls, and actors' own messages.
    pub rpc: NatsOptions,
    /// The JetStream domain.
    pub js_domain: Option<String>,
    /// How many servers keep the streams that it makes.
    pub js_replicas: usize,
    /// The limit on the size of each of those.
    pub js_max_bytes: Option<u64>,
    /// The text that came with the command to start. It may be secret.
    pub configuration: Option<String>,
    /// Whether the command named a classic image, whose defaults then apply.
    pub is_stand_in: bool,
    /// Further subjects that belong to the lattice, and not to its actors.
    pub reserved_subjects: Vec<String>,
    /// The OTLP endpoint that the host sends its traces to.
    pub traces_url: Option<String>,
    pub(crate) pools: Pools,
}

impl Environment {
    /// A lattice with one server for everything, and no configuration. Its limits are those in `nats`.
    pub fn new(subjects: Subjects, nats: NatsOptions) -> Self {
        Self {
            subjects,
            pools: Pools::new(&nats.limits),
            control: nats.clone(),
            rpc: nats,
            js_domain: None,
            js_replicas: 1,
            js_max_bytes: None,
            configuration: None,
            is_stand_in: false,
            reserved_subjects: Vec::new(),
            traces_url: None,
        }
    }

    /// The host's limits.
    pub fn limits(&self) -> &Arc<Limits> {
        &self.control.limits
    }

    /// The lattice's store of large bodies, over `connection`. All of one host share its limit on held bodies.
    pub fn bodies(&self, connection: Connection) -> Bodies {
        Bodies::new(connection, &self.subjects, self.js_domain.as_deref())
            .with_pool(self.pools.fetched_bodies.clone())
    }

    /// The lattice's JetStream, over a new connection for the data of this `kind`.
    pub async fn connect_jetstream(&self, kind: &str) -> Result<JetStream, LinkError> {
        let connection = Connection::open(&self.control, &format!("espalier {kind}")).await;
        let jetstream =
            JetStream::new(connection.map_err(LinkError::unavailable)?, self.js_domain.as_deref());
        Ok(jetstream.with_replicas(self.js_replicas).with_max_bytes(self.js_max_bytes))
    }

    /// The configuration, which must be a JSON object if there is any.
    pub fn settings(&self) -> Result<Value, String> {
        values::json_object(
            self.configuration.as_deref().filter(|text| !text.trim().is_empty()).unwrap_or("{}"),
        )
    }
}

/// The lattice's stream for one kind of data, opened for the first link that needs it.
///
/// It has a connection of its own, so that bulk data holds up neither commands nor calls.
pub(crate) struct SharedLog {
    pub environment: Environment,
    kind: &'static str,
    log: OnceCell<Arc<Log>>,
}

impl SharedLog {
    pub fn new(environment: Environment, kind: &'static str) -> Self {
        Self { environment, kind, log: OnceCell::new() }
    }

    pub async fn get(&self) -> Result<Arc<Log>, LinkError> {
        let kind = self.kind;
        let lattice = self.environment.subjects.lattice();
        let open = async || {
            let jetstream = self.environment.connect_jetstream(kind).await?;
            let log = Log::open(
                jetstream,
                format!("ESPALIER{kind}_{lattice}"),
                format!("$ESPALIER.{kind}.{lattice}"),
            );
            log.await.map(Arc::new).map_err(LinkError::unavailable)
        };
        self.log.get_or_try_init(open).await.cloned()
    }
}
