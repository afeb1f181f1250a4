//! Follows a bucket for ever. After any gap it lists the bucket again and reports the difference,
//! so what its user holds always converges on what the bucket holds.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use async_nats::jetstream::consumer::DeliverPolicy;
use bytes::Bytes;
use tokio::sync::watch;

use crate::{Bucket, Entry, Scan, StoreError};

const RETRY: Duration = Duration::from_millis(500);
/// Tools keep the marks of removed keys for this long when they compact a bucket. A key that has gone without one in
/// a shorter time was lost, and not removed.
const MARKS_KEPT: Duration = Duration::from_secs(30 * 60);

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
    /// That of the latest batch.
    revision: u64,
    /// When it was last known to be in step.
    heard: Instant,
    feed: Option<Scan>,
    reconnects: watch::Receiver<()>,
}

impl Watcher {
    /// Gives what the bucket holds now, and the watcher for what follows.
    pub async fn start(bucket: Bucket) -> Result<(Batch, Self), StoreError> {
        let reconnects = bucket.jetstream.connection.reconnects();
        let mut watcher = Self {
            bucket,
            known: HashMap::new(),
            revision: 0,
            heard: Instant::now(),
            feed: None,
            reconnects,
        };
        Ok((watcher.list(watcher.bucket.clone(), false).await?, watcher))
    }

    /// Waits for changes, through any outage.
    pub async fn next(&mut self) -> Batch {
        while let Some(feed) = &mut self.feed {
            tokio::select! {
                next = feed.follow() => match next {
                    Ok(Some(entry)) => return self.remember(entry.sequence, vec![Change::new(&self.bucket, entry)]),
                    Ok(None) => self.heard = Instant::now(),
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
        let is_another = (created(&bucket) - created(&self.bucket)).whole_milliseconds().abs() > 100;
        let has_gone_back = bucket.store.stream.cached_info().state.last_sequence < self.revision;
        self.list(bucket, is_another || has_gone_back || self.heard.elapsed() < MARKS_KEPT).await
    }

    /// If it `restores`, keys that have gone without a mark are written back, and the listing fails so as to be made again.
    async fn list(&mut self, bucket: Bucket, restores: bool) -> Result<Batch, StoreError> {
        let stream = &bucket.store.stream_name;
        let keys = format!("{}>", bucket.store.prefix);
        let mut feed = Scan::open(&bucket.jetstream, stream, keys, DeliverPolicy::LastPerSubject).await?;
        let mut listing = Vec::new();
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
        let lost: Vec<_> = changes.iter().filter(|change| restores && change.revision == 0).collect();
        if !lost.is_empty() {
            return Err(self
                .write_back(&bucket, &lost)
                .await
                .err()
                .unwrap_or(StoreError::new(stream, "its listing lacked entries")));
        }
        // The listing may be that of a replica that is behind.
        let goes_back = |change: &&Change| {
            change.revision < self.known.get(&change.key).map_or(self.revision, |(known, _)| *known)
        };
        for change in changes.iter().filter(goes_back).filter(|_| bucket.replicas() > 1) {
            if bucket.get(&change.key).await?.1 != change.revision {
                return Err(StoreError::new(stream, "a listing is behind its leader"));
            }
        }
        changes.sort_by_key(|change| change.revision);
        self.bucket = bucket;
        self.feed = Some(feed);
        Ok(self.remember(revision, changes))
    }

    /// A server that has lost its data must not take every link of a running lattice with it.
    async fn write_back(&self, bucket: &Bucket, lost: &[&Change]) -> Result<(), StoreError> {
        let mut written = 0;
        for (key, (_, value)) in lost.iter().filter_map(|change| self.known.get_key_value(&change.key)) {
            written += usize::from(bucket.swap(key, value.clone(), 0).await?.is_some());
        }
        if written > 0 {
            tracing::warn!("the bucket {} has lost data; wrote back {written} entries", bucket.store.name);
        }
        Ok(())
    }

    fn remember(&mut self, revision: u64, changes: Vec<Change>) -> Batch {
        for Change { key, revision, value } in &changes {
            match value {
                // The copy lets go of the connection's read buffer.
                Some(value) => self.known.insert(key.clone(), (*revision, Bytes::copy_from_slice(value))),
                None => self.known.remove(key),
            };
        }
        self.revision = revision;
        self.heard = Instant::now();
        Batch { changes, revision }
    }
}
