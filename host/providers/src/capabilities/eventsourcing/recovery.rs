//! `wash es recover`: making the queue, the journal and the states agree with the log again.
//!
//! The log is taken for the truth. Every role is stopped, the queue loses what has run already, and each role gets a new
//! ledger that has it remove its states and hear the log from the start. Each step can be done again, so a recovery that
//! is interrupted is finished by the next.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use async_nats::HeaderMap;
use espalier_store::LeaseStore;
use espalier_store::{Durable, Entry, Extent, Log, Position, StoreError, Write};
use serde::Serialize;

use super::cause::{CAUSE, REACTION, Reaction, Source, nanos, since_epoch};
use super::journal::{self, KNOWN, LEASE_DURATION};
use super::ledger::{COMMANDS, Cursor, EVENTS, Ledger, ORIGIN, Origin};
use super::messages;
use super::replay::{DOUBTFUL, Replay};
use super::role::Kind;
use super::stores::{JOURNAL, Stores};
use crate::stored::to_stored;

/// How often a ledger is taken only if it is still as it was read.
const CONDITIONAL_TRIES: u32 = 20;

/// What becomes of the states in a recovery.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// They are removed, and made anew from the log.
    Rebuild,
    /// They stay as they are, and their roles go on from the end of the log.
    KeepStates,
}

/// What a recovery has done.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Recovery {
    /// Where the log ended.
    pub through: u64,
    /// The roles that have a new ledger, by the names of their consumers of events.
    pub roles: Vec<String>,
    /// The names of the projectors, whose own stores it cannot mend.
    pub projectors: Vec<String>,
    /// How many commands left the queue because they had run, or follow from events that the log lacks.
    pub removed_commands: u64,
    /// The places in the log of events whose commands had further events that the log lacks.
    pub incomplete_events: Vec<u64>,
    /// The roles that go on from the end of the log, although they may not have got that far.
    pub unplaced_roles: Vec<String>,
}

/// What is known of a command in the queue.
struct Queued {
    aggregate: String,
    time: u64,
    has_run: bool,
    /// Whether an event that does not name its command may be its result.
    is_doubtful: bool,
}

impl Stores {
    /// How many events are missing from the log, in words, if any are.
    pub async fn missing_events(&self) -> Result<Option<String>, StoreError> {
        self.lost_events()
            .await
            .map(|lost| (lost > 0).then(|| format!("{lost} events are missing from the log")))
    }

    /// Why a rebuild from the log would lose what the states hold, if it would.
    pub async fn log_gap(&self) -> Result<Option<String>, StoreError> {
        if let Some(gap) = self.missing_events().await? {
            return Ok(Some(gap));
        }
        self.ensure().await?;
        let first_state = self.states.following("$KV.CC_STATE.>", 0).await?;
        let first_event = self.events.following(&format!("{}.*", messages::EVENTS), 0).await?;
        let is_older = |state: Entry| first_event.is_none_or(|event| state.time < event.time);
        Ok(first_state
            .is_some_and(is_older)
            .then(|| "there are states that are older than the log".to_owned()))
    }

