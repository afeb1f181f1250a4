//! Carrying out one message: decide, note that in the journal, and only then write. Each write can be made again.

use std::sync::Arc;
use std::time::Instant;

use espalier_contracts::eventsourcing::Outcome;
use espalier_store::{Entry, StoreError};

use super::cause::{CAUSE, REACTION, Reaction, Source, nanos};
use super::handling::Task;
use super::ledger::{COMMANDS, EVENTS, ORIGIN, Origin, Outgoing, Plan, Refusal};
use super::messages;
use super::role::Kind;
use super::session::{Job, Session, Work};
use super::trace_context::TraceContext;

impl Session {
    pub(super) async fn execute(
        self: &Arc<Self>,
        side: usize,
        key: &str,
        job: Job,
    ) -> Result<(), StoreError> {
        let trace = &job.entry.as_ref().map(TraceContext::of).unwrap_or_default();
        if side == COMMANDS {
            let end = self.log_end(job.arrived).await?;
            self.sides[EVENTS].settled(key, end).await;
        }
        let room = async |plan: &Plan| {
            self.sides[side].room.acquire_many(plan.weight().min(self.journal.room()) as u32).await
        };
        let (plan, room) = match &job.work {
            Work::Planned(plan) => (plan.clone(), room(plan).await),
            Work::New(task) => {
                let mut plan = self.plan(side, key, task, trace).await?;
                self.leave_out_sent(job.sequence, &mut plan).await?;
                if matches!(task, Task::Event(_)) && self.context.role.kind == Kind::Aggregate {
                    let skipped = &mut self.journal.ledger().skipped;
                    if plan.refusal.is_some() {
                        skipped.add(job.sequence, key)
                    } else {
                        skipped.remove(job.sequence)
                    }
                }
                if side == EVENTS
                    && plan.change.is_none()
                    && plan.messages.is_empty()
                    && plan.refusal.is_none()
                {
                    self.settle(side, job.sequence).await;
                    return Ok(());
                }
                let room = room(&plan).await;
                (self.commit(side, job.sequence, plan).await?, room)
            }
        };
        self.change_state(side, key, job.sequence, &plan).await?;
        let mut sent = Vec::new();
        for message in &plan.messages {
            let source = Source {
                sequence: job.sequence,
                time: job.entry.as_ref().map_or(0, nanos),
                settled: self.journal.ledger().cursors[side].settled(),
                index: message.index.into(),
                count: plan.messages.len() as u64,
            };
            sent.push((
                message.subject.rsplit('.').next().unwrap_or_default().to_owned(),
                self.send(side, message, source, job.entry.as_ref(), trace).await?,
            ));
        }
        // Nobody hears of the rejection of a command that wants no outcome, so that is kept too.
        if let (Some(entry), Some(Refusal::Failed(reason)), _)
        | (Some(entry), Some(Refusal::Rejected(reason)), None) =
            (&job.entry, &plan.refusal, &plan.reply_to)
        {
            let consumer = &self.sides[side].consumer.name;
            let number =
                self.context.stores.dead_letter(consumer, entry.into(), reason, &plan.id.to_string()).await?;
            tracing::warn!(
                "{consumer} has put a message aside as dead letter {number}; `wash es dead list` says why"
            );
        }
        self.settle(side, job.sequence).await;
        drop(room);
        if let Some(subject) = plan.reply_to.clone() {
            let last = sent.iter().map(|(_, sequence)| *sequence).max();
            let outcome = match plan.refusal.clone() {
                None => Outcome::Accepted { events: sent },
                Some(Refusal::Rejected(reason)) => Outcome::Rejected { reason },
                Some(Refusal::Failed(reason)) => Outcome::Failed { reason },
            };
            // The sender may read the state next.
            if let Some(last) = last {
                self.sides[EVENTS].settled(key, last).await;
            }
            let body = serde_json::to_vec(&outcome).unwrap_or_default();
            let _ = self.context.stores.connection().publish(subject, None, body.into()).await;
        }
        Ok(())
    }

