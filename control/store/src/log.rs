//! A stream in which each subject is a run of entries, added to by compare-and-set.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use async_nats::jetstream::consumer::DeliverPolicy;
use async_nats::{HeaderMap, Message, StatusCode};
use bytes::Bytes;
use espalier_client::RequestError;
use espalier_concurrency::Backoff;
use serde_json::{Value, json};

use crate::error::{NO_STREAM, stored, succeeded};
use crate::jetstream::TIMEOUT;
use crate::lineage::{self, Lineage};
use crate::scan::header;
use crate::{Entry, JetStream, Position, Scan, StoreError};

/// How often a write is sent while nothing shows what it conflicts with, which takes at least two seconds.
const MAX_SENDS: usize = 11;
const BACKOFF: Backoff = Backoff::new(2, 2048);

/// How an entry is written.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Write {
    /// Where the subject must stand.
    pub after: Option<Position>,
    /// Whether the subject's earlier entries go.
    pub replaces: bool,
    /// When the server may remove the entry. Servers before 2.11 never do.
    pub lifetime: Option<Duration>,
    /// Whether it may use the room that is kept for the lattice's own records, as it takes none for long.
    pub uses_reserve: bool,
}

impl Write {
    /// Adds to a subject, whatever it holds.
    pub const APPEND: Self = Self { after: None, replaces: false, lifetime: None, uses_reserve: false };
    /// Becomes all that a subject holds.
    pub const REPLACE: Self = Self { replaces: true, ..Self::APPEND };

    /// The same, but also while JetStream has room only for the lattice's own records.
    pub const fn using_reserve(self) -> Self {
        Self { uses_reserve: true, ..self }
    }

    /// The same, but only if the subject is still at `position`.
    pub fn after(self, position: impl Into<Position>) -> Self {
        Self { after: Some(position.into()), ..self }
    }
}

/// A stream in files. The subjects that its methods take are relative to its own prefix.
pub struct Log {
    jetstream: JetStream,
    name: String,
    prefix: String,
    has_lifetimes: AtomicBool,
    /// If so, only its leader is sure to have every write.
    has_replicas: AtomicBool,
}

impl Log {
    /// The stream `name` as it is, or a new one for every subject under `prefix`.
    pub async fn open(jetstream: JetStream, name: String, prefix: String) -> Result<Self, StoreError> {
        let log = Self { jetstream, name, prefix, has_lifetimes: false.into(), has_replicas: false.into() };
        log.ensure().await.map(|()| log)
    }

    /// Fails if its connection is down at this moment.
    pub fn check_connection(&self) -> Result<(), StoreError> {
        self.jetstream.check_connection(&self.name)
    }

    /// The largest payload of an entry.
    pub fn max_payload(&self) -> usize {
        self.jetstream.max_entry()
    }

    /// The last entry of `subject`.
    pub async fn last(&self, subject: &str) -> Result<Option<Entry>, StoreError> {
        self.get(json!({ "last_by_subj": self.whole(subject) })).await
    }

    /// The first entry of `subject` after `sequence`.
    pub async fn following(&self, subject: &str, sequence: u64) -> Result<Option<Entry>, StoreError> {
        self.get(json!({ "next_by_subj": self.whole(subject), "seq": sequence + 1 })).await
    }

    /// Every entry after `sequence` whose subject matches `filter`.
    pub async fn scan(&self, filter: &str, sequence: u64) -> Result<Scan, StoreError> {
        let from = DeliverPolicy::ByStartSequence { start_sequence: sequence + 1 };
        match Scan::open(&self.jetstream, &self.name, self.whole(filter), from).await {
            Ok(scan) => Ok(scan),
            Err(_) => {
                self.ensure().await?;
                Scan::open(&self.jetstream, &self.name, self.whole(filter), from).await
            }
        }
    }

    /// Gives the new entry's sequence, or `None` if the subject was not where `write` expects it.
    /// If the entry has already been replaced, the sequence may be an earlier one. After an error, the entry may or may not be there.
    pub async fn write(
        &self,
        subject: &str,
        payload: Bytes,
        write: Write,
    ) -> Result<Option<u64>, StoreError> {
        if !write.uses_reserve {
            self.jetstream.admit(&self.name).await?;
        }
        let mut headers = HeaderMap::new();
        headers.insert("Nats-Expected-Stream", self.name.as_str());
        if let Some(Position { sequence, .. }) = write.after {
            headers.insert("Nats-Expected-Last-Subject-Sequence", sequence.to_string());
        }
        if write.replaces {
            headers.insert("Nats-Rollup", "sub");
        }
        if let Some(lifetime) = write.lifetime.filter(|_| self.has_lifetimes.load(Relaxed)) {
            headers.insert("Nats-TTL", (lifetime.as_secs() + 1).to_string());
        }
        let Some(after) = write.after.filter(|_| self.has_replicas.load(Relaxed)) else {
            return self.publish(subject, headers, payload).await;
        };
        let id = rand::random_range(1..=u64::MAX);
        let replaced = if write.replaces { after.lineage } else { Lineage::default() };
        headers.insert(lineage::HEADER, replaced.followed_by(id));
        for pause in BACKOFF.delays().take(MAX_SENDS) {
            if let Some(sequence) = self.publish(subject, headers.clone(), payload.clone()).await? {
                return Ok(Some(sequence));
            }
            if let Some(next) = self.following(subject, after.sequence).await? {
                return Ok(next
                    .lineage
                    .age_of(id)
                    .map(|age| if age == 0 { next.sequence } else { after.sequence }));
            }
            if after.sequence > 0 && self.last(subject).await?.is_none() {
                return Ok(None);
            }
            // A write is on its way, which may be this one. Only one can follow `after`, so it is safe to send again.
            tokio::time::sleep(pause).await;
        }
        Err(self.failed("its servers do not agree on the last write"))
    }