    /// Returns once the roles may start again. They then do the rest.
    pub async fn recover(&self, mode: Mode) -> Result<Recovery, StoreError> {
        self.ensure().await?;
        let log = self.existing_journals().await?;
        let log = log.ok_or_else(|| {
            StoreError::new(JOURNAL, "it is missing; start builtin://eventsourcing, which makes it")
        })?;
        let holder = uuid::Uuid::new_v4().simple().to_string();
        let mut titles: BTreeSet<String> =
            [self.titles("").await?, self.titles(&format!("{KNOWN}.")).await?].concat().into_iter().collect();
        let acks: HashMap<String, u64> = Durable::list(&self.events)
            .await?
            .into_iter()
            .map(|(name, progress)| (name, progress.acked))
            .collect();
        titles.extend(acks.keys().filter(|name| Kind::of_consumer(name).is_some()).cloned());
        let mut ledgers = BTreeMap::new();
        for title in titles {
            ledgers.insert(title.clone(), take_over(&log, &title, &holder).await?);
        }
        // A former holder finds out at its next write to the journal, and may publish until then.
        tokio::time::sleep(LEASE_DURATION).await;

        let mut recovery = Recovery::default();
        let mut queue = self.read_queue().await?;
        let (titles, incomplete) = self.read_log(&mut queue).await?;
        for title in titles {
            if !ledgers.contains_key(&title) {
                ledgers.insert(title.clone(), take_over(&log, &title, &holder).await?);
            }
        }
        for event in incomplete {
            let ledger =
                Origin::of(&event).and_then(|origin| ledgers.get(origin.sender)).map(|(ledger, _)| ledger);
            if !self.complete(&event, ledger).await? {
                recovery.incomplete_events.push(event.sequence);
            }
        }
        let extent = self.events.extent().await?;
        recovery.through = extent.last;
        self.mend_letters(&mut queue, mode).await?;
        let commanded = self.mend_queue(queue, mode, &mut recovery).await?;
        let queue = self.commands.extent().await?;
        for (title, (ledger, position)) in &mut ledgers {
            let Some((kind, name)) = Kind::of_consumer(title) else { continue };
            let reached = match (&ledger.replay, acks.get(title)) {
                (Some(replay), _) if !replay.is_done => Some(replay.reached),
                _ if ledger.has_started() => Some(ledger.cursors[EVENTS].settled()),
                (_, acked) => acked.copied().filter(|acked| *acked > 0),
            };
            let subjects = commanded.get(title).into_iter().flatten().chain(ledger.numbers.keys());
            let replay = Replay {
                through: extent.last,
                reached: reached.unwrap_or(u64::MAX).min(extent.last),
                subjects: subjects
                    .chain(ledger.replay.iter().flat_map(|replay| &replay.subjects))
                    .cloned()
                    .collect(),
                is_done: extent.last == 0,
                failures: ledger.replay.as_ref().map(|replay| replay.failures.clone()).unwrap_or_default(),
            };
            let may_skip = match kind {
                Kind::Projector => false,
                Kind::Notifier => reached.is_none(),
                _ => mode == Mode::KeepStates && reached.is_none_or(|reached| reached < extent.last),
            };
            *ledger = renewed(ledger, kind, mode, replay, [&extent, &queue]);
            *position = rewrite(&log, title, ledger, *position).await?;
            for (consumer, stream) in self.consumers(kind, name).iter().zip([&extent, &queue]) {
                if consumer.ensure().await?.delivered > stream.last {
                    consumer.delete().await?;
                }
            }
            recovery.roles.push(title.clone());
            recovery.projectors.extend((kind == Kind::Projector).then(|| name.to_owned()));
            recovery.unplaced_roles.extend(may_skip.then(|| title.clone()));
        }
        // Each role looks at the others' ledgers when it starts, so none is let go until all are new.
        for (title, (ledger, position)) in &mut ledgers {
            ledger.is_recovering = false;
            ledger.holder.clear();
            rewrite(&log, title, ledger, *position).await?;
        }
        Ok(recovery)
    }

    async fn read_queue(&self) -> Result<BTreeMap<u64, Queued>, StoreError> {
        let mut queue = BTreeMap::new();
        let visit = |entry: &Entry| {
            let aggregate = entry.subject.rsplit('.').next().unwrap_or_default().to_owned();
            queue.insert(
                entry.sequence,
                Queued { aggregate, time: nanos(entry), has_run: false, is_doubtful: false },
            );
        };
        self.walk_queue(&format!("{}.*", messages::COMMANDS), visit).await?;
        Ok(queue)
    }

