//! A role's record in the journal: who holds it, how far it has got, and what it has decided and not yet done.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use espalier_store::Entry;
use serde::{Deserialize, Serialize};

use super::replay::Replay;
use super::skipped::Skipped;
use super::state_counts::StateCounts;
use super::states::State;

/// The header that numbers a message among those that one role has sent to one place.
pub(super) const ORIGIN: &str = "Espalier-Origin";
/// Anyone can write that header, so what is kept of it is bounded. Forgetting can only let a repeat through.
const MAX_SENDERS: usize = 256;
const MAX_RUNS: usize = 4096;

/// The index of the cursor of events, and of that of commands.
pub(super) const EVENTS: usize = 0;
pub(super) const COMMANDS: usize = 1;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Ledger {
    /// Empty if nobody holds the role.
    pub holder: String,
    pub key_field: String,
    /// Tells this ledger's numbers from those of one that was lost.
    pub era: u64,
    /// How many messages it has numbered: for the log, and for each aggregate.
    pub numbers: BTreeMap<String, u64>,
    /// No event of a finished command is later in the log than this.
    pub published: u64,
    /// Whether the states have yet to be removed for a rebuild.
    pub must_clear: bool,
    pub skipped: Skipped,
    pub cursors: [Cursor; 2],
    /// What it has written to the bucket of states. `None` until those have been counted.
    #[serde(default)]
    pub tally: Option<StateCounts>,
    /// For each aggregate, the number up to which a process manager's commands need not be accounted for. `None` in the
    /// record of a version that did not account for them.
    #[serde(default)]
    pub written_off: Option<BTreeMap<String, u64>>,
    /// Why the role has stopped, for as long as its stores are out of step.
    #[serde(default)]
    pub damage: Option<String>,
    /// Whether `wash es recover` has begun and not finished. Nobody else may hold the role meanwhile.
    #[serde(default)]
    pub is_recovering: bool,
    /// What a process manager needs in order to hear the log again after a recovery.
    #[serde(default)]
    pub replay: Option<Replay>,
    /// The place in the log after which a process manager's commands have named their events.
    #[serde(default)]
    pub marks_from: Option<u64>,
    /// Where the queue ended at the latest recovery. Lost commands have been sent again after those up to there.
    #[serde(default)]
    pub recovered: u64,
}

impl Ledger {
    pub fn new() -> Self {
        Self { era: rand::random::<u32>().into(), ..Self::default() }
    }

    /// Whether the role has ever been at work under this record.
    pub fn has_started(&self) -> bool {
        self.cursors[EVENTS].created.is_some()
    }

    /// Takes note that no command that has a number so far may be missed.
    pub fn write_off(&mut self) {
        self.written_off = Some(self.numbers.clone());
    }

    /// The plans that are decided and not yet done.
    pub fn plans(&self) -> impl Iterator<Item = &Arc<Plan>> {
        self.cursors.iter().flat_map(|cursor| cursor.open.values().flatten())
    }
}

/// How far a role has got with one stream.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Cursor {
    /// When that stream was made. `None` until the role has first been held.
    pub created: Option<SystemTime>,
    /// Every entry up to here is done with, unless it is open.
    pub through: u64,
    /// None of those is later than this. One that is has taken the place of an entry that was lost.
    pub newest: Option<SystemTime>,
    /// Each with what is to follow from it, once that is decided.
    pub open: BTreeMap<u64, Option<Arc<Plan>>>,
    /// By sender: its era, and the runs of its numbers that have come, each from its first to its last.
    pub seen: BTreeMap<String, (u64, BTreeMap<u64, u64>)>,
}

/// All that follows from one message.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Plan {
    /// Tells it from another for the same message.
    pub id: u64,
    pub key: String,
    pub change: Option<State>,
    /// 1 if the change gives a value to a key that had none, and -1 if it takes one away.
    #[serde(default)]
    pub growth: i8,
    pub messages: Vec<Outgoing>,
    pub refusal: Option<Refusal>,
    pub reply_to: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Outgoing {
    pub subject: String,
    pub payload: Bytes,
    pub number: u64,
    /// Its place among the messages that its actor gave, of which a replay may leave some out.
    #[serde(default)]
    pub index: u32,
}

/// Why nothing else follows.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Refusal {
    Rejected(String),
    Failed(String),
}