    async fn publish(
        &self,
        subject: &str,
        headers: HeaderMap,
        payload: Bytes,
    ) -> Result<Option<u64>, StoreError> {
        stored(&self.name, &self.send(self.whole(subject), headers, payload).await?.payload)
            .inspect_err(|error| drop(self.jetstream.release_after(error)))
    }

    /// Removes the entries that match `filter`: all, or those up to and with the sequence `through`.
    pub async fn purge(&self, filter: &str, through: Option<u64>) -> Result<(), StoreError> {
        let request =
            json!({ "filter": self.whole(filter), "seq": through.map_or(0, |sequence| sequence + 1) });
        self.succeeded(self.api("STREAM.PURGE", request).await?).map(drop)
    }

    /// Removes one entry, which must be there.
    pub async fn erase(&self, sequence: u64) -> Result<(), StoreError> {
        self.succeeded(self.api("STREAM.MSG.DELETE", json!({ "seq": sequence, "no_erase": true })).await?)
            .map(drop)
    }

    async fn get(&self, request: Value) -> Result<Option<Entry>, StoreError> {
        if self.has_replicas.load(Relaxed) {
            let mut reply = self.api("STREAM.MSG.GET", request.clone()).await?;
            if reply["error"]["err_code"] == NO_STREAM {
                self.ensure().await?;
                reply = self.api("STREAM.MSG.GET", request).await?;
            }
            return Entry::from_leader(&self.name, &reply);
        }
        let subject = format!("{}.DIRECT.GET.{}", self.jetstream.api, self.name);
        let message = self.send(subject, HeaderMap::new(), request.to_string().into()).await?;
        let sequence = header(&message, "Nats-Sequence").and_then(|sequence| sequence.parse().ok());
        match (message.status, sequence, header(&message, "Nats-Subject")) {
            (Some(StatusCode::NOT_FOUND), ..) => Ok(None),
            (None, Some(sequence), Some(subject)) => Ok(Some(Entry {
                subject: subject.to_owned(),
                sequence,
                payload: message.payload.clone(),
                is_removal: false,
                time: None,
                headers: None,
                lineage: Lineage::default(),
            })),
            _ => Err(self.failed(message.description.as_deref().unwrap_or("a read was not understood"))),
        }
    }

    /// Sends to the stream, and makes it again if the server has lost it.
    async fn send(&self, subject: String, headers: HeaderMap, payload: Bytes) -> Result<Message, StoreError> {
        let connection = &self.jetstream.connection;
        let attempt = || {
            connection.exchange(subject.clone(), headers.clone(), payload.clone(), Instant::now() + TIMEOUT)
        };
        let outcome = match attempt().await {
            // Nobody took it, so it is safe to send again.
            Err(RequestError::NoResponders) => {
                self.ensure().await?;
                attempt().await
            }
            // A subscriber to every subject makes a lost stream look like a slow one.
            Err(RequestError::TimedOut) => {
                let _ = tokio::time::timeout(TIMEOUT / 10, self.ensure()).await;
                Err(RequestError::TimedOut)
            }
            outcome => outcome,
        };
        outcome.map_err(|error| self.failed(&error.to_string()))
    }

    async fn ensure(&self) -> Result<(), StoreError> {
        let config = json!({
            "name": self.name, "subjects": [self.whole(">")], "storage": "file", "discard": "new",
            "allow_rollup_hdrs": true, "allow_direct": true, "allow_msg_ttl": true,
            "num_replicas": self.jetstream.replicas, "max_bytes": self.jetstream.max_bytes(),
        });
        let mut info = self.api("STREAM.INFO", json!({})).await?;
        if info.get("error").is_some() {
            info = self.api("STREAM.CREATE", config).await?;
        }
        let mut config = self.succeeded(info)?["config"].take();
        // Only servers from 2.11 on have this setting, and it is off in a stream that an earlier one made.
        if config["allow_msg_ttl"] == false {
            let mut wanted = config.clone();
            wanted["allow_msg_ttl"] = true.into();
            match self.api("STREAM.UPDATE", wanted).await.and_then(|reply| self.succeeded(reply)) {
                Ok(mut updated) => config = updated["config"].take(),
                Err(error) => {
                    tracing::warn!("expired keys will keep their room until they are next used: {error}")
                }
            }
        }
        if config["allow_rollup_hdrs"] != true || config["allow_direct"] != true {
            return Err(self.failed("the stream must allow roll-ups and direct gets"));
        }
        self.has_lifetimes.store(config["allow_msg_ttl"] == true, Relaxed);
        self.has_replicas.store(config["num_replicas"].as_u64() > Some(1), Relaxed);
        Ok(())
    }

    async fn api(&self, verb: &str, request: Value) -> Result<Value, StoreError> {
        self.jetstream.ask(&self.name, verb, &request).await
    }

    fn succeeded(&self, reply: Value) -> Result<Value, StoreError> {
        succeeded(&self.name, reply)
    }

    fn whole(&self, subject: &str) -> String {
        format!("{}.{subject}", self.prefix)
    }

    fn failed(&self, cause: &str) -> StoreError {
        StoreError::new(&self.name, cause)
    }
}
