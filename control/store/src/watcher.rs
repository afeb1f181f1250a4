//! Follows a bucket for ever. After any gap it lists the bucket again and reports the difference,
//! so what its user holds always converges on what the bucket holds.

use std::collections::HashMap;
use std::time::Duration;

use async_nats::jetstream::consumer::DeliverPolicy;
use bytes::Bytes;
use tokio::sync::watch;

use crate::{Bucket, Entry, Scan, StoreError};

const RETRY: Duration = Duration::from_millis(500);

/// What happened to one key.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Change {
    /// The key.
    pub key: String,
    /// Zero for a key that vanished without a trace.
    pub revision: u64,
    /// `None` if the key was removed.
    pub value: Option<Bytes>,
}

impl Change {
    fn new(bucket: &Bucket, entry: Entry) -> Self {
        let key = entry.subject.strip_prefix(&bucket.store.prefix).unwrap_or_default().to_owned();
        Self { key, revision: entry.sequence, value: (!entry.is_removal).then_some(entry.payload) }
    }
}

/// Changes to apply together.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Batch {
    /// In the order that they were made.
    pub changes: Vec<Change>,
    /// The bucket's revision once they are applied.
    pub revision: u64,
}

/// Reports each change to a bucket.
pub struct Watcher {
    bucket: Bucket,
    /// The revision and value of every key that has been reported and not removed.
    known: HashMap<String, (u64, Bytes)>,
    feed: Option<Scan>,
    reconnects: watch::Receiver<()>,
}

impl Watcher {
    /// Gives what the bucket holds now, and the watcher for what follows.
    pub async fn start(bucket: Bucket) -> Result<(Batch, Self), StoreError> {
        let reconnects = bucket.jetstream.connection.reconnects();
        let mut watcher = Self { bucket, known: HashMap::new(), feed: None, reconnects };
        Ok((watcher.list(watcher.bucket.clone()).await?, watcher))
    }

    /// Waits for changes, through any outage.
    pub async fn next(&mut self) -> Batch {
        while let Some(feed) = &mut self.feed {
            tokio::select! {
                next = feed.follow() => match next {
                    Ok(Some(entry)) => return self.remember(entry.sequence, vec![Change::new(&self.bucket, entry)]),
                    Ok(None) => {}
                    Err(error) => {
                        tracing::warn!("{error}; going on with what this host last saw");
                        self.feed = None;
                    }
                },
                Ok(()) = self.reconnects.changed() => self.feed = None,
            }
        }
        loop {
            self.reconnects.mark_unchanged();
            match self.recover().await {
                Ok(batch) => {
                    tracing::info!("in step with the bucket {} again", self.bucket.store.name);
                    return batch;
                }
                Err(error) => tracing::debug!("{error}"),
            }
            let _ = tokio::time::timeout(RETRY, self.reconnects.changed()).await;
        }
    }

    async fn recover(&mut self) -> Result<Batch, StoreError> {
        let bucket = self.bucket.reopen().await?;
        // A server may report one creation time in two ways that differ by microseconds.
        let created = |bucket: &Bucket| bucket.store.stream.cached_info().created;
        if (created(&bucket) - created(&self.bucket)).whole_milliseconds().abs() > 100
            && !self.known.is_empty()
        {
            // A server that lost its disk must not take every link of a running lattice with it.
            tracing::warn!(
                "the bucket {} was lost; writing back its {} entries",
                bucket.store.name,
                self.known.len()
            );
            for (key, (_, value)) in &self.known {
                bucket.swap(key, value.clone(), 0).await?;
            }
        }
        self.list(bucket).await
    }

    async fn list(&mut self, bucket: Bucket) -> Result<Batch, StoreError> {
        let (stream, keys) = (&bucket.store.stream_name, format!("{}>", bucket.store.prefix));
        let (mut feed, mut listing) =
            (Scan::open(&bucket.jetstream, stream, keys, DeliverPolicy::LastPerSubject).await?, Vec::new());
        while let Some(entry) = feed.next().await? {
            listing.push(Change::new(&bucket, entry));
        }
        let before = bucket.store.stream.cached_info().state.last_sequence;
        let revision = listing.iter().map(|change| change.revision).fold(before, u64::max);
        let latest: HashMap<String, Change> =
            listing.into_iter().map(|change| (change.key.clone(), change)).collect();
        let vanished = self.known.keys().filter(|key| !latest.contains_key(*key));
        let mut changes: Vec<Change> =
            vanished.map(|key| Change { key: key.clone(), revision: 0, value: None }).collect();
        changes.extend(latest.into_values().filter(|change| {
            let known = self.known.get(&change.key).map(|(revision, value)| (*revision, value));
            known != change.value.as_ref().map(|value| (change.revision, value))
        }));
        changes.sort_by_key(|change| change.revision);
        (self.bucket, self.feed) = (bucket, Some(feed));
        Ok(self.remember(revision, changes))
    }

    fn remember(&mut self, revision: u64, changes: Vec<Change>) -> Batch {
        for Change { key, revision, value } in &changes {
            match value {
                // The copy lets go of the connection's read buffer.
                Some(value) => self.known.insert(key.clone(), (*revision, Bytes::copy_from_slice(value))),
                None => self.known.remove(key),
            };
        }
        Batch { changes, revision }
    }
}
