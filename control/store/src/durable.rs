//! A durable pull consumer, and the answers to what it delivers.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use async_nats::Subject;
use bytes::Bytes;
use serde_json::{Value, json};

use crate::{StoreError, Stream};

/// The server's code for a consumer that it does not have.
const NO_CONSUMER: u64 = 10_014;

/// A consumer that may or may not exist.
#[derive(Clone)]
pub struct Durable {
    /// What it consumes.
    pub stream: Stream,
    /// Its name.
    pub name: String,
    /// The subjects that it is for.
    pub filter: String,
    settings: Value,
}

/// How far a consumer has got, in its stream's sequences.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Progress {
    /// Nothing up to here waits for an ack.
    pub acked: u64,
    /// Nothing up to here will be delivered for a first time.
    pub delivered: u64,
    /// How many entries it has yet to deliver.
    pub waiting: u64,
    /// How many it has delivered, and had no ack for.
    pub unacked: u64,
}

impl Progress {
    fn read(info: &Value) -> Self {
        let number = |value: &Value| value.as_u64().unwrap_or_default();
        Self {
            acked: number(&info["ack_floor"]["stream_seq"]),
            delivered: number(&info["delivered"]["stream_seq"]),
            waiting: number(&info["num_pending"]),
            unacked: number(&info["num_ack_pending"]),
        }
    }
}

impl Durable {
    /// If it has to be made, it gets `settings`, and explicit acks.
    pub fn new(stream: Stream, name: String, filter: String, mut settings: Value) -> Self {
        settings["durable_name"] = name.clone().into();
        settings["ack_policy"] = "explicit".into();
        Self { stream, name, filter, settings }
    }

    /// Makes it if it is missing. One that exists is left as it is.
    pub async fn ensure(&self) -> Result<Progress, StoreError> {
        let Self { stream, name, .. } = self;
        let whole = format!("{}.{name}", stream.name);
        let mut info = stream.jetstream.ask(&whole, "CONSUMER.INFO", &json!({})).await?;
        if info["error"]["err_code"] == NO_CONSUMER {
            let request = json!({ "stream_name": stream.name, "config": self.settings, "action": "create" });
            info = stream.jetstream.ask(&whole, "CONSUMER.DURABLE.CREATE", &request).await?;
        }
        let info = stream.succeeded(info)?;
        if info["config"]["ack_policy"] != "explicit" || info["config"]["deliver_subject"].is_string() {
            return Err(stream.failed(format!(
                "its consumer {name} must be a pull consumer with explicit acks; it is left as it is, so delete it"
            )));
        }
        Ok(Progress::read(&info))
    }

    /// Removes it, so that it is made anew when it is next needed.
    pub async fn delete(&self) -> Result<(), StoreError> {
        let whole = format!("{}.{}", self.stream.name, self.name);
        self.stream
            .succeeded(self.stream.jetstream.ask(&whole, "CONSUMER.DELETE", &Value::Null).await?)
            .map(drop)
    }

    /// Every durable consumer of `stream`, by name.
    pub async fn list(stream: &Stream) -> Result<Vec<(String, Progress)>, StoreError> {
        let mut all = Vec::new();
        let mut offset = 0;
        loop {
            let page = stream.succeeded(stream.ask("CONSUMER.LIST", json!({ "offset": offset })).await?)?;
            let consumers = page["consumers"].as_array().map_or(&[][..], Vec::as_slice);
            let named = |info: &Value| {
                Some((info["config"]["durable_name"].as_str()?.to_owned(), Progress::read(info)))
            };
            all.extend(consumers.iter().filter_map(named));
            offset += consumers.len() as u64;
            if consumers.is_empty() || Some(offset) >= page["total"].as_u64() {
                return Ok(all);
            }
        }
    }

    /// Says that the entry of `receipt` is done with. If that is lost, it is delivered again.
    pub async fn ack(&self, receipt: Receipt) {
        let _ = self.stream.jetstream.connection.nats().publish(receipt.0, Bytes::new()).await;
    }

    /// Says that it is still being worked on.
    pub async fn hold(&self, receipt: Receipt) {
        let _ = self.stream.jetstream.connection.nats().publish(receipt.0, Bytes::from_static(b"+WPI")).await;
    }
}

/// What one delivery is answered by.
#[derive(Debug, Clone)]
pub struct Receipt(pub(crate) Subject);

impl Receipt {
    /// How often its entry has been delivered, that entry's sequence, the number of this delivery, and the entry's time.
    pub(crate) fn numbers(&self) -> Option<[u64; 4]> {
        let tokens: Vec<&str> = self.0.split('.').collect();
        // The longer form also names a domain and an account.
        let numbers = tokens.get(if tokens.len() > 9 { 6..10 } else { 4..8 })?;
        numbers.iter().map(|number| number.parse().ok()).collect::<Option<Vec<u64>>>()?.try_into().ok()
    }

    /// That of its entry.
    pub fn time(&self) -> Option<SystemTime> {
        self.numbers().map(|[.., nanos]| UNIX_EPOCH + Duration::from_nanos(nanos))
    }
}

#[test]
fn both_forms_of_a_receipt_are_read() {
    for subject in ["$JS.ACK.S.C.1.20.300.17.0", "$JS.ACK.hub.account.S.C.1.20.300.17.0.x"] {
        assert_eq!(Receipt(subject.into()).numbers(), Some([1, 20, 300, 17]));
    }
    assert_eq!(Receipt("$JS.ACK".into()).numbers(), None);
}