impl Plan {
    /// No less than it takes in the journal.
    pub fn weight(&self) -> usize {
        let state = self.change.as_ref().and_then(|change| change.value.as_ref()).map_or(0, Bytes::len);
        let messages = self.messages.iter().map(|message| message.subject.len() + message.payload.len() + 56);
        let reason =
            self.refusal.as_ref().map_or(0, |(Refusal::Rejected(why) | Refusal::Failed(why))| why.len());
        self.key.len()
            + self.reply_to.as_ref().map_or(0, String::len)
            + state
            + messages.sum::<usize>()
            + reason
            + 128
    }
}

/// The value of the header [`ORIGIN`].
#[derive(Debug, Clone, Copy)]
pub(super) struct Origin<'a> {
    pub sender: &'a str,
    pub era: u64,
    pub number: u64,
}

impl<'a> Origin<'a> {
    pub fn of(entry: &'a Entry) -> Option<Self> {
        let mut words = entry.header(ORIGIN).filter(|header| header.len() < 200)?.split(' ');
        let origin = Self {
            sender: words.next()?,
            era: words.next()?.parse().ok()?,
            number: words.next()?.parse().ok()?,
        };
        (origin.number < u64::MAX).then_some(origin)
    }
}

impl std::fmt::Display for Origin<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {} {}", self.sender, self.era, self.number)
    }
}

impl Cursor {
    /// Every entry up to here is done with.
    pub fn settled(&self) -> u64 {
        self.open.keys().next().map_or(self.through, |first| first - 1)
    }

    /// The runs of numbers that have come from `sender` in `era`.
    pub fn runs(&self, sender: &str, era: u64) -> Option<&BTreeMap<u64, u64>> {
        self.seen.get(sender).filter(|(known, _)| *known == era).map(|(_, runs)| runs)
    }

    pub fn has_seen(&self, Origin { sender, era, number }: Origin<'_>) -> bool {
        let run = self.runs(sender, era).and_then(|runs| runs.range(..=number).next_back());
        run.is_some_and(|(_, last)| number <= *last)
    }

    /// Whether `entry` has taken the place of one that the role has read, and that was lost.
    pub fn is_replaced_by(&self, entry: &Entry) -> bool {
        entry.sequence <= self.through && entry.time > self.newest
    }

    /// Takes note of a message, and says whether it is the first with its number.
    pub fn is_first(&mut self, origin: Origin<'_>) -> bool {
        if self.has_seen(origin) {
            return false;
        }
        let Origin { sender, era, number } = origin;
        if self.seen.get(sender).is_none_or(|(known, _)| *known != era) {
            if self.seen.len() >= MAX_SENDERS {
                self.seen.pop_first();
            }
            self.seen.insert(sender.to_owned(), (era, BTreeMap::new()));
        }
        let is_crowded = self.seen.values().map(|(_, runs)| runs.len()).sum::<usize>() > MAX_RUNS;
        let Some((_, runs)) = self.seen.get_mut(sender) else { return true };
        let first = runs
            .range(..number)
            .next_back()
            .filter(|(_, last)| **last + 1 == number)
            .map_or(number, |(first, _)| *first);
        let last = runs.remove(&(number + 1)).unwrap_or(number);
        runs.insert(first, last);
        if is_crowded && runs.len() > 1 {
            runs.pop_first();
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn each_number_is_first_once_in_any_order(numbers in prop::collection::vec(1..20u64, 0..60)) {
            let mut cursor = Cursor::default();
            let mut seen = std::collections::HashSet::new();
            for number in numbers.into_iter().chain(1..20) {
                prop_assert_eq!(cursor.is_first(Origin { sender: "a", era: 1, number }), seen.insert(number));
            }
            prop_assert_eq!(&cursor.seen["a"].1, &[(1, 19)].into());
            let later = Origin { sender: "a", era: 2, number: 1 };
            prop_assert!(cursor.is_first(later));
        }
    }

    #[test]
    fn a_plan_takes_no_more_room_than_its_weight() {
        let message = Outgoing {
            subject: "s".repeat(300),
            payload: vec![0; 70_000].into(),
            number: u64::MAX,
            index: u32::MAX,
        };
        let change = Some(State { value: Some(vec![0; 70_000].into()), revision: u64::MAX });
        let refusal = Some(Refusal::Rejected("r".repeat(300)));
        let reply_to = Some("t".repeat(256));
        let plan = Plan {
            id: u64::MAX,
            key: "k".repeat(70_000),
            change,
            growth: -1,
            messages: vec![message; 20],
            refusal,
            reply_to,
        };
        assert!(crate::stored::to_stored(&plan).len() <= plan.weight());
    }
}
