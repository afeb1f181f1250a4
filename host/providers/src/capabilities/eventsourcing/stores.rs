//! The streams and the consumers. What is missing is made, and what is there is left as it is.

use std::collections::BTreeMap;

use espalier_client::Connection;
use espalier_store::{Durable, Entry, JetStream, Log, StoreError, Stream};
use futures::future::OptionFuture;
use serde_json::{Value, json};

use super::dead_letters::DEAD;
use super::journal;
use super::ledger::Ledger;
use super::messages::{COMMANDS, EVENTS};
use super::role::Kind;

pub(super) const JOURNAL: &str = "CC_JOURNAL";
const JOURNAL_PREFIX: &str = "$ESPALIER.CC";
/// The time that a message may go without an ack or a sign of work.
const ACK_WAIT_NANOS: u64 = 3_000_000_000;
/// How often a message is delivered, and how often its actor may fail at it.
pub(super) const DELIVERIES: u32 = 3;

/// The streams of one JetStream domain. A NATS account has one set of them, which one of its lattices owns.
#[derive(Clone)]
pub struct Stores {
    pub(super) jetstream: JetStream,
    pub(super) commands: Stream,
    pub(super) events: Stream,
    pub(super) states: Stream,
    pub(super) letters: Stream,
}

impl Stores {
    /// Nothing is asked of JetStream yet.
    pub fn new(jetstream: JetStream) -> Self {
        let [commands, events, states, letters] =
            ["CC_COMMANDS", "CC_EVENTS", "KV_CC_STATE", "CC_DEAD_LETTERS"]
                .map(|name| Stream::new(jetstream.clone(), name));
        Self { jetstream, commands, events, states, letters }
    }

    pub(super) fn connection(&self) -> &Connection {
        self.jetstream.connection()
    }

    pub(super) async fn journals(&self) -> Result<Log, StoreError> {
        Log::open(self.jetstream.clone(), JOURNAL.to_owned(), JOURNAL_PREFIX.to_owned()).await
    }

    /// The same, if a provider has made it. Only that knows how many replicas it is to have.
    pub(super) async fn existing_journals(&self) -> Result<Option<Log>, StoreError> {
        let exists = Stream::new(self.jetstream.clone(), JOURNAL).exists().await?;
        OptionFuture::from(exists.then(|| self.journals())).await.transpose()
    }

    /// The names of the roles' consumers of events that have a record under `prefix` in the journal.
    pub(super) async fn titles(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        let prefix = format!("{JOURNAL_PREFIX}.{prefix}");
        let subjects = Stream::new(self.jetstream.clone(), JOURNAL).subjects(&format!("{prefix}*")).await?;
        let titles = subjects.keys().filter_map(|subject| subject.strip_prefix(&prefix));
        Ok(titles.filter(|title| Kind::of_consumer(title).is_some()).map(str::to_owned).collect())
    }

    /// Every role's ledger, by the name of its consumer of events.
    pub(super) async fn ledgers(&self) -> Result<BTreeMap<String, Ledger>, StoreError> {
        let mut all = BTreeMap::new();
        let Some(log) = self.existing_journals().await? else { return Ok(all) };
        for title in self.titles("").await? {
            all.extend(journal::read(&log, &title).await?.map(|(ledger, _)| (title, ledger)));
        }
        Ok(all)
    }

    /// Shows `visit` each command that matches `filter`, up to the present end of the queue.
    pub(super) async fn walk_queue(
        &self,
        filter: &str,
        mut visit: impl FnMut(&Entry),
    ) -> Result<(), StoreError> {
        let end = self.commands.extent().await?.last;
        let mut sequence = 0;
        // A work queue allows no second consumer, so its entries are asked for one by one.
        while let Some(entry) =
            self.commands.following(filter, sequence).await?.filter(|entry| entry.sequence <= end)
        {
            sequence = entry.sequence;
            visit(&entry);
        }
        Ok(())
    }

    /// Shows `visit` each event, up to the present end of the log.
    pub(super) async fn walk_log(&self, mut visit: impl FnMut(&Entry)) -> Result<(), StoreError> {
        let filter = format!("{EVENTS}.*");
        let end = self.events.extent().await?.last;
        let mut scan = self.events.scan(&filter).await?;
        let mut sequence = 0;
        while let Some(entry) = scan.next().await?.filter(|entry| entry.sequence <= end) {
            sequence = entry.sequence;
            visit(&entry);
        }
        // A scan may be served by a copy that is behind, so the leader is asked for the rest.
        while let Some(entry) =
            self.events.following(&filter, sequence).await?.filter(|entry| entry.sequence <= end)
        {
            sequence = entry.sequence;
            visit(&entry);
        }
        Ok(())
    }

    /// Gives the size of message that the queue, the log and the bucket all take.
    pub(super) async fn ensure(&self) -> Result<usize, StoreError> {
        let plain = |prefix: &str, retention: &str| json!({ "subjects": [format!("{prefix}.*")], "retention": retention, "discard": "new" });
        let bucket = json!({
            "subjects": ["$KV.CC_STATE.>"], "retention": "limits", "discard": "new", "max_msgs_per_subject": 1,
            "allow_rollup_hdrs": true, "deny_delete": true, "allow_direct": true,
        });
        tokio::try_join!(
            ensure(&self.commands, plain(COMMANDS, "workqueue")),
            ensure(&self.events, plain(EVENTS, "limits")),
            ensure(&self.states, bucket),
            ensure(&self.letters, plain(DEAD, "limits")),
        )
        .map(|(commands, events, states, _)| commands.min(events).min(states))
    }

    /// The consumer of events that `role` has, and then any of commands.
    pub(super) fn consumers(&self, kind: Kind, name: &str) -> Vec<Durable> {
        let mut settings =
            json!({ "deliver_policy": "all", "ack_wait": ACK_WAIT_NANOS, "max_deliver": DELIVERIES });
        let events =
            Durable::new(self.events.clone(), kind.consumer(name), format!("{EVENTS}.*"), settings.clone());
        let subject = format!("{COMMANDS}.{name}");
        settings["filter_subject"] = subject.clone().into();
        let commands = Durable::new(self.commands.clone(), format!("AGG_CMD_{name}"), subject, settings);
        [events].into_iter().chain((kind == Kind::Aggregate).then_some(commands)).collect()
    }
}

async fn ensure(stream: &Stream, wanted: Value) -> Result<usize, StoreError> {
    let found = stream.ensure(wanted.clone()).await?;
    let subject = wanted["subjects"][0].as_str().unwrap_or_default();
    let covers = |given: &Value| [subject, &subject.replace('*', ">")].map(Some).contains(&given.as_str());
    let flaw = if found["retention"] != wanted["retention"] {
        format!("its retention is {}, and must be {}", found["retention"], wanted["retention"])
    } else if !found["subjects"].as_array().is_some_and(|subjects| subjects.iter().any(covers)) {
        format!("it must take the subjects {subject}")
    } else {
        return Ok(found["max_msg_size"]
            .as_u64()
            .filter(|size| *size > 0)
            .map_or(usize::MAX, |size| size as usize));
    };
    Err(stream.failed(format!("{flaw}; it is left as it is, so move what it holds and delete it")))
}
