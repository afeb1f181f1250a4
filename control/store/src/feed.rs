//! A stream's entries in order and without a gap, through a consumer that promises neither.
//!
//! What the consumer gave to a reader that died, or lost on the way, comes again late or never. So wherever its
//! deliveries do not follow on, the entries between are read from the stream itself.

use std::time::Duration;

use async_nats::{Message, Subscriber};
use futures::StreamExt;
use serde_json::json;
use tokio::time::Instant;

use crate::{Durable, Entry, Receipt, StoreError};

const BATCH: usize = 256;
/// The time between requests for entries, each of which lasts for a little longer.
const PULL: Duration = Duration::from_millis(900);
/// After this long with no delivery, the stream is asked whether one is missing.
const IDLE_CHECK: Duration = Duration::from_secs(2);

/// What a [`Feed`] gives.
pub enum Item {
    /// The next entry. It has no receipt if it was read from the stream itself.
    New(Entry, Option<Receipt>),
    /// The entry with this sequence has been given before, and is now delivered.
    Again(u64, Receipt),
    /// There is no further entry up to this sequence.
    Reached(u64),
}

/// One reader of a consumer.
pub struct Feed {
    durable: Durable,
    inbox: String,
    deliveries: Subscriber,
    /// Everything up to here has been given.
    through: u64,
    /// Everything up to here is to be read from the stream, before `held` is given.
    owed: u64,
    /// The stream is known to have got this far. Its consumer may be ahead of the server that answers for it.
    end: u64,
    held: Option<(Entry, Receipt)>,
    /// The number of a delivery up to which every entry has been given.
    unbroken: Option<u64>,
    next_pull: Instant,
    since_pull: usize,
    next_check: Instant,
}

impl Feed {
    /// It starts after the sequence `through`.
    pub async fn open(durable: Durable, through: u64) -> Result<Self, StoreError> {
        let nats = durable.stream.jetstream.connection.nats();
        let inbox = nats.new_inbox();
        let now = Instant::now();
        let deliveries =
            nats.subscribe(inbox.clone()).await.map_err(|error| durable.stream.failed(error.to_string()))?;
        Ok(Self {
            durable,
            inbox,
            deliveries,
            through,
            owed: 0,
            end: 0,
            held: None,
            unbroken: None,
            next_pull: now,
            since_pull: 0,
            next_check: now,
        })
    }

    /// Waits for the next item.
    pub async fn next(&mut self) -> Result<Item, StoreError> {
        loop {
            if self.through < self.owed {
                if self.end < self.owed {
                    self.find_end(self.owed).await?;
                }
                let entry = self.durable.stream.following(&self.durable.filter, self.through).await?;
                let entry = entry.filter(|entry| entry.sequence <= self.owed);
                self.through = entry.as_ref().map_or(self.owed, |entry| entry.sequence);
                return Ok(entry.map_or(Item::Reached(self.through), |entry| Item::New(entry, None)));
            }
            if let Some((entry, receipt)) = self.held.take() {
                self.through = entry.sequence;
                return Ok(Item::New(entry, Some(receipt)));
            }
            if Instant::now() >= self.next_check {
                self.check().await?;
                continue;
            }
            if Instant::now() >= self.next_pull || self.since_pull >= BATCH / 2 {
                self.pull().await?;
            }
            match tokio::time::timeout_at(self.next_pull.min(self.next_check), self.deliveries.next()).await {
                Ok(Some(message)) => {
                    if let Some(again) = self.take(message) {
                        return Ok(again);
                    }
                }
                Ok(None) => return Err(self.durable.stream.failed("the connection to NATS is closed")),
                Err(_) => {}
            }
        }
    }

    /// Holds a new entry, and gives one that is not new.
    fn take(&mut self, message: Message) -> Option<Item> {
        let receipt = Receipt(message.reply.filter(|_| message.status.is_none())?);
        let [count, sequence, number, _] = receipt.numbers()?;
        self.since_pull += 1;
        self.next_check = Instant::now() + IDLE_CHECK;
        let follows_on = self.unbroken.is_some_and(|unbroken| unbroken + 1 == number);
        // First deliveries are in order, so one that is given closes every gap before it.
        if follows_on || count == 1 && sequence > self.through {
            self.unbroken = Some(number);
        }
        if sequence <= self.through {
            return Some(Item::Again(sequence, receipt));
        }
        if !follows_on || count > 1 {
            self.owed = sequence - 1;
        }
        let subject = message.subject.to_string();
        let payload = message.payload;
        let headers = message.headers;
        self.held = Some((
            Entry {
                subject,
                sequence,
                payload,
                time: receipt.time(),
                headers,
                is_removal: false,
                lineage: Default::default(),
            },
            receipt,
        ));
        None
    }

    /// Fails if the stream ends before `least`.
    async fn find_end(&mut self, least: u64) -> Result<u64, StoreError> {
        let stream = &self.durable.stream;
        self.end = stream.extent().await?.last;
        let short = || stream.failed(format!("it ends at {}, and its reader has got to {least}", self.end));
        (self.end >= least).then_some(self.end).ok_or_else(short)
    }

    async fn check(&mut self) -> Result<(), StoreError> {
        let end = self.find_end(self.through).await?;
        let progress = self.durable.ensure().await?;
        self.owed = if progress.waiting == 0 { end } else { progress.delivered.min(end) };
        self.next_check = Instant::now() + IDLE_CHECK;
        Ok(())
    }

    async fn pull(&mut self) -> Result<(), StoreError> {
        let Durable { stream, name, .. } = &self.durable;
        let subject = format!("{}.CONSUMER.MSG.NEXT.{}.{name}", stream.jetstream.api, stream.name);
        let request = json!({ "batch": BATCH, "expires": (PULL + PULL / 9).as_nanos() as u64 }).to_string();
        let sent =
            stream.jetstream.connection.publish(subject, Some(self.inbox.clone()), request.into()).await;
        self.next_pull = Instant::now() + PULL;
        self.since_pull = 0;
        sent.map_err(|error| stream.failed(error.to_string()))
    }
}
