//! A process manager that hears the whole log again after a recovery, and sends only the commands that were lost.
//!
//! A command has run if an event or a dead letter names it. One that yields no event leaves no such sign, so the log also
//! gives a horizon for each aggregate: a command says up to which event all had been sent before it, and a later event says
//! that all commands up to that one have been decided.

use std::collections::{BTreeSet, HashMap, VecDeque};

use espalier_store::{Entry, StoreError};
use serde::{Deserialize, Serialize};

use super::cause::{Reaction, Source};
use super::dead_letters::Undelivered;
use super::ledger::{Origin, Plan};
use super::messages;
use super::role::Kind;
use super::session::Session;
use super::stores::Stores;

/// Why a command is a dead letter after a recovery.
pub(super) const DOUBTFUL: &str = "the log does not show whether it has run before the recovery; retry it only if `wash es events` shows that it has not";
/// They are part of each write to the journal.
const MAX_FAILURES: usize = 1024;

/// What a recovery leaves in the ledger of a process manager.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Replay {
    /// Where the log ended.
    pub through: u64,
    /// How far the role had got with the log, as well as that is known.
    pub reached: u64,
    /// The subjects that it was known to have sent commands on.
    pub subjects: BTreeSet<String>,
    /// Whether it has got to `through` again.
    pub is_done: bool,
    /// The events that it has failed at in the replay. Their commands may have run, also when their letters are retried.
    pub failures: BTreeSet<u64>,
}

/// What the stores say of the commands to one aggregate.
#[derive(Default)]
struct Progress {
    /// The aggregate's era, in which the sequences of its commands rise.
    era: u64,
    /// Every command for an event up to here has been decided.
    horizon: Option<u64>,
    /// For commands that are not yet known to have all those before them decided: each one's sequence, and up to which
    /// event all commands were before it.
    unconfirmed: VecDeque<(u64, u64)>,
    /// The commands after the horizon that are in the queue or have a result, each by its event and its index.
    sent: BTreeSet<(u64, u64)>,
}

/// What the stores say of one process manager's commands.
#[derive(Default)]
pub(super) struct History {
    /// By subject.
    commands: HashMap<String, Progress>,
    /// The latest event that does not name its command, and so may be the result of any.
    last_unmarked: u64,
    /// The events that wait among the role's dead letters, and so are not heard again by themselves.
    parked: BTreeSet<u64>,
}

enum Verdict {
    Sent,
    Doubtful,
    Lost,
}

impl History {
    /// A command moves from the queue to the log or the letters, so in this order each is found, although aggregates are at work.
    async fn read(stores: &Stores, title: &str) -> Result<Self, StoreError> {
        let mut history = Self::default();
        let is_its = |reaction: &Reaction<'_>| reaction.process == title;
        let filter = format!("{}.*", messages::COMMANDS);
        stores
            .walk_queue(&filter, |entry| history.add_sent(&entry.subject, Reaction::of(entry).filter(is_its)))
            .await?;
        stores.walk_log(|entry| history.add_event(entry, Reaction::of(entry).filter(is_its))).await?;
        let mut after = 0;
        while let Some(letter) = stores.letter_after(after).await? {
            after = letter.number;
            history.add_sent(&letter.subject, letter.reaction().filter(is_its));
            if letter.consumer == title && letter.subject.starts_with(messages::EVENTS) {
                history.parked.insert(letter.sequence);
            }
        }
        Ok(history)
    }

    fn add_sent(&mut self, subject: &str, reaction: Option<Reaction<'_>>) {
        if let Some(Reaction { event, .. }) = reaction {
            self.commands.entry(subject.to_owned()).or_default().sent.insert((event.sequence, event.index));
        }
    }

