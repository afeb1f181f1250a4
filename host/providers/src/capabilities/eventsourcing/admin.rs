//! What an operator can ask about roles.

use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_client::RequestError;
use espalier_protocol::command::Ack;
use espalier_store::{Durable, StoreError};
use serde::Serialize;
use serde_json::Value;

use super::dead_letters::DeadLetter;
use super::ledger::{EVENTS, Ledger};
use super::messages::{self, CloudEvent, Command, check_name};
use super::orders::{ORDERS, Order};
use super::recovery::Recovery;
use super::role::Kind;
use super::states::States;
use super::stores::Stores;
use super::{audit, journal};

const ORDER_TIMEOUT: Duration = Duration::from_secs(10);

/// How far behind a consumer is.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Lag {
    /// Its name.
    pub consumer: String,
    /// How many messages have yet to be taken up.
    pub waiting: u64,
    /// How many are being worked on.
    pub in_hand: u64,
}

impl Stores {
    fn check(&self, name: &str) -> Result<(), StoreError> {
        check_name(name).map_err(|rule| self.events.failed(format!("{name:?} cannot name a role: {rule}")))
    }

    async fn ledger(&self, consumer: &str) -> Result<Option<Ledger>, StoreError> {
        let Some(log) = self.existing_journals().await? else { return Ok(None) };
        Ok(journal::read(&log, consumer).await?.map(|(ledger, _)| ledger))
    }

    /// Whether the role has ever been held.
    pub async fn knows(&self, kind: Kind, name: &str) -> Result<bool, StoreError> {
        self.check(name)?;
        Ok(self.ledger(&kind.consumer(name)).await?.is_some())
    }

    /// The state of `key`, in the aggregate or process manager called `name`.
    pub async fn state(&self, kind: Kind, name: &str, key: &str) -> Result<Option<Bytes>, StoreError> {
        self.check(name)?;
        Ok(States::new(self.states.clone(), kind, name).get(key, false).await?.value)
    }

    /// The events that the aggregate or process manager `name` has under `key`, each with its sequence. It reads the
    /// whole log.
    pub async fn events(&self, kind: Kind, name: &str, key: &str) -> Result<Vec<(u64, Value)>, StoreError> {
        self.check(name)?;
        let field =
            self.ledger(&kind.consumer(name)).await?.map(|ledger| ledger.key_field).unwrap_or_default();
        let end = self.events.extent().await?.last;
        let mut scan = self.events.scan(&format!("{}.*", messages::EVENTS)).await?;
        let mut found = Vec::new();
        while let Some(entry) = scan.next().await?.filter(|entry| entry.sequence <= end) {
            let is_its = |event: CloudEvent| {
                (kind != Kind::Aggregate || event.stream == name)
                    && kind.key_of(&event, &entry, &field).as_deref() == Some(key)
            };
            if CloudEvent::read(&entry.payload).is_ok_and(is_its) {
                found.extend(serde_json::from_slice(&entry.payload).map(|event| (entry.sequence, event)));
            }
        }
        Ok(found)
    }

    /// That of every durable consumer of commands and of events.
    pub async fn lag(&self) -> Result<Vec<Lag>, StoreError> {
        let lag = |(consumer, progress): (String, espalier_store::Progress)| Lag {
            consumer,
            waiting: progress.waiting,
            in_hand: progress.unacked,
        };
        let mut all: Vec<Lag> = Durable::list(&self.commands).await?.into_iter().map(lag).collect();
        let end = self.events.extent().await?.last;
        let journals = self.existing_journals().await?;
        for mut lag in Durable::list(&self.events).await?.into_iter().map(lag) {
            // A rebuild, and what follows a failover, do not pass through the consumer.
            if let Some(log) = &journals
                && let Some((Ledger { cursors: [cursor, _], .. }, _)) =
                    journal::read(log, &lag.consumer).await?
            {
                lag.waiting = end.saturating_sub(cursor.through);
                lag.in_hand = cursor.open.len() as u64;
            }
            all.push(lag);
        }
        Ok(all)
    }

