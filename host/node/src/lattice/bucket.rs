//! A JetStream key-value bucket, and the errors of using one.

use std::error::Error;
use std::time::Duration;

use async_nats::jetstream::{self, kv};
use bytes::Bytes;
use espalier_client::Connection;
use espalier_protocol::text::with_causes;

/// Shorter than a client's patience, so that it hears the reason.
const TIMEOUT: Duration = Duration::from_secs(3);

/// JetStream did not do what was asked.
#[derive(Debug, Clone, thiserror::Error)]
#[error("cannot use the JetStream bucket {bucket}: {cause}")]
pub(crate) struct StoreError {
    bucket: String,
    cause: String,
}

impl StoreError {
    pub fn new(bucket: &str, cause: impl Into<String>) -> Self {
        Self { bucket: bucket.to_owned(), cause: cause.into() }
    }
}

pub(super) fn context(connection: &Connection, domain: Option<&str>) -> jetstream::Context {
    let nats = connection.nats().clone();
    let mut context = match domain {
        Some(domain) => jetstream::with_domain(nats, domain),
        None => jetstream::new(nats),
    };
    context.set_timeout(TIMEOUT);
    context
}

#[derive(Clone)]
pub(super) struct Bucket {
    pub connection: Connection,
    pub context: jetstream::Context,
    pub store: kv::Store,
}

impl Bucket {
    /// The bucket as it is, or a new one in files whose entries last for `max_age` (zero: for ever).
    pub async fn open(
        connection: Connection,
        context: jetstream::Context,
        name: &str,
        max_age: Duration,
    ) -> Result<Self, StoreError> {
        let config = kv::Config { bucket: name.to_owned(), history: 1, max_age, ..kv::Config::default() };
        let store = match context.get_key_value(name).await {
            Ok(store) => store,
            Err(_) => match context.create_key_value(config).await {
                Ok(store) => store,
                // Another host may have made it in the meantime.
                Err(error) => context
                    .get_key_value(name)
                    .await
                    .map_err(|_| StoreError::new(name, with_causes(&error)))?,
            },
        };
        Ok(Self { connection, context, store })
    }

    /// The same bucket, made again if it has been lost.
    pub async fn reopen(&self) -> Result<Self, StoreError> {
        self.check_connection()?;
        let max_age = self.store.stream.cached_info().config.max_age;
        Self::open(self.connection.clone(), self.context.clone(), &self.store.name, max_age).await
    }

    pub fn failed(&self, error: impl Error + 'static) -> StoreError {
        StoreError::new(&self.store.name, with_causes(&error))
    }

    /// The value of `key`, and the revision to pass to [`Self::swap`].
    pub async fn get(&self, key: &str) -> Result<(Option<Bytes>, u64), StoreError> {
        self.check_connection()?;
        let entry =
            tokio::time::timeout(TIMEOUT, self.store.entry(key)).await.map_err(|error| self.failed(error))?;
        Ok(match entry.map_err(|error| self.failed(error))? {
            Some(entry) => ((entry.operation == kv::Operation::Put).then_some(entry.value), entry.revision),
            None => (None, 0),
        })
    }

    /// Gives the new revision.
    pub async fn put(&self, key: &str, value: Bytes) -> Result<u64, StoreError> {
        self.check_connection()?;
        self.store.put(key, value).await.map_err(|error| self.failed(error))
    }

    /// Writes only if `key` is still at `revision`. Gives the new revision, or `None` if it was not.
    pub async fn swap(&self, key: &str, value: Bytes, revision: u64) -> Result<Option<u64>, StoreError> {
        self.check_connection()?;
        match self.store.update(key, value, revision).await {
            Ok(revision) => Ok(Some(revision)),
            Err(error) if error.kind() == kv::UpdateErrorKind::WrongLastRevision => Ok(None),
            Err(error) => Err(self.failed(error)),
        }
    }

    /// Gives a revision from which on `key` is gone.
    pub async fn delete(&self, key: &str) -> Result<u64, StoreError> {
        self.check_connection()?;
        self.store.delete(key).await.map_err(|error| self.failed(error))?;
        Ok(self.get(key).await?.1)
    }

    /// A write that waited in the client would be made long after it was reported to have failed.
    fn check_connection(&self) -> Result<(), StoreError> {
        if self.connection.is_up() {
            Ok(())
        } else {
            Err(StoreError::new(&self.store.name, "the connection to NATS is down"))
        }
    }
}
