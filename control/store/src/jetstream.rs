//! The way to one JetStream domain.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::jetstream;
use espalier_client::{Connection, RequestError};
use serde_json::Value;

use crate::StoreError;
use crate::error::{DENIED, succeeded};
use crate::reserve::Reserve;

/// Shorter than a client's patience, so that it hears the reason.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(3);
/// Room in a message for the headers of a write, and for those that a read adds.
const HEADERS: usize = 2048;

/// One JetStream domain, over one connection.
#[derive(Clone)]
pub struct JetStream {
    pub(crate) connection: Connection,
    pub(crate) context: jetstream::Context,
    /// Where the subjects of its API start.
    pub(crate) api: String,
    /// How many servers keep what it makes.
    pub(crate) replicas: usize,
    /// The limit on the size of each stream that it makes.
    max_bytes: Option<u64>,
    pub(crate) reserve: Arc<Reserve>,
}

impl JetStream {
    /// Without a `domain`, it is the server's own.
    pub fn new(connection: Connection, domain: Option<&str>) -> Self {
        let api = domain.map_or_else(|| "$JS.API".to_owned(), |domain| format!("$JS.{domain}.API"));
        let mut context = jetstream::with_prefix(connection.nats().clone(), &api);
        context.set_timeout(TIMEOUT);
        Self { connection, context, api, replicas: 1, max_bytes: None, reserve: Arc::default() }
    }

    /// The same, where each bucket or stream that it makes is kept by `replicas` servers.
    pub fn with_replicas(self, replicas: usize) -> Self {
        Self { replicas, ..self }
    }

    /// The same, where each bucket or stream that it makes holds at most `max_bytes`.
    pub fn with_max_bytes(self, max_bytes: Option<u64>) -> Self {
        Self { max_bytes, ..self }
    }

    /// That limit as the server takes it.
    pub(crate) fn max_bytes(&self) -> i64 {
        self.max_bytes.map_or(-1, |bytes| bytes as i64)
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
        Ok(self.ask_account("INFO", &Value::Null).await?["domain"].as_str().map(str::to_owned))
    }

    /// The reply to a request of the API about `stream`, which may be a refusal.
    pub(crate) async fn ask(&self, stream: &str, verb: &str, request: &Value) -> Result<Value, StoreError> {
        self.request(stream, format!("{}.{verb}.{stream}", self.api), request).await
    }

    /// The same for a request about the whole account.
    pub(crate) async fn ask_account(&self, verb: &str, request: &Value) -> Result<Value, StoreError> {
        succeeded("anything", self.request("anything", format!("{}.{verb}", self.api), request).await?)
    }

    async fn request(&self, stream: &str, subject: String, request: &Value) -> Result<Value, StoreError> {
        // Some requests are refused unless they are empty.
        let body = if request.is_null() { String::new() } else { request.to_string() };
        match self.connection.request(subject, body.into(), Instant::now() + TIMEOUT).await {
            Ok(reply) => serde_json::from_slice(&reply)
                .map_err(|_| StoreError::new(stream, "the server's reply is not JSON")),
            Err(RequestError::NoResponders) => Err(StoreError::new(stream, "no server offers JetStream")),
            Err(error @ RequestError::Denied) => Err(StoreError::refusal(stream, DENIED, &error.to_string())),
            Err(error) => Err(StoreError::new(stream, error.to_string())),
        }
    }

    /// The largest entry that a leader can send back, which it does in base 64.
    pub(crate) fn max_entry(&self) -> usize {
        (self.connection.max_payload() / 4 * 3).saturating_sub(HEADERS)
    }

    pub(crate) fn check_connection(&self, name: &str) -> Result<(), StoreError> {
        if self.connection.is_up() {
            Ok(())
        } else {
            Err(StoreError::new(name, "the connection to NATS is down"))
        }
    }
}
