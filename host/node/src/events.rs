//! Publishing events, in order, without ever holding up the host.

use std::time::Duration;

use bytes::Bytes;
use espalier_client::Connection;
use espalier_protocol::{Event, Subjects};
use serde_json::Value;
use tokio::sync::{mpsc, oneshot};

/// How many events may wait for NATS. Later ones are dropped; heartbeats make up for them.
const BACKLOG: usize = 16_384;

/// An event's name and data.
pub(crate) type PendingEvent = (&'static str, Value);

enum Item {
    Event(Box<Event>),
    Flush(oneshot::Sender<()>),
}

#[derive(Clone)]
pub(crate) struct Events {
    host_id: String,
    queue: mpsc::Sender<Item>,
}

impl Events {
    pub fn start(connection: Connection, subjects: Subjects, host_id: String) -> Self {
        let (queue, mut items) = mpsc::channel(BACKLOG);
        tokio::spawn(async move {
            while let Some(item) = items.recv().await {
                match item {
                    Item::Event(event) => publish(&connection, &subjects, &event).await,
                    Item::Flush(done) => drop(done.send(())),
                }
            }
        });
        Self { host_id, queue }
    }

    pub fn emit(&self, (name, data): PendingEvent) {
        if self.queue.try_send(Item::Event(Box::new(Event::new(&self.host_id, name, data)))).is_err() {
            tracing::warn!("dropped the event {name}, because {BACKLOG} are waiting for NATS");
        }
    }

    /// Returns once every event so far is with the NATS client, or after a second.
    pub async fn flush(&self) {
        let (done, flushed) = oneshot::channel();
        if self.queue.try_send(Item::Flush(done)).is_ok() {
            let _ = tokio::time::timeout(Duration::from_secs(1), flushed).await;
        }
    }
}

/// Older clients hear only the general subject, and newer ones only the event's own.
async fn publish(connection: &Connection, subjects: &Subjects, event: &Event) {
    let body = Bytes::from(serde_json::to_vec(event).expect("JSON values always encode"));
    for subject in [subjects.events(), subjects.event(event.name())] {
        if let Err(error) = connection.nats().publish(subject, body.clone()).await {
            tracing::warn!("cannot publish the event {}: {error}", event.name());
        }
    }
}
