//! A stream whose subjects and settings are not ours to choose. Every read is from its leader.

use std::collections::BTreeMap;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use async_nats::HeaderMap;
use async_nats::jetstream::consumer::DeliverPolicy;
use bytes::Bytes;
use espalier_client::RequestError;
use serde_json::{Value, json};

use crate::entry::time;
use crate::error::{NO_STREAM, stored, succeeded};
use crate::jetstream::TIMEOUT;
use crate::{Entry, JetStream, Scan, StoreError};

/// A stream that may or may not exist.
#[derive(Clone)]
pub struct Stream {
    pub(crate) jetstream: JetStream,
    /// Its name.
    pub name: &'static str,
}

/// What a stream holds.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Extent {
    /// When it was made.
    pub created: SystemTime,
    /// The latest sequence that it has given out.
    pub last: u64,
    /// When it did that.
    pub last_time: Option<SystemTime>,
    /// How many entries it has.
    pub count: u64,
    /// Whether the server removes entries once they are old.
    pub expires: bool,
}

impl Stream {
    /// Nothing is asked of JetStream yet.
    pub fn new(jetstream: JetStream, name: &'static str) -> Self {
        Self { jetstream, name }
    }

    /// Its settings. If it is missing, it is made in files with `settings`.
    pub async fn ensure(&self, mut settings: Value) -> Result<Value, StoreError> {
        let mut info = self.ask("STREAM.INFO", json!({})).await?;
        if info["error"]["err_code"] == NO_STREAM {
            settings["name"] = self.name.into();
            settings["storage"] = "file".into();
            settings["num_replicas"] = self.jetstream.replicas.into();
            settings["max_bytes"] = self.jetstream.max_bytes().into();
            info = self.ask("STREAM.CREATE", settings).await?;
        }
        Ok(self.succeeded(info)?["config"].take())
    }

    /// Whether it has been made.
    pub async fn exists(&self) -> Result<bool, StoreError> {
        let info = self.ask("STREAM.INFO", json!({})).await?;
        if info["error"]["err_code"] == NO_STREAM { Ok(false) } else { self.succeeded(info).map(|_| true) }
    }

    /// What it holds now.
    pub async fn extent(&self) -> Result<Extent, StoreError> {
        let info = self.info().await?;
        let state = &info["state"];
        Ok(Extent {
            created: time(&info["created"]).unwrap_or(UNIX_EPOCH),
            last_time: time(&state["last_ts"]),
            last: state["last_seq"].as_u64().unwrap_or_default(),
            count: state["messages"].as_u64().unwrap_or_default(),
            expires: info["config"]["max_age"].as_u64() > Some(0),
        })
    }

    /// The subjects that match `filter`, each with its number of entries. There are at most 100,000 of them.
    pub async fn subjects(&self, filter: &str) -> Result<BTreeMap<String, u64>, StoreError> {
        let mut info = self.info_with(json!({ "subjects_filter": filter })).await?;
        Ok(serde_json::from_value(info["state"]["subjects"].take()).unwrap_or_default())
    }

    /// How many subjects match `filter`.
    pub async fn count_subjects(&self, filter: &str) -> Result<u64, StoreError> {
        let info = self.info_with(json!({ "subjects_filter": filter, "offset": i32::MAX })).await?;
        Ok(info["total"].as_u64().unwrap_or_default())
    }

    pub(crate) async fn info(&self) -> Result<Value, StoreError> {
        self.info_with(json!({})).await
    }

    async fn info_with(&self, request: Value) -> Result<Value, StoreError> {
        let info = self.succeeded(self.ask("STREAM.INFO", request).await?)?;
        if is_leaderless(&info) { Err(self.failed("it has no leader at present")) } else { Ok(info) }
    }

    /// The last entry of `subject`.
    pub async fn last(&self, subject: &str) -> Result<Option<Entry>, StoreError> {
        self.read(json!({ "last_by_subj": subject })).await
    }

    /// The entry at `sequence`.
    pub async fn get(&self, sequence: u64) -> Result<Option<Entry>, StoreError> {
        self.read(json!({ "seq": sequence })).await
    }

