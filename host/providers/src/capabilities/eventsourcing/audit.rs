//! What a role checks before it does any work: that the queue, the log, its journal and its states tell one story.
//!
//! They do after any crash, because each write follows from a plan that the journal had first. They may not after a
//! restore of streams that were copied one after another, or after a deletion. To go on then would lose some messages and
//! apply others twice, so the role stops until they agree again, or until `wash es recover` has made them.

use std::collections::BTreeSet;

use espalier_store::{Entry, Extent, StoreError};

use super::cause::Reaction;
use super::handling::Task;
use super::ledger::{COMMANDS, Cursor, EVENTS, Origin};
use super::messages;
use super::role::Kind;
use super::session::Session;
use super::skipped::Skipped;
use super::state_counts::count_values;
use super::states::PLAN;

/// Why a role does not begin its work.
pub(super) enum Stop {
    Unavailable(StoreError),
    /// With what does not agree.
    Damage(String),
}

impl From<StoreError> for Stop {
    fn from(error: StoreError) -> Self {
        Self::Unavailable(error)
    }
}

pub(super) fn ensure(is_sound: bool, damage: impl FnOnce() -> String) -> Result<(), Stop> {
    if is_sound { Ok(()) } else { Err(Stop::Damage(damage())) }
}

/// What an operator is told of `damage`.
pub(super) fn advice(damage: &str) -> String {
    format!("its stores are out of step, as after a restore or a deletion: {damage}; run `wash es recover`")
}

impl Session {
    /// Fails if the stores are out of step. Otherwise the ledger then has the role's place in each stream.
    pub(super) async fn audit(&self) -> Result<(), StoreError> {
        let outcome = self.check_all().await;
        match outcome {
            Ok(()) => self.journal.ledger().damage = None,
            Err(Stop::Unavailable(error)) => return Err(error),
            Err(Stop::Damage(damage)) => {
                let error = StoreError::new(&self.title, advice(&damage));
                self.journal.ledger().damage = Some(damage);
                return Err(error);
            }
        }
        self.journal.commit().await?;
        self.journal.make_known().await
    }

    async fn check_all(&self) -> Result<(), Stop> {
        let is_new = !self.journal.ledger().has_started();
        if is_new {
            self.check_newness().await?;
        } else {
            self.check_log().await?;
        }
        if self.context.role.kind.has_state() {
            self.check_states().await?;
            self.check_commands().await?;
        }
        if !is_new && self.context.role.kind == Kind::Aggregate {
            self.check_queue().await?;
        }
        let mut places = Vec::new();
        for side in &self.sides {
            places.push((side.consumer.ensure().await?.acked, side.consumer.stream.extent().await?));
        }
        let mut ledger = self.journal.ledger();
        for (cursor, (acked, extent)) in ledger.cursors.iter_mut().zip(places) {
            // A new role goes on from where its consumer is, which Concordance's provider may have used.
            if is_new {
                cursor.through = acked.min(extent.last);
                cursor.newest = extent.last_time;
            }
            cursor.created = Some(extent.created);
        }
        ledger.marks_from =
            ledger.marks_from.or(ledger.replay.is_none().then(|| ledger.cursors[EVENTS].through));
        Ok(())
    }

    /// A role with no ledger is new only if nothing shows that it has been at work here before.
    async fn check_newness(&self) -> Result<(), Stop> {
        let stores = &self.context.stores;
        let title = &self.title;
        let lost = |title: &str| format!("CC_JOURNAL has lost the record of {title}");
        let ledgers = stores.ledgers().await?;
        let has_commanded = ledgers.values().any(|ledger| ledger.cursors[COMMANDS].seen.contains_key(title));
        ensure(!has_commanded && !self.journal.is_known(title).await?, || lost(title))?;
        let state = match self.context.role.kind.has_state() {
            true => stores.states.following(&self.states.filter(), 0).await?,
            false => None,
        };
        ensure(state.as_ref().is_none_or(|state| state.header(PLAN).is_none()), || lost(title))?;

        let acked = self.sides[EVENTS].consumer.ensure().await?.acked;
        let mut senders = BTreeSet::new();
        let mut log = stores.events.scan(&format!("{}.*", messages::EVENTS)).await?;
        while let Some(entry) = log.next().await? {
            let sender = Origin::of(&entry).map(|origin| origin.sender);
            let is_its_own =
                sender == Some(title) || Reaction::of(&entry).is_some_and(|cause| cause.process == title);
            // Concordance's provider has stopped before this one sent anything.
            let has_heard_ours = sender.is_some() && entry.sequence <= acked;
            ensure(!is_its_own && !has_heard_ours, || lost(title))?;
            let would_replay =
                state.is_some() && acked == 0 && Task::of(&self.context.role, EVENTS, &entry).is_some();
            ensure(!would_replay, || format!("{title} has states, and no record of which events they hold"))?;
            senders.extend(
                sender
                    .filter(|sender| Kind::of_consumer(sender).is_some() && !senders.contains(*sender))
                    .map(str::to_owned),
            );
        }
        // If the whole journal is gone, so is every other sign that this role has been at work.
        let ledgers = stores.ledgers().await?;
        let has_record = |sender: &String| ledgers.get(sender).is_some_and(|ledger| ledger.has_started());
        senders.iter().try_for_each(|sender| ensure(has_record(sender), || lost(sender)))
    }

