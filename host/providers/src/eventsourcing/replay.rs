//! A process manager that hears the whole log again after a recovery, and sends only the commands that were lost.

use std::collections::{BTreeSet, HashMap, VecDeque};

use espalier_store::{Entry, StoreError};
use serde::{Deserialize, Serialize};

use super::cause::{Reaction, Source};
use super::ledger::{Origin, Plan};
use super::letters::Undelivered;
use super::messages;
use super::role::Kind;
use super::session::Session;
use super::stores::Stores;

/// Why a command is a dead letter after a recovery.
pub(super) const DOUBTFUL: &str = "it may have run before the recovery, under a version whose events do not name their \
                                   commands; retry it only if `wash es events` shows that it has not";

/// What a recovery leaves in the ledger of a process manager, until that has caught up.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Replay {
    /// Where the log ended.
    pub through: u64,
    /// How far the role had got with the log, as well as that is known.
    pub reached: u64,
    /// The subjects that it was known to have sent commands on.
    pub subjects: BTreeSet<String>,
}

/// What the log says of the commands to one aggregate.
#[derive(Default)]
struct Progress {
    /// The aggregate's era, in which the sequences of its commands rise.
    era: u64,
    /// Every command for an event up to here has been decided.
    horizon: Option<u64>,
    /// The least that any of the commands says had been sent before it.
    earliest: Option<u64>,
    /// For commands that are not yet known to have all those before them decided: each one's sequence, and up to which
    /// event all commands were before it.
    unconfirmed: VecDeque<(u64, u64)>,
    /// The commands after the horizon that have a result, each by its event and its index.
    done: BTreeSet<(u64, u64)>,
}

/// What the log and the dead letters say of one process manager's commands.
pub(super) struct History {
    replay: Replay,
    /// By subject.
    commands: HashMap<String, Progress>,
    /// The latest event that does not name its command, and so may be the result of any.
    last_unmarked: u64,
    /// The events that the role has failed at. They wait among the dead letters, and are not heard again by themselves.
    failed: BTreeSet<u64>,
}

enum Verdict {
    Done,
    Doubtful,
    Lost,
}

impl History {
    pub async fn read(stores: &Stores, title: &str, replay: Replay) -> Result<Self, StoreError> {
        let mut history =
            Self { replay, commands: HashMap::new(), last_unmarked: 0, failed: BTreeSet::new() };
        let mut read_through = 0;
        let mut log = stores.events.scan(&format!("{}.*", messages::EVENTS)).await?;
        while let Some(entry) = log.next().await?.filter(|entry| entry.sequence <= history.replay.through) {
            read_through = entry.sequence;
            history.add_event(title, &entry);
        }
        // A scan may be served by a copy that is behind, and a result that it lacked would have its command sent again.
        let next = stores.events.following(&format!("{}.*", messages::EVENTS), read_through).await?;
        if next.is_some_and(|entry| entry.sequence <= history.replay.through) {
            return Err(stores.events.failed("the server that was read is behind the others"));
        }
        let mut after = 0;
        while let Some(letter) = stores.letter_after(after).await? {
            after = letter.number;
            if letter.consumer == title && letter.subject.starts_with(messages::EVENTS) {
                history.failed.insert(letter.sequence);
            } else if let Some(Reaction { event, .. }) =
                letter.reaction().filter(|reaction| reaction.process == title)
            {
                history
                    .commands
                    .entry(letter.subject.clone())
                    .or_default()
                    .done
                    .insert((event.sequence, event.index));
            }
        }
        Ok(history)
    }

    fn add_event(&mut self, title: &str, entry: &Entry) {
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
        if let Some(Reaction { event, .. }) = Reaction::of(entry).filter(|reaction| reaction.process == title)
        {
            progress.earliest =
                Some(progress.earliest.map_or(event.settled, |earliest| earliest.min(event.settled)));
            progress.unconfirmed.push_back((command.sequence, event.settled));
            progress.done.insert((event.sequence, event.index));
        }
        while let Some((_, sent)) =
            progress.unconfirmed.pop_front_if(|(sequence, _)| *sequence <= command.settled)
        {
            progress.horizon = progress.horizon.max(Some(sent));
        }
        while progress.done.first().is_some_and(|(event, _)| Some(*event) <= progress.horizon) {
            progress.done.pop_first();
        }
    }

    pub fn has_failed_at(&self, event: u64) -> bool {
        self.failed.contains(&event)
    }

    /// What has become of the command with this `index` among those for the event `sequence`.
    fn judge(&self, subject: &str, sequence: u64, index: u64) -> Verdict {
        let progress = self.commands.get(subject);
        let Replay { reached, subjects, .. } = &self.replay;
        // Without a result in the log, the role's very first commands are lost, or else it did not send such commands then.
        let otherwise = if subjects.contains(subject) && self.last_unmarked == 0 { 0 } else { *reached };
        let horizon =
            progress.and_then(|progress| progress.horizon.or(progress.earliest)).unwrap_or(otherwise);
        if sequence <= horizon || progress.is_some_and(|progress| progress.done.contains(&(sequence, index)))
        {
            Verdict::Done
        } else if sequence < self.last_unmarked {
            Verdict::Doubtful
        } else {
            Verdict::Lost
        }
    }
}

impl Session {
    /// Takes out of `plan`, which is for the event `sequence`, each command that may have run already.
    pub(super) async fn leave_out_sent(&self, sequence: u64, plan: &mut Plan) -> Result<(), StoreError> {
        let is_replayed =
            |history: &&History| sequence <= history.replay.through && !history.has_failed_at(sequence);
        let Some(history) =
            self.history.get().filter(is_replayed).filter(|_| self.journal.ledger().replay.is_some())
        else {
            return Ok(());
        };
        for message in std::mem::take(&mut plan.messages) {
            match history.judge(&message.subject, sequence, message.index.into()) {
                Verdict::Done => {}
                Verdict::Lost => plan.messages.push(message),
                Verdict::Doubtful => {
                    let id =
                        format!("{} {} {sequence} {}", self.title, self.journal.ledger().era, message.index);
                    let command = Undelivered {
                        subject: &message.subject,
                        sequence: 0,
                        payload: &message.payload,
                        reaction: None,
                    };
                    self.post.stores.bury(&self.title, command, DOUBTFUL, &id).await?;
                }
            }
        }
        Ok(())
    }
}