    /// Has `letter` tried again, and removes it. A command goes to the end of its queue.
    pub async fn retry(&self, letter: &DeadLetter) -> Result<(), StoreError> {
        let failed =
            |why: &str| self.letters.failed(format!("letter {} cannot be tried again: {why}", letter.number));
        match letter.subject.rsplit_once('.') {
            Some((messages::COMMANDS, _)) if letter.is_cut => {
                return Err(failed("it was too large to keep whole"));
            }
            Some((messages::COMMANDS, name)) if check_name(name).is_ok() => {
                self.commands
                    .append(
                        letter.subject.clone(),
                        letter.headers_for_retry(),
                        Command::without_sender(&letter.payload),
                    )
                    .await?;
            }
            Some((messages::EVENTS, _)) if letter.names_a_consumer() => {
                self.order(&letter.consumer, &Order::Retry(letter.sequence)).await?;
            }
            _ => return Err(failed("it is neither a command nor an event")),
        }
        self.letters.erase(letter.number).await
    }

    /// Removes `letter` for good. If an aggregate has failed to apply it, commands for its key then run without it.
    pub async fn drop_letter(&self, letter: &DeadLetter) -> Result<(), StoreError> {
        if letter.names_a_consumer()
            && self.ledger(&letter.consumer).await?.is_some_and(|ledger| ledger.skipped.has(letter.sequence))
        {
            self.order(&letter.consumer, &Order::Waive(letter.sequence)).await?;
        }
        self.letters.erase(letter.number).await
    }

    /// How many commands are in the queue, also those for which there is no aggregate.
    pub async fn queued(&self) -> Result<u64, StoreError> {
        self.commands.extent().await.map(|extent| extent.count)
    }

    /// Whether there is a log of events.
    pub async fn has_log(&self) -> Result<bool, StoreError> {
        self.events.exists().await
    }

    /// How many events are missing from the log.
    pub async fn lost_events(&self) -> Result<u64, StoreError> {
        self.events.extent().await.map(|extent| extent.last.saturating_sub(extent.count))
    }

    /// Has the aggregate or projector `name` hear the whole log again, and gives the place at which that ends.
    pub async fn rebuild(&self, kind: Kind, name: &str) -> Result<u64, StoreError> {
        self.check(name)?;
        self.order(&kind.consumer(name), &Order::Rebuild {}).await?;
        Ok(self.events.extent().await?.last)
    }

    /// The place in the log up to which the role has dealt with every event.
    pub async fn progress(&self, kind: Kind, name: &str) -> Result<u64, StoreError> {
        self.check(name)?;
        let [cursor, _] = self.ledger(&kind.consumer(name)).await?.unwrap_or_default().cursors;
        Ok(cursor.settled())
    }

    /// The roles of `recovery` that a provider holds, and that have yet to get to its end of the log.
    pub async fn behind(&self, recovery: &Recovery) -> Result<Vec<String>, StoreError> {
        let mut ledgers = self.ledgers().await?;
        ledgers.retain(|_, ledger| {
            !ledger.holder.is_empty() && ledger.cursors[EVENTS].settled() < recovery.through
        });
        Ok(ledgers.into_keys().collect())
    }

    /// The roles that no provider holds.
    pub async fn unheld(&self) -> Result<Vec<String>, StoreError> {
        let mut ledgers = self.ledgers().await?;
        ledgers.retain(|_, ledger| ledger.holder.is_empty());
        Ok(ledgers.into_keys().collect())
    }

    async fn order(&self, consumer: &str, order: &Order) -> Result<(), StoreError> {
        let body = serde_json::json!(order).to_string();
        let deadline = Instant::now() + ORDER_TIMEOUT;
        let reply = self.connection().request(format!("{ORDERS}.{consumer}"), body.into(), deadline).await;
        match reply.map(|reply| serde_json::from_slice::<Ack>(&reply)) {
            Ok(Ok(Ack { accepted: true, .. })) => Ok(()),
            Ok(Ok(Ack { error, .. })) => Err(StoreError::new(consumer, error)),
            Ok(Err(_)) => Err(StoreError::new(consumer, "its holder's answer cannot be read")),
            Err(RequestError::NoResponders) => {
                let damage = self.ledger(consumer).await?.and_then(|ledger| ledger.damage);
                let unheld =
                    || "no provider holds its role; `wash get links` shows how its link fares".to_owned();
                Err(StoreError::new(consumer, damage.as_deref().map_or_else(unheld, audit::advice)))
            }
            Err(error) => Err(StoreError::new(consumer, error.to_string())),
        }
    }
}
