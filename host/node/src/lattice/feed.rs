//! One unbroken stream of a bucket's entries. Any doubt that it is unbroken ends it with an error.

use std::time::Duration;

use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, push};
use async_nats::{Message, Subscriber, jetstream};
use bytes::Bytes;
use futures::StreamExt;

use super::bucket::{Bucket, StoreError};

const HEARTBEAT: Duration = Duration::from_secs(2);
const SILENCE: Duration = Duration::from_secs(5);

/// What happened to one key.
#[derive(Debug, Clone)]
pub(super) struct Change {
    pub key: String,
    /// Zero for a key that vanished without a trace.
    pub revision: u64,
    /// `None` if the key was removed.
    pub value: Option<Bytes>,
}

pub(super) struct Feed {
    bucket: Bucket,
    messages: Subscriber,
    received: u64,
    /// Whether the server had nothing further when it sent the latest message.
    caught_up: bool,
}

impl Feed {
    /// The latest entry of every key, and the feed of what follows.
    pub async fn open(bucket: Bucket) -> Result<(Vec<Change>, Self), StoreError> {
        let inbox = bucket.connection.nats().new_inbox();
        let messages =
            bucket.connection.nats().subscribe(inbox.clone()).await.map_err(|error| bucket.failed(error))?;
        let config = push::Config {
            deliver_subject: inbox,
            filter_subject: format!("{}>", bucket.store.prefix),
            deliver_policy: DeliverPolicy::LastPerSubject,
            ack_policy: AckPolicy::None,
            flow_control: true,
            idle_heartbeat: HEARTBEAT,
            memory_storage: true,
            num_replicas: 1,
            inactive_threshold: SILENCE,
            ..push::Config::default()
        };
        let consumer =
            bucket.store.stream.create_consumer(config).await.map_err(|error| bucket.failed(error))?;
        let info = consumer.cached_info();
        let caught_up = info.num_pending == 0 && info.delivered.consumer_sequence == 0;
        let (mut listing, mut feed) = (Vec::new(), Self { bucket, messages, received: 0, caught_up });
        while !feed.caught_up {
            listing.extend(feed.next().await?);
        }
        Ok((listing, feed))
    }

    /// The next change, or `None` if the server only showed that it is there.
    pub async fn next(&mut self) -> Result<Option<Change>, StoreError> {
        let message = tokio::time::timeout(SILENCE, self.messages.next()).await.ok().flatten();
        let message = message.ok_or_else(|| self.broken("its server has gone silent"))?;
        if message.status.is_some() {
            return self.status(message).await.map(|()| None);
        }
        let message = jetstream::Message { message, context: self.bucket.context.clone() };
        let info = message.info().map_err(|_| self.broken("an entry came without its revision"))?;
        self.received += 1;
        if info.consumer_sequence != self.received {
            return Err(self.broken("an entry was lost on the way"));
        }
        self.caught_up = info.pending == 0;
        let removed = matches!(header(&message, "KV-Operation"), Some("DEL" | "PURGE"))
            || header(&message, "Nats-Marker-Reason").is_some();
        Ok(Some(Change {
            key: message.subject.strip_prefix(&self.bucket.store.prefix).unwrap_or_default().to_owned(),
            revision: info.stream_sequence,
            value: (!removed).then(|| message.payload.clone()),
        }))
    }

    /// Handles a heartbeat, or a request to confirm that the host is keeping up.
    async fn status(&mut self, message: Message) -> Result<(), StoreError> {
        if message.status != Some(async_nats::StatusCode::IDLE_HEARTBEAT) {
            return Err(self.broken(message.description.as_deref().unwrap_or("its server ended the watch")));
        }
        if let Some(confirm) = message.reply.as_deref().or(header(&message, "Nats-Consumer-Stalled")) {
            let nats = self.bucket.connection.nats();
            return nats
                .publish(confirm.to_owned(), Bytes::new())
                .await
                .map_err(|error| self.bucket.failed(error));
        }
        if header(&message, "Nats-Last-Consumer").is_some_and(|sent| sent.parse() != Ok(self.received)) {
            return Err(self.broken("an entry was lost on the way"));
        }
        self.caught_up = true;
        Ok(())
    }

    fn broken(&self, cause: &str) -> StoreError {
        StoreError::new(&self.bucket.store.name, cause)
    }
}

fn header<'a>(message: &'a Message, name: &str) -> Option<&'a str> {
    Some(message.headers.as_ref()?.get(name)?.as_str())
}