    fn add_event(&mut self, entry: &Entry, reaction: Option<Reaction<'_>>) {
        let Some(origin) = Origin::of(entry) else { return };
        let Some((command, (Kind::Aggregate, name))) =
            Source::of(entry).zip(Kind::of_consumer(origin.sender))
        else {
            self.last_unmarked = entry.sequence;
            return;
        };
        let progress = self.commands.entry(format!("{}.{name}", messages::COMMANDS)).or_default();
        if std::mem::replace(&mut progress.era, origin.era) != origin.era {
            progress.unconfirmed.clear();
        }
        if let Some(Reaction { event, .. }) = reaction {
            progress.unconfirmed.extend((event.settled > 0).then_some((command.sequence, event.settled)));
            progress.sent.insert((event.sequence, event.index));
        }
        while let Some((_, sent)) =
            progress.unconfirmed.pop_front_if(|(sequence, _)| *sequence <= command.settled)
        {
            progress.horizon = progress.horizon.max(Some(sent));
        }
        while progress.sent.first().is_some_and(|(event, _)| Some(*event) <= progress.horizon) {
            progress.sent.pop_first();
        }
    }

    /// What has become of the command on `subject` with this `index` among those for the event `sequence`. The role has
    /// named its events in its commands since the event `marks_from`.
    fn judge(
        &self,
        replay: &Replay,
        marks_from: Option<u64>,
        subject: &str,
        (sequence, index): (u64, u64),
    ) -> Verdict {
        let progress = self.commands.get(subject);
        if progress.is_some_and(|progress| progress.sent.contains(&(sequence, index))) {
            return Verdict::Sent;
        }
        // With no horizon, a command that the role has sent may have been lost, or may have run and yielded no event.
        let (sent_through, doubtful_through) = match progress.and_then(|progress| progress.horizon) {
            Some(horizon) => (horizon, 0),
            None => (
                marks_from.filter(|_| replay.subjects.contains(subject)).unwrap_or(replay.reached),
                replay.reached,
            ),
        };
        if sequence <= sent_through {
            Verdict::Sent
        } else if sequence <= doubtful_through || sequence < self.last_unmarked {
            Verdict::Doubtful
        } else {
            Verdict::Lost
        }
    }
}

impl Session {
    async fn history(&self) -> Result<&History, StoreError> {
        self.history.get_or_try_init(|| History::read(&self.context.stores, &self.title)).await
    }

    pub(super) fn is_replaying(&self) -> bool {
        self.journal.ledger().replay.as_ref().is_some_and(|replay| !replay.is_done)
    }

    /// Whether a replay is to pass over the event `sequence`, because it is a dead letter.
    pub(super) async fn is_parked(&self, sequence: u64) -> Result<bool, StoreError> {
        Ok(self.is_replaying() && self.history().await?.parked.contains(&sequence))
    }

    /// Takes out of `plan`, which is for the event `sequence`, each command that may have run already.
    pub(super) async fn leave_out_sent(&self, sequence: u64, plan: &mut Plan) -> Result<(), StoreError> {
        let covers = |replay: &&Replay| {
            sequence <= replay.through && (!replay.is_done || replay.failures.contains(&sequence))
        };
        let Some(replay) = self.journal.ledger().replay.as_ref().filter(covers).cloned() else {
            return Ok(());
        };
        if plan.refusal.is_some() {
            let mut ledger = self.journal.ledger();
            let Some(replay) = ledger.replay.as_mut().filter(|replay| replay.failures.len() < MAX_FAILURES)
            else {
                return Err(StoreError::new(
                    &self.title,
                    "its actor fails at too many events of the log; deploy a version that can hear them",
                ));
            };
            replay.failures.insert(sequence);
        }
        let marks_from = self.journal.ledger().marks_from;
        for message in std::mem::take(&mut plan.messages) {
            match self.history().await?.judge(
                &replay,
                marks_from,
                &message.subject,
                (sequence, message.index.into()),
            ) {
                Verdict::Sent => {}
                Verdict::Lost => plan.messages.push(message),
                Verdict::Doubtful => {
                    let id =
                        format!("{} {} {sequence} {}", self.title, self.journal.ledger().era, message.index);
                    let event =
                        Source { sequence, time: 0, settled: 0, index: message.index.into(), count: 0 };
                    let reaction = Some(Reaction { process: &self.title, event });
                    let command = Undelivered {
                        subject: &message.subject,
                        sequence: 0,
                        payload: &message.payload,
                        reaction,
                    };
                    self.context.stores.dead_letter(&self.title, command, DOUBTFUL, &id).await?;
                }
            }
        }
        Ok(())
    }
}
