//! Accounting for the commands of process managers, which are numbered without a gap for each aggregate.
//!
//! Each number that has been given out must be in its sender's open plans, in the queue, or among those that its aggregate
//! has seen, and no other number may be anywhere. A command only moves in that order. So reading the senders first, then
//! the queue, and then the aggregates finds each one, although other roles are at work meanwhile.

use std::collections::{BTreeMap, BTreeSet};

use espalier_store::{Entry, StoreError};

use super::audit::{Stop, ensure};
use super::cause::{Reaction, Source, nanos};
use super::ledger::{COMMANDS, Ledger, Origin};
use super::messages;
use super::role::Kind;
use super::session::Session;

/// A process manager's title and an aggregate's name.
type Pair = (String, String);

#[derive(Default)]
struct Queued {
    /// Each with its era.
    numbers: BTreeMap<Pair, BTreeSet<(u64, u64)>>,
    /// The latest of the events that the commands follow from.
    newest_cause: Option<Source>,
}

impl Session {
    pub(super) async fn check_commands(&self) -> Result<(), Stop> {
        let stores = &self.context.stores;
        let before = stores.ledgers().await?;
        let queued = self.read_queue().await?;
        let after = stores.ledgers().await?;

        let mut pairs: BTreeSet<Pair> = queued.numbers.keys().cloned().collect();
        for (title, ledger) in &after {
            let receivers = ledger.numbers.keys().filter_map(|subject| aggregate_of(subject));
            pairs.extend(receivers.map(|name| (title.clone(), name.to_owned())));
            if let Some((_, name)) = Kind::of_consumer(title) {
                pairs.extend(
                    ledger.cursors[COMMANDS].seen.keys().map(|sender| (sender.clone(), name.to_owned())),
                );
            }
        }
        let is_aggregate = self.context.role.kind == Kind::Aggregate;
        pairs.retain(
            |(sender, name)| {
                if is_aggregate { *name == self.context.role.name } else { *sender == self.title }
            },
        );
        for pair @ (sender, name) in &pairs {
            let Some(latest) = after.get(sender).filter(|ledger| ledger.has_started()) else {
                let is_known = Kind::of_consumer(sender).is_some() && self.journal.is_known(sender).await?;
                ensure(!is_known, || format!("CC_JOURNAL has lost the record of {sender}"))?;
                continue;
            };
            let subject = format!("{}.{name}", messages::COMMANDS);
            let receiver = after.get(&Kind::Aggregate.consumer(name));
            let mut runs = receiver
                .and_then(|ledger| ledger.cursors[COMMANDS].runs(sender, latest.era))
                .cloned()
                .unwrap_or_default();
            for (_, number) in
                queued.numbers.get(pair).into_iter().flatten().filter(|(era, _)| *era == latest.era)
            {
                runs.entry(*number).or_insert(*number);
            }
            let numbered = latest.numbers.get(&subject).copied().unwrap_or_default();
            ensure(runs.values().all(|last| *last <= numbered), || {
                format!("{sender} has sent commands to {name} that are newer than its journal")
            })?;
            let earlier = before.get(sender).filter(|ledger| ledger.era == latest.era);
            let lost = earlier.map_or(0, |ledger| count_lost(ledger, latest, &subject, runs));
            ensure(lost == 0, || {
                format!("{lost} commands of {sender} to {name} are neither in CC_COMMANDS nor done")
            })?;
        }

        if let Some(cause) = queued.newest_cause {
            let is_there = match stores.events.get(cause.sequence).await? {
                Some(event) => nanos(&event) == cause.time,
                None => cause.sequence <= stores.events.extent().await?.last,
            };
            ensure(is_there, || {
                "CC_COMMANDS has commands that follow from events that CC_EVENTS lacks".to_owned()
            })?;
        }
        let mut ledger = self.journal.ledger();
        if ledger.written_off.is_none() {
            ledger.write_off();
        }
        Ok(())
    }

    async fn read_queue(&self) -> Result<Queued, StoreError> {
        let filter = self
            .sides
            .get(COMMANDS)
            .map_or(format!("{}.*", messages::COMMANDS), |side| side.consumer.filter.clone());
        let recovered = self.journal.ledger().recovered;
        let mut queued = Queued::default();
        let visit = |entry: &Entry| {
            if let (Some(Origin { sender, era, number }), Some(name)) =
                (Origin::of(entry), aggregate_of(&entry.subject))
            {
                queued.numbers.entry((sender.to_owned(), name.to_owned())).or_default().insert((era, number));
            }
            // What a recovery has left in the queue is meant to run.
            let cause = Reaction::of(entry)
                .map(|reaction| reaction.event)
                .filter(|event| event.time > 0 && entry.sequence > recovered);
            queued.newest_cause = queued.newest_cause.into_iter().chain(cause).max_by_key(|event| event.time);
        };
        self.context.stores.walk_queue(&filter, visit).await?;
        Ok(queued)
    }
}

fn aggregate_of(subject: &str) -> Option<&str> {
    subject.strip_prefix(messages::COMMANDS)?.strip_prefix('.')
}

/// How many of the commands that `sender` had numbered for `subject` are neither in its plans nor in `runs`, which may
/// overlap. `latest` is its ledger as it was read last.
fn count_lost(sender: &Ledger, latest: &Ledger, subject: &str, mut runs: BTreeMap<u64, u64>) -> u64 {
    let Some(written_off) = &latest.written_off else { return 0 };
    for message in sender.plans().flat_map(|plan| &plan.messages).filter(|message| message.subject == subject)
    {
        runs.entry(message.number).or_insert(message.number);
    }
    let numbered = sender.numbers.get(subject).copied().unwrap_or_default();
    let mut found_through = written_off.get(subject).copied().unwrap_or_default();
    let mut lost = 0;
    for (first, last) in runs.into_iter().take_while(|(first, _)| *first <= numbered) {
        lost += first.saturating_sub(found_through + 1);
        found_through = found_through.max(last);
    }
    lost + numbered.saturating_sub(found_through)
}

#[test]
fn a_command_is_lost_only_if_no_run_has_it() {
    let sender = Ledger {
        numbers: [("a".into(), 10)].into(),
        written_off: Some([("a".into(), 2)].into()),
        ..Ledger::new()
    };
    let lost = |runs: &[(u64, u64)]| count_lost(&sender, &sender, "a", runs.iter().copied().collect());
    assert_eq!(
        [lost(&[(3, 10)]), lost(&[(1, 8), (4, 4), (9, 12)]), lost(&[(4, 6), (9, 9), (12, 12)]), lost(&[])],
        [0, 0, 4, 8]
    );
}
