//! One message of a stream, and how a stream's leader sends it.

use std::time::SystemTime;

use async_nats::{HeaderMap, HeaderName, HeaderValue};
use bytes::Bytes;
use data_encoding::BASE64;
use serde_json::Value;

use crate::StoreError;
use crate::lineage::{self, Lineage};

/// The server's code for a read that matches nothing.
const NO_MESSAGE: u64 = 10_037;

/// One message of a stream.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Entry {
    /// Its whole subject.
    pub subject: String,
    /// Its place in the stream.
    pub sequence: u64,
    /// Its content.
    pub payload: Bytes,
    /// Whether it says that a bucket's key was removed.
    pub is_removal: bool,
    /// When its stream stored it, which is the same on every replica. Entries of a [`Log`](crate::Log) may not say.
    pub time: Option<SystemTime>,
    pub(crate) headers: Option<HeaderMap>,
    pub(crate) lineage: Lineage,
}

/// Where a subject stands. The default is that of one with no entry.
#[derive(Debug, Clone, Copy, Default)]
pub struct Position {
    /// That of its last entry.
    pub sequence: u64,
    pub(crate) lineage: Lineage,
}

impl From<u64> for Position {
    /// If the entry at `sequence` has been read, [`Entry::position`] says more.
    fn from(sequence: u64) -> Self {
        Self { sequence, lineage: Lineage::default() }
    }
}

impl Entry {
    /// The first value of the header `name`, in any case. Entries of a [`Log`](crate::Log) may have lost theirs.
    pub fn header(&self, name: &str) -> Option<&str> {
        espalier_client::header_in(self.headers.as_ref(), name)
    }

    /// Where its subject stands, if it is the last.
    pub fn position(&self) -> Position {
        Position { sequence: self.sequence, lineage: self.lineage }
    }

    /// Reads the reply to `STREAM.MSG.GET`.
    pub(crate) fn from_leader(stream: &str, reply: &Value) -> Result<Option<Self>, StoreError> {
        if reply["error"]["err_code"] == NO_MESSAGE {
            return Ok(None);
        }
        let message = &reply["message"];
        let decode = |field: &str| BASE64.decode(message[field].as_str().unwrap_or_default().as_bytes()).ok();
        let read = || {
            let removals = ["KV-Operation: DEL", "KV-Operation: PURGE", "Nats-Marker-Reason:"];
            let headers = String::from_utf8_lossy(&decode("hdrs")?).into_owned();
            let mut map = HeaderMap::new();
            for (name, value) in headers.lines().filter_map(|line| line.split_once(':')) {
                if let (Ok(name), Ok(value)) =
                    (name.parse::<HeaderName>(), value.trim().parse::<HeaderValue>())
                {
                    map.append(name, value);
                }
            }
            Some(Self {
                subject: message["subject"].as_str()?.to_owned(),
                sequence: message["seq"].as_u64()?,
                payload: decode("data")?.into(),
                time: time(&message["time"]),
                headers: Some(map),
                lineage: Lineage::read(
                    headers.lines().find_map(|line| line.strip_prefix(lineage::HEADER)?.strip_prefix(':')),
                ),
                is_removal: headers.lines().any(|line| removals.iter().any(|start| line.starts_with(start))),
            })
        };
        let cause = reply["error"]["description"].as_str().unwrap_or("a read was not understood");
        read().map(Some).ok_or_else(|| StoreError::new(stream, cause))
    }
}

/// A time as JetStream's API writes it.
pub(crate) fn time(text: &Value) -> Option<SystemTime> {
    humantime::parse_rfc3339(text.as_str()?).ok()
}
