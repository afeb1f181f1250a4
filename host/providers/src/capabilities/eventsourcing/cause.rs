//! The headers that say what each command and event followed from.
//!
//! With them, the log alone shows which commands have had their effect. That is how a role can tell that its stores are
//! out of step, and how a recovery can tell which commands to send again.

use std::fmt;
use std::time::{SystemTime, UNIX_EPOCH};

use espalier_store::Entry;

use super::role::Kind;

/// On an event: the [`Source`] that is its command.
pub(super) const CAUSE: &str = "Espalier-Cause";
/// On a process manager's command, and on the events that follow from that: a [`Reaction`].
pub(super) const REACTION: &str = "Espalier-Reaction";

/// The time at which a stream stored `entry`. Unlike its sequence, that is not used again after a restore.
pub(super) fn nanos(entry: &Entry) -> u64 {
    entry.time.map_or(0, since_epoch)
}

pub(super) fn since_epoch(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |time| time.as_nanos() as u64)
}

/// The message that a role was working on when it sent another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Source {
    pub sequence: u64,
    /// See [`nanos`].
    pub time: u64,
    /// The role had finished every message of that stream up to here.
    pub settled: u64,
    /// The place of the sent message among the `count` that followed from this one.
    pub index: u64,
    pub count: u64,
}

impl Source {
    /// The command that the event `entry` followed from.
    pub fn of(entry: &Entry) -> Option<Self> {
        Self::parse(entry.header(CAUSE)?)
    }

    fn parse(text: &str) -> Option<Self> {
        let numbers: Vec<u64> = text.splitn(5, ' ').map(|word| word.parse().ok()).collect::<Option<_>>()?;
        let [sequence, time, settled, index, count] = numbers.try_into().ok()?;
        Some(Self { sequence, time, settled, index, count })
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {} {} {}", self.sequence, self.time, self.settled, self.index, self.count)
    }
}

/// A process manager, and the event at which it sent a command.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Reaction<'a> {
    /// The name of its consumer.
    pub process: &'a str,
    pub event: Source,
}

impl<'a> Reaction<'a> {
    pub fn of(entry: &'a Entry) -> Option<Self> {
        Self::parse(entry.header(REACTION)?)
    }

    pub fn parse(text: &'a str) -> Option<Self> {
        let (process, event) = text.split_once(' ')?;
        let (kind, _) = Kind::of_consumer(process)?;
        (kind == Kind::ProcessManager).then_some(Self { process, event: Source::parse(event)? })
    }
}

impl fmt::Display for Reaction<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.process, self.event)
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
        fn a_reaction_is_read_as_it_was_written(numbers in any::<[u64; 5]>(), noise in "(PM_a)?[ 0-9.>-]{0,9}") {
            let [sequence, time, settled, index, count] = numbers;
            let reaction = Reaction { process: "PM_a", event: Source { sequence, time, settled, index, count } };
            let text = reaction.to_string();
            prop_assert_eq!(Reaction::parse(&text), Some(reaction));
            prop_assert_eq!(Reaction::parse(&noise), None);
        }
    }
}