    async fn check_log(&self) -> Result<(), Stop> {
        let log = &self.context.stores.events;
        let title = &self.title;
        let cursor = self.journal.ledger().cursors[EVENTS].clone();
        let extent = log.extent().await?;
        let first = log.following(&self.sides[EVENTS].consumer.filter, 0).await?;
        let start = first.as_ref().map_or(extent.last + 1, |first| first.sequence);
        if is_remade(&cursor, &extent, first) {
            let has_states = self.context.role.kind.has_state() && count_values(&self.states).await? > 0;
            ensure(!has_states, || {
                format!("CC_EVENTS has been made anew, and {title} has states from the former log")
            })?;
            tracing::warn!("CC_EVENTS has been made anew, so {title} reads it from its start");
            let mut ledger = self.journal.ledger();
            ledger.cursors[EVENTS] = Cursor { created: Some(extent.created), ..Cursor::default() };
            ledger.published = 0;
            ledger.skipped = Skipped::default();
            ledger.tally = None;
            ledger.replay = None;
            ledger.marks_from = Some(0);
            ledger.write_off();
            return Ok(());
        }
        let known = cursor.through.max(self.journal.ledger().published);
        let latest = if cursor.through > 0 { log.get(cursor.through).await? } else { None };
        ensure(extent.last >= known && !latest.is_some_and(|entry| cursor.is_replaced_by(&entry)), || {
            format!("CC_EVENTS no longer has all of the {known} entries that {title} has read")
        })?;
        let has_missed =
            self.context.role.kind.has_state() && cursor.through > 0 && start > cursor.through + 1;
        ensure(!has_missed, || format!("CC_EVENTS has lost events that {title} had yet to read"))?;
        if self.context.role.kind == Kind::Aggregate {
            let era = self.journal.ledger().era;
            let numbered = self.journal.ledger().numbers.get(messages::EVENTS).copied().unwrap_or_default();
            let mut later = log.scan_after(&self.sides[EVENTS].consumer.filter, known).await?;
            while let Some(entry) = later.next().await? {
                let own = Origin::of(&entry).filter(|origin| origin.sender == title);
                ensure(own.is_none_or(|origin| origin.era == era && origin.number <= numbered), || {
                    format!("CC_EVENTS has events of {title} that are newer than its journal")
                })?;
            }
        }
        Ok(())
    }

    async fn check_queue(&self) -> Result<(), Stop> {
        let queue = &self.context.stores.commands;
        let title = &self.title;
        let filter = &self.sides[COMMANDS].consumer.filter;
        let cursor = self.journal.ledger().cursors[COMMANDS].clone();
        let extent = queue.extent().await?;
        // An operator may remove a command. But a process manager's is half of something, and its number counts as come.
        for (sequence, _) in cursor.open.iter().filter(|(_, plan)| plan.is_none() && !cursor.seen.is_empty())
        {
            let is_there = queue.get(*sequence).await?.is_some_and(|entry| !cursor.is_replaced_by(&entry));
            ensure(is_there, || format!("CC_COMMANDS has lost commands that {title} had yet to decide"))?;
        }
        let mut next = queue.following(filter, 0).await?;
        if is_remade(&cursor, &extent, next.clone()) {
            ensure(cursor.open.values().all(Option::is_none), || {
                format!("CC_COMMANDS has lost commands that {title} had not finished")
            })?;
            tracing::warn!("CC_COMMANDS has been made anew, so {title} reads it from its start");
            self.journal.ledger().cursors[COMMANDS] = Cursor { seen: cursor.seen, ..Cursor::default() };
            return Ok(());
        }
        let short = || {
            format!("CC_COMMANDS no longer has all of the {} entries that {title} has read", cursor.through)
        };
        ensure(extent.last >= cursor.through, short)?;
        while let Some(entry) = next.filter(|entry| entry.sequence <= cursor.through) {
            ensure(!cursor.is_replaced_by(&entry), short)?;
            next = queue.following(filter, entry.sequence).await?;
        }
        Ok(())
    }
}

/// Whether a stream, which begins with `first`, has nothing of what `cursor` has read.
fn is_remade(cursor: &Cursor, extent: &Extent, first: Option<Entry>) -> bool {
    match first {
        Some(first) => cursor.is_replaced_by(&first),
        // Servers may tell different times for the making of one stream, so that alone does not decide.
        None => extent.last < cursor.through && cursor.created != Some(extent.created),
    }
}
