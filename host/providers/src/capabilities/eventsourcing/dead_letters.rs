//! Dead letters: the messages that could not be dealt with, each whole and with its reason.

use std::time::SystemTime;

use async_nats::HeaderMap;
use bytes::Bytes;
use espalier_store::{Entry, StoreError};
use serde::{Deserialize, Serialize};

use super::cause::{REACTION, Reaction, Source, since_epoch};
use super::replay::DOUBTFUL;
use super::stores::Stores;

pub(super) const DEAD: &str = "cc.dead";
/// The header that holds all but the payload, in JSON.
const ABOUT: &str = "Espalier-Letter";
const FORMAT: u8 = 1;
/// What that header can take, with its reason escaped.
const ROOM: usize = 8 << 10;

/// One dead letter.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct DeadLetter {
    /// Its place among the dead letters.
    #[serde(skip)]
    pub number: u64,
    format: u8,
    /// The consumer that gave up on it.
    pub consumer: String,
    /// The subject that it came on.
    pub subject: String,
    /// Its place in its own stream.
    pub sequence: u64,
    /// Why it is here.
    pub reason: String,
    /// When it came here, in RFC 3339.
    pub time: String,
    /// Whether its end is missing, as it left no room for the rest.
    pub is_cut: bool,
    /// The header that names the process manager and the event that a command came from.
    #[serde(skip_serializing_if = "Option::is_none")]
    reaction: Option<String>,
    /// When its stream stored it. Unlike `time`, that is exact.
    #[serde(skip)]
    pub(super) stored: Option<SystemTime>,
    /// The message.
    #[serde(skip)]
    pub payload: Bytes,
}

/// A message on its way to the dead letters.
pub(super) struct Undelivered<'a> {
    pub subject: &'a str,
    /// Zero if it never was in its stream.
    pub sequence: u64,
    pub payload: &'a Bytes,
    pub reaction: Option<Reaction<'a>>,
}

impl<'a> From<&'a Entry> for Undelivered<'a> {
    fn from(entry: &'a Entry) -> Self {
        // An event has the header too, from its command.
        let reaction = Reaction::of(entry).filter(|_| entry.subject.starts_with(super::messages::COMMANDS));
        Self { subject: &entry.subject, sequence: entry.sequence, payload: &entry.payload, reaction }
    }
}

impl DeadLetter {
    /// Whether it is a command that may have run before a recovery, so that a retry could run it twice.
    pub fn is_doubtful(&self) -> bool {
        self.reason == DOUBTFUL
    }

    pub(super) fn reaction(&self) -> Option<Reaction<'_>> {
        Reaction::parse(self.reaction.as_deref()?)
    }

    /// The headers with which a command goes back into its queue.
    pub(super) fn headers_for_retry(&self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        headers
            .insert("Nats-Msg-Id", format!("letter {} {}", self.number, self.stored.map_or(0, since_epoch)));
        if let Some(Reaction { process, event }) = self.reaction() {
            // It is out of order now, so it says nothing of the commands before it.
            headers.insert(REACTION, Reaction { process, event: Source { settled: 0, ..event } }.to_string());
        }
        headers
    }

    /// Anyone may have written it, and its consumer goes into subjects.
    pub(super) fn names_a_consumer(&self) -> bool {
        espalier_protocol::check_token("a consumer", &self.consumer).is_ok()
    }

    fn read(entry: Entry) -> Self {
        let about = entry
            .header(ABOUT)
            .and_then(|json| serde_json::from_str::<Self>(json).ok())
            .filter(|about| about.format == FORMAT);
        let unknown = || Self { reason: "this version of wash cannot read it".to_owned(), ..Self::default() };
        Self {
            number: entry.sequence,
            stored: entry.time,
            payload: entry.payload,
            ..about.unwrap_or_else(unknown)
        }
    }
}

impl Stores {
    /// Gives the letter's number. `id` is the same if this is done again.
    pub(super) async fn dead_letter(
        &self,
        consumer: &str,
        entry: Undelivered<'_>,
        reason: &str,
        id: &str,
    ) -> Result<u64, StoreError> {
        let room = self.connection().max_payload().saturating_sub(ROOM);
        let about = DeadLetter {
            format: FORMAT,
            consumer: consumer.to_owned(),
            subject: entry.subject.to_owned(),
            reaction: entry.reaction.map(|reaction| reaction.to_string()),
            sequence: entry.sequence,
            reason: reason.to_owned(),
            time: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
            is_cut: entry.payload.len() > room,
            ..DeadLetter::default()
        };
        let mut headers = HeaderMap::new();
        headers.insert(ABOUT, serde_json::json!(about).to_string());
        headers.insert("Nats-Msg-Id", id);
        let payload = entry.payload.slice(..entry.payload.len().min(room));
        self.letters.append(format!("{DEAD}.{consumer}"), headers, payload).await
    }

    /// The first dead letter after the number `after`.
    pub async fn letter_after(&self, after: u64) -> Result<Option<DeadLetter>, StoreError> {
        Ok(self.letters.following(&format!("{DEAD}.*"), after).await?.map(DeadLetter::read))
    }

    /// How many there are, and the number of the latest.
    pub async fn count_letters(&self) -> Result<(u64, u64), StoreError> {
        self.letters.extent().await.map(|extent| (extent.count, extent.last))
    }
}
