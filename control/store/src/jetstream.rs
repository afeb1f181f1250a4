//! The way to one JetStream domain, and the errors of using it.

use std::time::{Duration, Instant};

use async_nats::jetstream;
use espalier_client::{Connection, RequestError};
use serde_json::Value;

/// Shorter than a client's patience, so that it hears the reason.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(3);
/// The server's codes for a subject that is not, or is about not to be, at the expected sequence.
pub(crate) const CONFLICTS: [u64; 2] = [10_071, 10_164];
/// The server's code for a stream that it does not have.
pub(crate) const NO_STREAM: u64 = 10_059;
/// Room in a message for the headers of a write, and for those that a read adds.
const HEADERS: usize = 2048;

/// JetStream did not do what was asked.
#[derive(Debug, Clone, thiserror::Error)]
#[error("cannot use {name} in JetStream: {cause}")]
pub struct StoreError {
    name: String,
    cause: String,
}

impl StoreError {
    /// The stream or bucket `name` cannot be used, because of `cause`.
    pub fn new(name: &str, cause: impl Into<String>) -> Self {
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

    /// The connection that it uses.
    pub fn connection(&self) -> &Connection {
        &self.connection
    }

    /// How many servers keep each bucket or stream that it makes.
    pub fn replicas(&self) -> usize {
        self.replicas
    }

    /// The domain of the JetStream that answers, if one does.
    pub async fn domain(&self) -> Result<Option<String>, StoreError> {
        self.check_connection("anything")?;
        let account = self.context.query_account().await;
        Ok(account.map_err(|error| StoreError::new("anything", error.to_string()))?.domain)
    }

    /// The reply to a request of the API about `stream`, which may be a refusal.
    pub(crate) async fn ask(&self, stream: &str, verb: &str, request: &Value) -> Result<Value, StoreError> {
        let (subject, deadline) = (format!("{}.{verb}.{stream}", self.api), Instant::now() + TIMEOUT);
        match self.connection.request(subject, request.to_string().into(), deadline).await {
            Ok(reply) => serde_json::from_slice(&reply)
                .map_err(|_| StoreError::new(stream, "the server's reply is not JSON")),
            Err(RequestError::NoResponders) => Err(StoreError::new(stream, "no server offers JetStream")),
            Err(error) => Err(StoreError::new(stream, error.to_string())),
        }
    }

    /// The largest entry that a leader can send back, which it does in base 64.
    pub(crate) fn max_entry(&self) -> usize {
        (self.connection.nats().max_payload() / 4 * 3).saturating_sub(HEADERS)
    }

    pub(crate) fn check_connection(&self, name: &str) -> Result<(), StoreError> {
        if self.connection.is_up() {
            Ok(())
        } else {
            Err(StoreError::new(name, "the connection to NATS is down"))
        }
    }
}

/// The sequence in the `ack` of a write to `stream`, or `None` if the write's condition did not hold.
pub(crate) fn stored(stream: &str, ack: &[u8]) -> Result<Option<u64>, StoreError> {
    let ack: Value = serde_json::from_slice(ack).unwrap_or_default();
    match (ack.get("error"), ack["seq"].as_u64()) {
        (Some(error), _) if CONFLICTS.iter().any(|code| error["err_code"] == *code) => Ok(None),
        (None, Some(sequence)) => Ok(Some(sequence)),
        _ => Err(StoreError::new(
            stream,
            ack["error"]["description"].as_str().unwrap_or("a write was not acknowledged"),
        )),
    }
}

/// The `reply` to a request about `stream`, unless it is a refusal.
pub(crate) fn succeeded(stream: &str, reply: Value) -> Result<Value, StoreError> {
    match reply.get("error") {
        Some(error) => {
            Err(StoreError::new(stream, error["description"].as_str().unwrap_or("the server refused")))
        }
        None => Ok(reply),
    }
}
