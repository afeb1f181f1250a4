//! The lattice's own store of modules and archives, each under the digest of its content.

use std::error::Error;

use async_nats::jetstream::object_store::{Config, InfoErrorKind, ObjectMetadata, ObjectStore};
use bytes::Bytes;
use espalier_client::read_object;
use espalier_protocol::Subjects;

use crate::{JetStream, StoreError};

const CHUNK: usize = 256 << 10;

/// A JetStream object store.
#[derive(Clone)]
pub struct Artifacts {
    jetstream: JetStream,
    name: String,
}

impl Artifacts {
    /// Nothing is asked of JetStream yet.
    pub fn new(jetstream: JetStream, subjects: &Subjects) -> Self {
        Self { jetstream, name: subjects.artifact_store() }
    }

    /// Makes the store, unless it exists.
    pub async fn create(&self) -> Result<(), StoreError> {
        if self.open().await.is_ok() {
            return Ok(());
        }
        let config = Config {
            bucket: self.name.clone(),
            num_replicas: self.jetstream.replicas,
            max_bytes: self.jetstream.max_bytes(),
            ..Config::default()
        };
        match self.jetstream.context.create_object_store(config).await {
            Ok(_) => Ok(()),
            // Another host may have made it in the meantime.
            Err(error) => self.open().await.map(drop).map_err(|_| self.failed(&error)),
        }
    }

    /// Whether it holds all of `digest`.
    pub async fn has(&self, digest: &str) -> Result<bool, StoreError> {
        match self.open().await?.info(digest).await {
            Ok(info) => Ok(!info.deleted),
            Err(error) if error.kind() == InfoErrorKind::NotFound => Ok(false),
            Err(error) => Err(self.failed(&error)),
        }
    }

    /// Stores `bytes`, which must have this `digest`, unless they are there already.
    pub async fn put(&self, digest: &str, bytes: &[u8]) -> Result<(), StoreError> {
        if self.has(digest).await? {
            return Ok(());
        }
        self.jetstream.admit(&self.name).await?;
        let chunk_size = Some(CHUNK.min(self.jetstream.connection.max_payload()));
        let object = ObjectMetadata { name: digest.to_owned(), chunk_size, ..ObjectMetadata::default() };
        self.open().await?.put(object, &mut &bytes[..]).await.map(drop).map_err(|error| self.failed(&error))
    }

    /// Up to `limit` bytes of what is stored under `digest`. The caller checks that they have it.
    pub async fn get(&self, digest: &str, limit: u64) -> Result<Option<Bytes>, StoreError> {
        let object = match self.open().await?.info(digest).await {
            Ok(object) if object.deleted => return Ok(None),
            Ok(object) => object,
            Err(error) if error.kind() == InfoErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(self.failed(&error)),
        };
        let JetStream { connection, context, .. } = &self.jetstream;
        let content = read_object(connection, context, &self.name, &object, limit as usize).await;
        content.map(|content| Some(content.into())).map_err(|error| self.failed(&*error))
    }

    /// Frees the room of `digest`.
    pub async fn delete(&self, digest: &str) -> Result<(), StoreError> {
        self.open().await?.delete(digest).await.map_err(|error| self.failed(&error))
    }

    async fn open(&self) -> Result<ObjectStore, StoreError> {
        self.jetstream.check_connection(&self.name)?;
        self.jetstream.context.get_object_store(&self.name).await.map_err(|error| self.failed(&error))
    }

    fn failed(&self, error: &(dyn Error + 'static)) -> StoreError {
        StoreError::of_client(&self.name, error)
    }
}
