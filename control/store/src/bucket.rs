//! A JetStream key-value bucket.

use std::error::Error;
use std::time::Duration;

use async_nats::HeaderMap;
use async_nats::jetstream::consumer::DeliverPolicy;
use async_nats::jetstream::kv;
use bytes::Bytes;
use espalier_protocol::is_bucket_key;
use serde_json::json;

use crate::jetstream::TIMEOUT;
use crate::{Entry, JetStream, Scan, StoreError};

/// One value per key, each with the revision that wrote it.
#[derive(Clone)]
pub struct Bucket {
    pub(crate) jetstream: JetStream,
    pub(crate) store: kv::Store,
}

impl Bucket {
    /// The bucket as it is, or a new one in files whose entries last for `max_age` (zero: for ever).
    pub async fn open(jetstream: &JetStream, name: &str, max_age: Duration) -> Result<Self, StoreError> {
        jetstream.check_connection(name)?;
        let context = &jetstream.context;
        let config = kv::Config {
            bucket: name.to_owned(),
            history: 1,
            max_age,
            num_replicas: jetstream.replicas,
            max_bytes: jetstream.max_bytes(),
            ..kv::Config::default()
        };
        let store = match context.get_key_value(name).await {
            Ok(store) => store,
            Err(_) => match context.create_key_value(config).await {
                Ok(store) => store,
                // Another host may have made it in the meantime.
                Err(error) => {
                    context.get_key_value(name).await.map_err(|_| StoreError::of_client(name, &error))?
                }
            },
        };
        Ok(Self { jetstream: jetstream.clone(), store })
    }

    /// The bucket, which must exist.
    pub async fn find(jetstream: &JetStream, name: &str) -> Result<Self, StoreError> {
        jetstream.check_connection(name)?;
        let store = jetstream.context.get_key_value(name).await;
        Ok(Self {
            jetstream: jetstream.clone(),
            store: store.map_err(|error| StoreError::of_client(name, &error))?,
        })
    }

    /// What JetStream calls it.
    pub fn name(&self) -> &str {
        &self.store.name
    }

    /// How many servers kept it when it was opened.
    pub fn replicas(&self) -> usize {
        self.store.stream.cached_info().config.num_replicas
    }

    /// The same bucket, made again if it has been lost.
    pub async fn reopen(&self) -> Result<Self, StoreError> {
        Self::open(&self.jetstream, &self.store.name, self.store.stream.cached_info().config.max_age).await
    }

    fn failed(&self, error: impl Error + 'static) -> StoreError {
        StoreError::of_client(&self.store.name, &error)
    }

    /// The value of `key`, and the revision to pass to [`Self::swap`].
    pub async fn get(&self, key: &str) -> Result<(Option<Bytes>, u64), StoreError> {
        if self.replicas() <= 1 {
            return self.get_nearest(key).await;
        }
        let request = json!({ "last_by_subj": format!("{}{key}", self.store.prefix) });
        let reply = self.jetstream.ask(&self.store.stream_name, "STREAM.MSG.GET", &request).await?;
        let entry = Entry::from_leader(&self.store.stream_name, &reply)?;
        Ok(entry.map_or((None, 0), |entry| ((!entry.is_removal).then_some(entry.payload), entry.sequence)))
    }

    /// The same for a key that is written only once. Its value may be larger than a leader's reply can be.
    pub async fn get_unchanging(&self, key: &str) -> Result<(Option<Bytes>, u64), StoreError> {
        match self.get_nearest(key).await? {
            (None, _) => self.get(key).await,
            found => Ok(found),
        }
    }

    /// Any replica may answer, also one that is behind.
    async fn get_nearest(&self, key: &str) -> Result<(Option<Bytes>, u64), StoreError> {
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
        self.write(|| async { self.store.put(key, value.clone()).await.map_err(|error| self.failed(error)) })
            .await
    }

    /// Buckets hold the lattice's own records, so if JetStream is full, a write is tried again in the room that is kept for those.
    async fn write<F: Future<Output = Result<u64, StoreError>>>(
        &self,
        attempt: impl Fn() -> F,
    ) -> Result<u64, StoreError> {
        let outcome = attempt().await;
        let Some(release) = outcome.as_ref().err().and_then(|error| self.jetstream.release_after(error))
        else {
            return outcome;
        };
        release.await;
        attempt().await
    }

    /// Its entries, the one that was written longest ago first.
    pub async fn scan(&self) -> Result<Scan, StoreError> {
        Scan::open(
            &self.jetstream,
            &self.store.stream_name,
            format!("{}>", self.store.prefix),
            DeliverPolicy::All,
        )
        .await
    }

    /// Writes only if `key` is still at `revision`. Gives the new revision, or `None` if it was not.
    pub async fn swap(&self, key: &str, value: Bytes, revision: u64) -> Result<Option<u64>, StoreError> {
        self.check_connection()?;
        // What is changed by compare-and-set is read from the leader first.
        let size = value.len();
        let limit = self.jetstream.max_entry();
        if size > limit && self.replicas() > 1 && revision > 0 {
            let cause = format!(
                "an entry of {size} bytes is over the limit of {limit}; raise max_payload on the NATS servers"
            );
            return Err(StoreError::new(&self.store.name, cause));
        }
        let update = || async {
            self.store.update(key, value.clone(), revision).await.map_err(|error| self.failed(error))
        };
        match self.write(update).await {
            Err(error) if error.is_conflict() => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Gives the revision of the removal.
    pub async fn delete(&self, key: &str) -> Result<u64, StoreError> {
        self.mark(key, &[("KV-Operation", "DEL")]).await
    }

    /// Like [`Self::delete`], and no earlier value of `key` is kept, whatever the bucket's history.
    pub async fn purge(&self, key: &str) -> Result<u64, StoreError> {
        self.mark(key, &[("KV-Operation", "PURGE"), ("Nats-Rollup", "sub")]).await
    }

    /// The client library's own removals do not give their revision, and a read afterwards may see a later write.
    async fn mark(&self, key: &str, fields: &[(&'static str, &str)]) -> Result<u64, StoreError> {
        self.check_connection()?;
        if !is_bucket_key(key) {
            return Err(StoreError::new(&self.store.name, format!("{key:?} cannot be a key")));
        }
        let mut headers = HeaderMap::new();
        fields.iter().for_each(|(name, value)| headers.insert(*name, *value));
        let mut subject = format!("{}{key}", self.store.put_prefix.as_ref().unwrap_or(&self.store.prefix));
        if self.store.use_jetstream_prefix {
            subject = format!("{}.{subject}", self.jetstream.api);
        }
        self.write(|| async {
            let sent = self
                .jetstream
                .context
                .publish_with_headers(subject.clone(), headers.clone(), Bytes::new())
                .await;
            let ack = sent.map_err(|error| self.failed(error))?.await;
            Ok(ack.map_err(|error| self.failed(error))?.sequence)
        })
        .await
    }

    /// That of its latest write.
    pub async fn revision(&self) -> Result<u64, StoreError> {
        self.check_connection()?;
        Ok(self.store.stream.get_info().await.map_err(|error| self.failed(error))?.state.last_sequence)
    }

    fn check_connection(&self) -> Result<(), StoreError> {
        self.jetstream.check_connection(&self.store.name)
    }
}