    /// The first entry after `sequence` whose subject matches `filter`.
    pub async fn following(&self, filter: &str, sequence: u64) -> Result<Option<Entry>, StoreError> {
        self.read(json!({ "next_by_subj": filter, "seq": sequence + 1 })).await
    }

    /// Every entry whose subject matches `filter`.
    pub async fn scan(&self, filter: &str) -> Result<Scan, StoreError> {
        Scan::open(&self.jetstream, self.name, filter.to_owned(), DeliverPolicy::All).await
    }

    /// The same, for the entries after `sequence`.
    pub async fn scan_after(&self, filter: &str, sequence: u64) -> Result<Scan, StoreError> {
        let from = DeliverPolicy::ByStartSequence { start_sequence: sequence + 1 };
        Scan::open(&self.jetstream, self.name, filter.to_owned(), from).await
    }

    /// Gives the new entry's sequence, or `None` if a condition in `headers` does not hold.
    pub async fn publish(
        &self,
        subject: String,
        headers: HeaderMap,
        payload: Bytes,
    ) -> Result<Option<u64>, StoreError> {
        self.jetstream.admit(self.name).await?;
        self.store(subject, headers, payload)
            .await
            .inspect_err(|error| drop(self.jetstream.release_after(error)))
    }

    /// The same, whether or not guests' data may grow.
    pub(crate) async fn store(
        &self,
        subject: String,
        headers: HeaderMap,
        payload: Bytes,
    ) -> Result<Option<u64>, StoreError> {
        // The subjects of a bucket do not cross from one domain to another by themselves.
        let subject = match subject.starts_with("$KV.") && self.jetstream.api != "$JS.API" {
            true => format!("{}.{subject}", self.jetstream.api),
            false => subject,
        };
        let reply =
            self.jetstream.connection.exchange(subject, headers, payload, Instant::now() + TIMEOUT).await;
        let reply = reply.map_err(|error| match error {
            RequestError::NoResponders => {
                self.failed("no server takes its messages, so this one is not stored")
            }
            RequestError::TimedOut => {
                self.failed("no answer came in time, so the message may or may not be stored")
            }
            error => self.failed(error.to_string()),
        })?;
        stored(self.name, &reply.payload)
    }

    /// The same, for a message whose `headers` set no condition.
    pub async fn append(
        &self,
        subject: String,
        headers: HeaderMap,
        payload: Bytes,
    ) -> Result<u64, StoreError> {
        self.publish(subject, headers, payload).await?.ok_or_else(|| self.failed("it is busy"))
    }

    /// Removes the entries that match `filter`.
    pub async fn purge(&self, filter: &str) -> Result<(), StoreError> {
        self.succeeded(self.ask("STREAM.PURGE", json!({ "filter": filter })).await?).map(drop)
    }

    /// Removes one entry, which must be there.
    pub async fn erase(&self, sequence: u64) -> Result<(), StoreError> {
        self.succeeded(self.ask("STREAM.MSG.DELETE", json!({ "seq": sequence, "no_erase": true })).await?)
            .map(drop)
    }

    async fn read(&self, request: Value) -> Result<Option<Entry>, StoreError> {
        Entry::from_leader(self.name, &self.ask("STREAM.MSG.GET", request).await?)
    }

    pub(crate) async fn ask(&self, verb: &str, request: Value) -> Result<Value, StoreError> {
        self.jetstream.ask(self.name, verb, &request).await
    }

    pub(crate) fn succeeded(&self, reply: Value) -> Result<Value, StoreError> {
        succeeded(self.name, reply)
    }

    /// An error about it.
    pub fn failed(&self, cause: impl Into<String>) -> StoreError {
        StoreError::new(self.name, cause)
    }
}

/// Without a leader, any server that has a copy answers, however old that is.
fn is_leaderless(info: &Value) -> bool {
    info["config"]["num_replicas"].as_u64() > Some(1)
        && info["cluster"]["leader"].as_str().is_none_or(str::is_empty)
}
