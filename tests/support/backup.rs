//! Snapshots of streams, taken and restored through the requests that `nats account backup` and `restore` make.

use std::time::Instant;

use bytes::Bytes;
use futures::StreamExt;
use serde_json::{Value, json};

use super::{Lattice, PATIENCE, in_time, text};

pub struct Snapshot {
    /// The stream's settings and state.
    pub about: Value,
    pub data: Vec<u8>,
}

impl Lattice {
    /// The reply to a request of JetStream's API, such as `STREAM.INFO.CC_EVENTS`, which must succeed.
    pub async fn jetstream(&self, request: &str, body: Value) -> Value {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        self.ask_jetstream(format!("$JS.API.{request}"), body.into()).await
    }

    async fn ask_jetstream(&self, subject: String, body: Bytes) -> Value {
        let reply = self.connection.request(subject.clone(), body, Instant::now() + PATIENCE).await.unwrap();
        let reply: Value = serde_json::from_slice(&reply).unwrap_or_default();
        assert!(reply["error"].is_null(), "{subject}: {reply}");
        reply
    }

    /// Changes some settings of `stream`, as `nats stream edit` does.
    pub async fn edit_stream(&self, stream: &str, settings: Value) {
        let mut config = self.jetstream(&format!("STREAM.INFO.{stream}"), Value::Null).await["config"].take();
        config.as_object_mut().unwrap().extend(settings.as_object().unwrap().clone());
        self.jetstream(&format!("STREAM.UPDATE.{stream}"), config).await;
    }

    /// What `stream` holds, and how many consumers it has.
    pub async fn stream_state(&self, stream: &str) -> Value {
        self.jetstream(&format!("STREAM.INFO.{stream}"), Value::Null).await["state"].take()
    }

    pub async fn snapshot(&self, stream: &str) -> Snapshot {
        let inbox = self.connection.nats().new_inbox();
        let mut chunks = self.subscribe(&inbox).await;
        let reply =
            self.jetstream(&format!("STREAM.SNAPSHOT.{stream}"), json!({ "deliver_subject": inbox })).await;
        let mut snapshot = Snapshot {
            about: json!({ "config": reply["config"], "state": reply["state"] }),
            data: Vec::new(),
        };
        while let Some(chunk) = in_time(chunks.next()).await.filter(|chunk| !chunk.payload.is_empty()) {
            snapshot.data.extend_from_slice(&chunk.payload);
            if let Some(reply) = chunk.reply {
                self.connection.nats().publish(reply, Bytes::new()).await.unwrap();
            }
        }
        snapshot
    }

    /// The stream must not exist.
    pub async fn restore(&self, Snapshot { about, data }: &Snapshot) {
        let reply = self
            .jetstream(&format!("STREAM.RESTORE.{}", text(&about["config"]["name"])), about.clone())
            .await;
        for chunk in data.chunks(128 << 10).chain([&[][..]]) {
            self.ask_jetstream(text(&reply["deliver_subject"]), Bytes::copy_from_slice(chunk)).await;
        }
    }
}
