//! One unbroken run of a stream's entries. Any doubt that it is unbroken ends it with an error.

use std::time::Duration;

use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, push};
use async_nats::{Message, Subscriber, jetstream};
use bytes::Bytes;
use futures::StreamExt;

use crate::{Entry, JetStream, StoreError};

const HEARTBEAT: Duration = Duration::from_secs(2);
const STALL_TIMEOUT: Duration = Duration::from_secs(5);

/// Reads the entries of a stream that match a filter, in order.
pub struct Scan {
    jetstream: JetStream,
    stream: String,
    consumer: String,
    messages: Subscriber,
    received: u64,
    /// Whether the server had nothing further when it sent the latest message.
    caught_up: bool,
}

impl Scan {
    pub(crate) async fn open(
        jetstream: &JetStream,
        stream: &str,
        filter: String,
        from: DeliverPolicy,
    ) -> Result<Self, StoreError> {
        jetstream.check_connection(stream)?;
        let failed = |error: &(dyn std::error::Error + 'static)| StoreError::of_client(stream, error);
        let inbox = jetstream.connection.nats().new_inbox();
        let messages =
            jetstream.connection.nats().subscribe(inbox.clone()).await.map_err(|error| failed(&error))?;
        let config = push::Config {
            deliver_subject: inbox,
            filter_subject: filter,
            deliver_policy: from,
            ack_policy: AckPolicy::None,
            flow_control: true,
            idle_heartbeat: HEARTBEAT,
            memory_storage: true,
            num_replicas: 1,
            inactive_threshold: STALL_TIMEOUT,
            ..push::Config::default()
        };
        let consumer = jetstream
            .context
            .create_consumer_on_stream(config, stream)
            .await
            .map_err(|error| failed(&error))?;
        let info = consumer.cached_info();
        let caught_up = info.num_pending == 0 && info.delivered.consumer_sequence == 0;
        Ok(Self {
            jetstream: jetstream.clone(),
            stream: stream.to_owned(),
            consumer: info.name.clone(),
            messages,
            received: 0,
            caught_up,
        })
    }

    /// The next entry, or `None` once the scan has caught up with the stream.
    pub async fn next(&mut self) -> Result<Option<Entry>, StoreError> {
        while !self.caught_up {
            if let Some(entry) = self.follow().await? {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    /// The next entry, even if it has yet to be written, or `None` if the server only showed that it is there.
    pub(crate) async fn follow(&mut self) -> Result<Option<Entry>, StoreError> {
        let message = tokio::time::timeout(STALL_TIMEOUT, self.messages.next()).await.ok().flatten();
        let message = message.ok_or_else(|| self.broken("its server has gone silent"))?;
        if message.status.is_some() {
            return self.status(message).await.map(|()| None);
        }
        let message = jetstream::Message { message, context: self.jetstream.context.clone() };
        let info = message.info().map_err(|_| self.broken("an entry came without its place"))?;
        self.received += 1;
        if info.consumer_sequence != self.received {
            return Err(self.broken("an entry was lost on the way"));
        }
        self.caught_up = info.pending == 0;
        let is_removal = matches!(header(&message, "KV-Operation"), Some("DEL" | "PURGE"))
            || header(&message, "Nats-Marker-Reason").is_some();
        let subject = message.subject.to_string();
        let payload = message.payload.clone();
        Ok(Some(Entry {
            subject,
            sequence: info.stream_sequence,
            payload,
            is_removal,
            time: Some(info.published.into()),
            headers: message.headers.clone(),
            lineage: Default::default(),
        }))
    }

    /// Handles a heartbeat, or a request to confirm that the reader is keeping up.
    async fn status(&mut self, message: Message) -> Result<(), StoreError> {
        if message.status != Some(async_nats::StatusCode::IDLE_HEARTBEAT) {
            return Err(self.broken(message.description.as_deref().unwrap_or("its server ended the scan")));
        }
        if let Some(confirm) = message.reply.as_deref().or(header(&message, "Nats-Consumer-Stalled")) {
            let sent = self.jetstream.connection.nats().publish(confirm.to_owned(), Bytes::new()).await;
            return sent.map_err(|error| self.broken(&error.to_string()));
        }
        if header(&message, "Nats-Last-Consumer").is_some_and(|sent| sent.parse() != Ok(self.received)) {
            return Err(self.broken("an entry was lost on the way"));
        }
        self.caught_up = true;
        Ok(())
    }

    fn broken(&self, cause: &str) -> StoreError {
        StoreError::new(&self.stream, cause)
    }
}

impl Drop for Scan {
    /// The server would remove the consumer by itself, but only after thousands more could be made.
    fn drop(&mut self) {
        let connection = self.jetstream.connection.clone();
        let subject = format!("{}.CONSUMER.DELETE.{}.{}", self.jetstream.api, self.stream, self.consumer);
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                connection.request(subject, Bytes::new(), std::time::Instant::now() + HEARTBEAT).await
            });
        }
    }
}

pub(crate) fn header<'a>(message: &'a Message, name: &str) -> Option<&'a str> {
    Some(message.headers.as_ref()?.get(name)?.as_str())
}
