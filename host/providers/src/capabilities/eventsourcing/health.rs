//! How each role fares, for `wash doctor` and for metrics.

use std::time::{Duration, SystemTime};

use espalier_store::StoreError;
use serde::Serialize;

use super::dead_letters::DEAD;
use super::ledger::{COMMANDS, Cursor, EVENTS, Ledger};
use super::role::Kind;
use super::session::Session;
use super::stores::Stores;
use super::{audit, messages};
use crate::Gauge;

/// How often the holder of a role looks at its streams for the sake of metrics.
const INTERVAL: Duration = Duration::from_secs(2);

/// How one role fares.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Health {
    /// The name of its consumer of events.
    pub role: String,
    /// Why it has stopped, with what to do, if its stores are out of step.
    pub damage: Option<String>,
    /// How many of its commands and events are dead letters.
    pub dead_letters: u64,
    /// How many keys take no commands, because their states lack an event.
    pub stuck_keys: u64,
    /// How many commands and events it has yet to finish.
    pub lag: u64,
    /// How long ago the oldest of those was stored.
    pub lag_seconds: u64,
}

/// The part of a ledger that says how far its role has got.
struct Position {
    damage: Option<String>,
    stuck_keys: usize,
    events_in_hand: u64,
    /// For each stream, the sequence up to which all is done.
    settled: [u64; 2],
    events_through: u64,
}

impl From<&Ledger> for Position {
    fn from(ledger: &Ledger) -> Self {
        let unfinished = ledger.is_recovering.then(|| "a recovery has not finished".to_owned());
        Self {
            damage: unfinished.or(ledger.damage.clone()),
            stuck_keys: ledger.skipped.count_keys(),
            events_in_hand: ledger.cursors[EVENTS].open.len() as u64,
            settled: ledger.cursors.each_ref().map(Cursor::settled),
            events_through: ledger.cursors[EVENTS].through,
        }
    }
}

impl Health {
    pub(super) fn gauges(&self) -> Vec<Gauge> {
        let gauge = |name, help, value| Gauge { name, help, label: ("role", self.role.clone()), value };
        vec![
            gauge(
                "es_stopped",
                "1 if the role has stopped because its stores are out of step",
                self.damage.is_some().into(),
            ),
            gauge(
                "es_dead_letters",
                "The role's commands and events that are dead letters",
                self.dead_letters,
            ),
            gauge(
                "es_stuck_keys",
                "Keys that take no commands, because their states lack an event",
                self.stuck_keys,
            ),
            gauge("es_lag_messages", "Commands and events that the role has yet to finish", self.lag),
            gauge(
                "es_lag_seconds",
                "The age of the oldest command or event that the role has yet to finish",
                self.lag_seconds,
            ),
        ]
    }
}

impl Stores {
    /// That of every role, as of its journal, which is up to a second old.
    pub async fn health(&self) -> Result<Vec<Health>, StoreError> {
        let mut all = Vec::new();
        for (title, ledger) in self.ledgers().await? {
            all.push(self.health_of(&title, Position::from(&ledger)).await?);
        }
        Ok(all)
    }

    async fn health_of(&self, title: &str, position: Position) -> Result<Health, StoreError> {
        let mut health = Health {
            role: title.to_owned(),
            damage: position.damage.as_deref().map(audit::advice),
            stuck_keys: position.stuck_keys as u64,
            lag: position.events_in_hand
                + self.events.extent().await?.last.saturating_sub(position.events_through),
            ..Health::default()
        };
        let Some((kind, name)) = Kind::of_consumer(title) else { return Ok(health) };
        if kind == Kind::Aggregate {
            health.lag += self
                .commands
                .subjects(&format!("{}.{name}", messages::COMMANDS))
                .await?
                .values()
                .sum::<u64>();
        }
        for (consumer, side) in self.consumers(kind, name).iter().zip([EVENTS, COMMANDS]) {
            health.dead_letters +=
                self.letters.subjects(&format!("{DEAD}.{}", consumer.name)).await?.values().sum::<u64>();
            let oldest = consumer.stream.following(&consumer.filter, position.settled[side]).await?;
            let age = oldest.and_then(|entry| SystemTime::now().duration_since(entry.time?).ok());
            health.lag_seconds = health.lag_seconds.max(age.unwrap_or_default().as_secs());
        }
        Ok(health)
    }
}

impl Session {
    /// Keeps the role's gauges current. A failure here is no reason to interrupt its work.
    pub(super) async fn report_health(&self) -> Result<(), StoreError> {
        loop {
            let position = Position::from(&*self.journal.ledger());
            self.context.health.send_replace(self.context.stores.health_of(&self.title, position).await.ok());
            tokio::time::sleep(INTERVAL).await;
        }
    }

    pub(super) fn report_stop(&self) {
        let damage = self.journal.ledger().damage.clone();
        self.context.health.send_replace(damage.is_some().then(|| Health {
            role: self.title.clone(),
            damage,
            ..Health::default()
        }));
    }
}