    /// Makes the change of `plan`, which is for the message `sequence`, if it has one.
    async fn change_state(
        &self,
        side: usize,
        key: &str,
        sequence: u64,
        plan: &Plan,
    ) -> Result<(), StoreError> {
        let Some(change) = &plan.change else { return Ok(()) };
        let stored = self.states.put(key, change, plan.id).await?;
        let mut ledger = self.journal.ledger();
        ledger.tally.iter_mut().for_each(|tally| tally.wrote(self.states.subject(key), &stored));
        if stored.value == change.value {
            return Ok(());
        }
        // The next session decides again, on the state that is there, and gives its commands new numbers.
        ledger.cursors[side].open.insert(sequence, None);
        ledger.write_off();
        Err(self
            .states
            .bucket
            .failed(format!("something other than {} has changed one of its states", self.title)))
    }

    /// A place in the log that no event is after which was there at `moment`, or is of a command that has finished.
    async fn log_end(&self, moment: Instant) -> Result<u64, StoreError> {
        let mut known = self.log_end.lock().await;
        let (end, asked) = match *known {
            Some((end, asked)) if asked >= moment => (end, asked),
            _ => {
                let asked = Instant::now();
                (self.context.stores.events.extent().await?.last, asked)
            }
        };
        *known = Some((end, asked));
        Ok(end.max(self.journal.ledger().published))
    }

    /// Numbers the plan's messages, and stores it.
    async fn commit(&self, side: usize, sequence: u64, mut plan: Plan) -> Result<Arc<Plan>, StoreError> {
        let plan = {
            let mut ledger = self.journal.ledger();
            for message in &mut plan.messages {
                let place = if side == COMMANDS { messages::EVENTS } else { &message.subject };
                let count = ledger.numbers.entry(place.to_owned()).or_default();
                *count += 1;
                message.number = *count;
            }
            let plan = Arc::new(Plan { id: rand::random(), ..plan });
            ledger.cursors[side].open.insert(sequence, Some(plan.clone()));
            plan
        };
        self.journal.commit().await.map(|()| plan)
    }

    /// Gives its place in its stream, or zero for an event that is there already. A command may be there twice, and its
    /// aggregate then knows the second by its number. `entry` is the message that `source` describes.
    async fn send(
        &self,
        side: usize,
        message: &Outgoing,
        source: Source,
        entry: Option<&Entry>,
        trace: &TraceContext,
    ) -> Result<u64, StoreError> {
        let stores = &self.context.stores;
        let Outgoing { subject, payload, number, .. } = message;
        let origin = Origin { sender: &self.title, era: self.journal.ledger().era, number: *number };
        // The log has been read to its end since this plan was made, or since the session began.
        if side == COMMANDS && self.journal.ledger().cursors[EVENTS].has_seen(origin) {
            return Ok(0);
        }
        let mut headers = trace.headers(stores.connection(), payload);
        headers.insert(ORIGIN, origin.to_string());
        headers.insert("Nats-Msg-Id", format!("{origin} {subject}"));
        if side == COMMANDS {
            headers.insert(CAUSE, source.to_string());
            if let Some(mut reaction) = entry.and_then(Reaction::of) {
                // Commands that were sent before it may have been lost, and come again after it.
                if source.sequence <= self.journal.ledger().recovered {
                    reaction.event.settled = 0;
                }
                headers.insert(REACTION, reaction.to_string());
            }
        } else {
            headers.insert(REACTION, Reaction { process: &self.title, event: source }.to_string());
        }
        let stream = if side == COMMANDS { &stores.events } else { &stores.commands };
        let sequence = stream.append(subject.clone(), headers, payload.clone()).await?;
        if side == COMMANDS {
            let mut ledger = self.journal.ledger();
            ledger.published = ledger.published.max(sequence);
        }
        Ok(sequence)
    }
}