    /// Marks the commands of `queue` that have run. It gives the roles that the log names, and the last event of each
    /// command that had further ones.
    async fn read_log(
        &self,
        queue: &mut BTreeMap<u64, Queued>,
    ) -> Result<(BTreeSet<String>, Vec<Entry>), StoreError> {
        let mut titles = BTreeSet::new();
        // By aggregate: its latest event that names a command, and the time of its latest that does not.
        let mut latest = HashMap::<String, Source>::new();
        let mut unmarked = HashMap::<String, u64>::new();
        let mut incomplete = BTreeMap::new();
        let visit = |entry: &Entry| {
            titles.extend(Reaction::of(entry).map(|reaction| reaction.process.to_owned()));
            let Some(origin) = Origin::of(entry) else { return };
            let Some((Kind::Aggregate, name)) = Kind::of_consumer(origin.sender) else { return };
            titles.insert(origin.sender.to_owned());
            let Some(command) = Source::of(entry) else {
                unmarked.insert(name.to_owned(), nanos(entry));
                return;
            };
            if let Some(queued) =
                queue.get_mut(&command.sequence).filter(|queued| queued.time == command.time)
            {
                queued.has_run = true;
            }
            latest.insert(name.to_owned(), command);
            match command.index.saturating_add(1) < command.count {
                true => incomplete.insert((command.time, command.sequence), entry.clone()),
                false => incomplete.remove(&(command.time, command.sequence)),
            };
        };
        self.walk_log(visit).await?;
        for (sequence, queued) in queue {
            let is_settled = |latest: &Source| *sequence <= latest.settled && queued.time <= latest.time;
            queued.has_run |= latest.get(&queued.aggregate).is_some_and(is_settled);
            queued.is_doubtful = unmarked.get(&queued.aggregate).is_some_and(|time| queued.time < *time);
        }
        Ok((titles, incomplete.into_values().collect()))
    }

    /// Records the events that were to follow `event`, and says so, if the `ledger` of its aggregate still has them.
    async fn complete(&self, event: &Entry, ledger: Option<&Ledger>) -> Result<bool, StoreError> {
        let (Some(origin), Some(command), Some(ledger)) = (Origin::of(event), Source::of(event), ledger)
        else {
            return Ok(false);
        };
        let plan = ledger.cursors[COMMANDS].open.get(&command.sequence).cloned().flatten();
        let messages =
            plan.as_ref().and_then(|plan| plan.messages.get(command.index as usize..)).unwrap_or_default();
        let Some((_, rest)) = messages.split_first().filter(|(last, _)| last.payload == event.payload) else {
            return Ok(false);
        };
        for message in rest {
            let mut headers = HeaderMap::new();
            headers.insert(ORIGIN, Origin { number: message.number, ..origin }.to_string());
            headers.insert(CAUSE, Source { index: message.index.into(), ..command }.to_string());
            Reaction::of(event)
                .into_iter()
                .for_each(|reaction| headers.insert(REACTION, reaction.to_string()));
            self.events.append(message.subject.clone(), headers, message.payload.clone()).await?;
        }
        Ok(true)
    }

    /// Whether the log has, or once had, the event at `sequence` that was stored at or before `time`.
    async fn has_event(&self, sequence: u64, time: u64) -> Result<bool, StoreError> {
        match self.events.get(sequence.max(1)).await? {
            Some(event) => Ok(nanos(&event) <= time),
            None => Ok(sequence <= self.events.extent().await?.last),
        }
    }

    /// Removes the letters that follow from events which the log lacks, and marks the commands that have a letter.
    async fn mend_letters(&self, queue: &mut BTreeMap<u64, Queued>, mode: Mode) -> Result<(), StoreError> {
        let mut after = 0;
        while let Some(letter) = self.letter_after(after).await? {
            after = letter.number;
            let stored = letter.stored.map_or(0, since_epoch);
            let is_event = letter.subject.starts_with(messages::EVENTS);
            // States that are kept may have the effect of an event that the log lacks, and then need its commands too.
            let event = match letter.reaction().filter(|_| mode == Mode::Rebuild) {
                Some(Reaction { event, .. }) => {
                    Some((event.sequence, if event.time > 0 { event.time } else { stored }))
                }
                None => is_event.then_some((letter.sequence, stored)),
            };
            if let Some((sequence, time)) = event
                && !self.has_event(sequence, time).await?
            {
                self.letters.erase(letter.number).await?;
            } else if let Some(queued) =
                queue.get_mut(&letter.sequence).filter(|queued| !is_event && queued.time <= stored)
            {
                queued.has_run = true;
            }
        }
        Ok(())
    }

