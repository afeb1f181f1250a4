//! The way to one JetStream domain, and the errors of using it.

use std::time::Duration;

use async_nats::jetstream;
use espalier_client::Connection;

/// Shorter than a client's patience, so that it hears the reason.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(3);

/// JetStream did not do what was asked.
#[derive(Debug, Clone, thiserror::Error)]
#[error("cannot use {name} in JetStream: {cause}")]
pub struct StoreError {
    name: String,
    cause: String,
}

impl StoreError {
    pub(crate) fn new(name: &str, cause: impl Into<String>) -> Self {
        Self { name: name.to_owned(), cause: cause.into() }
    }
}

/// One JetStream domain, over one connection.
#[derive(Clone)]
pub struct JetStream {
    pub(crate) connection: Connection,
    pub(crate) context: jetstream::Context,
    /// Where the subjects of its API start.
    pub(crate) api: String,
    /// How many servers keep what it makes.
    pub(crate) replicas: usize,
}

impl JetStream {
    /// Without a `domain`, it is the server's own.
    pub fn new(connection: Connection, domain: Option<&str>) -> Self {
        let api = domain.map_or_else(|| "$JS.API".to_owned(), |domain| format!("$JS.{domain}.API"));
        let mut context = jetstream::with_prefix(connection.nats().clone(), &api);
        context.set_timeout(TIMEOUT);
        Self { connection, context, api, replicas: 1 }
    }

    /// The same, where each bucket or stream that it makes is kept by `replicas` servers.
    pub fn with_replicas(self, replicas: usize) -> Self {
        Self { replicas, ..self }
    }

    /// Fails unless the domain answers.
    pub async fn ping(&self) -> Result<(), StoreError> {
        self.context
            .query_account()
            .await
            .map(drop)
            .map_err(|error| StoreError::new("anything", error.to_string()))
    }

    pub(crate) fn check_connection(&self, name: &str) -> Result<(), StoreError> {
        if self.connection.is_up() {
            Ok(())
        } else {
            Err(StoreError::new(name, "the connection to NATS is down"))
        }
    }
}