    /// Leaves in the queue only what is known not to have run. It gives the subjects that each
    /// process manager had commands on.
    async fn mend_queue(
        &self,
        queue: BTreeMap<u64, Queued>,
        mode: Mode,
        recovery: &mut Recovery,
    ) -> Result<HashMap<String, BTreeSet<String>>, StoreError> {
        let mut commanded = HashMap::<String, BTreeSet<String>>::new();
        for (sequence, queued) in queue {
            let Some(entry) = self.commands.get(sequence).await? else { continue };
            let reaction = Reaction::of(&entry);
            let mut is_void = queued.has_run;
            if let Some(Reaction { process, event }) = reaction {
                commanded.entry(process.to_owned()).or_default().insert(entry.subject.clone());
                let time = if event.time > 0 { event.time } else { queued.time };
                is_void |= mode == Mode::Rebuild && !self.has_event(event.sequence, time).await?;
            }
            // A replay cannot tell that a command which does not name its event is in the queue, and may send it too.
            let is_unaccounted = mode == Mode::Rebuild && reaction.is_none() && Origin::of(&entry).is_some();
            if is_void {
                recovery.removed_commands += 1;
            } else if queued.is_doubtful || is_unaccounted {
                let consumer = format!("AGG_CMD_{}", queued.aggregate);
                self.dead_letter(
                    &consumer,
                    (&entry).into(),
                    DOUBTFUL,
                    &format!("queued {sequence} {}", queued.time),
                )
                .await?;
            } else {
                continue;
            }
            self.commands.erase(sequence).await?;
        }
        Ok(commanded)
    }
}

/// Takes the role `title` from whoever holds it.
async fn take_over(log: &Log, title: &str, holder: &str) -> Result<(Ledger, Position), StoreError> {
    let mut tries = 0;
    loop {
        let (mut ledger, position) =
            journal::read(log, title).await?.unwrap_or_else(|| (Ledger::new(), Position::default()));
        holder.clone_into(&mut ledger.holder);
        ledger.is_recovering = true;
        // A busy holder may always write first. Its latest plans are then overwritten, and the log has what came of them.
        let mut write = Write::REPLACE.using_reserve();
        write.after = (tries < CONDITIONAL_TRIES).then_some(position);
        if let Some(sequence) = log.write(title, to_stored(&ledger), write).await? {
            return Ok((ledger, sequence.into()));
        }
        tries += 1;
    }
}

async fn rewrite(
    log: &Log,
    title: &str,
    ledger: &Ledger,
    position: Position,
) -> Result<Position, StoreError> {
    let written = log.swap_lease(title, to_stored(ledger), position).await?;
    written.map(Position::from).ok_or_else(|| {
        StoreError::new(title, "another recovery, or a host of an earlier version, has taken the role; end or upgrade that, and run `wash es recover` again")
    })
}

/// The ledger that a role starts again with. `extents` are those of the log and the queue.
fn renewed(former: &Ledger, kind: Kind, mode: Mode, replay: Replay, extents: [&Extent; 2]) -> Ledger {
    let mut ledger = Ledger {
        holder: former.holder.clone(),
        key_field: former.key_field.clone(),
        is_recovering: true,
        published: replay.through,
        marks_from: former.marks_from,
        recovered: extents[COMMANDS].last,
        written_off: Some(BTreeMap::new()),
        cursors: extents.map(|extent| Cursor { created: Some(extent.created), ..Cursor::default() }),
        ..Ledger::new()
    };
    let events = &mut ledger.cursors[EVENTS];
    if kind.has_state() && mode == Mode::Rebuild {
        ledger.must_clear = true;
        ledger.replay = (kind == Kind::ProcessManager).then_some(replay);
    } else {
        events.through = if kind.has_state() { replay.through } else { replay.reached };
        events.newest = extents[EVENTS].last_time;
        ledger.skipped = former.skipped.clone();
    }
    ledger
}
