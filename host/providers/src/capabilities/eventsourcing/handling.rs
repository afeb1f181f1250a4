//! From a message to its plan, by way of the role's actor.

use std::time::Duration;

use bytes::Bytes;
use espalier_concurrency::Backoff;
use espalier_contracts::eventsourcing::*;
use espalier_contracts::{Operation, decode, encode};
use espalier_protocol::CallErrorKind::{NoLink, NobodyRunning, NotPermitted, Overloaded, Unreachable};
use espalier_protocol::text::excerpt;
use espalier_store::{Entry, StoreError};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::ledger::{COMMANDS, Outgoing, Plan, Refusal};
use super::messages::{CloudEvent, Command};
use super::role::{Kind, Role};
use super::session::Session;
use super::states::State;
use super::stores::DELIVERIES;
use super::trace_context::TraceContext;
use crate::CallOptions;

const MAX_REASON: usize = 1024;
/// The pause after a failure. A projector or notifier depends on the world, which needs longer to mend.
const PAUSE: Duration = Duration::from_millis(250);
const STATELESS_PAUSE: Duration = Duration::from_secs(3);
/// While an actor cannot be called at all.
const BACKOFF: Backoff = Backoff::new(50, 2000);

/// What a message asks of a role.
pub(super) enum Task {
    Command(Command),
    Event(Event),
    /// With the reason, and where a sender wants to hear it.
    Malformed(String, Option<String>),
}

impl Task {
    /// The task in `entry` and its key, if it is for `role`.
    pub fn of(role: &Role, side: usize, entry: &Entry) -> Option<(String, Self)> {
        // These need no order, so each has a queue of its own.
        let malformed =
            |why: String, sender| Some((format!("\0{}", entry.sequence), Self::Malformed(why, sender)));
        if side == COMMANDS {
            return match Command::read(&entry.payload) {
                Ok(command) => Some((command.key.clone(), Self::Command(command))),
                Err(why) => malformed(why, Command::sender_of(&entry.payload)),
            };
        }
        let event = match CloudEvent::read(&entry.payload) {
            Ok(event) => event,
            Err(why) => {
                let is_named =
                    role.interest.iter().any(|kind| entry.subject.rsplit('.').next() == Some(kind));
                return (role.kind == Kind::Aggregate || is_named).then(|| malformed(why, None))?;
            }
        };
        let is_wanted = if role.kind == Kind::Aggregate {
            event.stream == role.name
        } else {
            role.interest.contains(&snake_case(&event.kind))
        };
        if !is_wanted {
            return None;
        }
        match role.kind.key_of(&event, entry, &role.key_field) {
            Some(key) => Some((key, Self::Event(event.for_actor(entry.sequence)))),
            None => malformed(
                format!("its data has no text or number in the field {:?}, which KEY names", role.key_field),
                None,
            ),
        }
    }
}

/// Each message has a subject and a payload, unless it cannot be written.
fn outgoing(
    messages: impl Iterator<Item = Result<(String, Bytes), String>>,
) -> Result<Vec<Outgoing>, String> {
    let numbered = messages.zip(0..);
    numbered
        .map(|(message, index)| {
            message.map(|(subject, payload)| Outgoing { subject, payload, number: 0, index })
        })
        .collect()
}

fn acked(Ack { error, state, succeeded }: Ack) -> Result<Option<Vec<u8>>, String> {
    succeeded.then_some(state).ok_or_else(|| error.unwrap_or("the actor gave no reason".to_owned()))
}

impl Session {
    /// What is to follow from `task`. If the actor fails at every try, that is a dead letter.
    pub(super) async fn plan(
        &self,
        side: usize,
        key: &str,
        task: &Task,
        trace: &TraceContext,
    ) -> Result<Plan, StoreError> {
        let (has_state, reply_to) = match task {
            Task::Command(command) => (true, command.reply_to.clone()),
            Task::Event(_) => (self.context.role.kind.has_state(), None),
            Task::Malformed(_, sender) => (false, sender.clone()),
        };
        let failed = |reason: &str| {
            let refusal = Some(Refusal::Failed(excerpt(reason, MAX_REASON)));
            Plan { key: excerpt(key, MAX_REASON), reply_to: reply_to.clone(), refusal, ..Plan::default() }
        };
        if matches!(task, Task::Command(_))
            && let Err(why) = self.journal.ledger().skipped.check(key)
        {
            return Ok(failed(&why));
        }
        let state = if has_state { self.states.get(key, side != COMMANDS).await? } else { State::default() };
        let room = self.heaviest;
        let mut reason = String::new();
        for attempt in 0..if matches!(task, Task::Malformed(..)) { 1 } else { DELIVERIES } {
            if attempt > 0 {
                tokio::time::sleep(if has_state { PAUSE } else { STATELESS_PAUSE }).await;
            }
            let plan = self.attempt(side, key, task, &state, trace).await;
            reason = match plan.map(|plan| Plan { key: key.to_owned(), reply_to: reply_to.clone(), ..plan }) {
                Ok(plan) if plan.weight() <= room => return Ok(plan),
                Ok(plan) => format!(
                    "its key, state and messages have {} bytes, and the limit is {room}; make them smaller, or raise NATS's max_payload and any max_msg_size of the streams",
                    plan.weight()
                ),
                Err(why) => why,
            };
        }
        Ok(failed(&reason))
    }

    async fn attempt(
        &self,
        side: usize,
        key: &str,
        task: &Task,
        before: &State,
        trace: &TraceContext,
    ) -> Result<Plan, String> {
        let Role { kind, name, start, .. } = &self.context.role;
        let mut plan = Plan::default();
        let state = before.value.as_ref().map(|value| value.to_vec());
        let after = match (task, kind) {
            (Task::Malformed(why, _), _) => return Err(why.clone()),
            (Task::Command(Command { command_type, data, .. }), _) => {
                let command_type = snake_case(command_type);
                let payload = data.to_string().into();
                let command = StatefulCommand {
                    aggregate: name.clone(),
                    command_type,
                    key: key.to_owned(),
                    payload,
                    state,
                };
                match self.call(side, HANDLE_COMMAND, command, trace).await? {
                    Decision::Rejected { rejected } => {
                        plan.refusal = Some(Refusal::Rejected(excerpt(&rejected, MAX_REASON)))
                    }
                    Decision::Events(events) => {
                        plan.messages =
                            outgoing(events.into_iter().map(|event| CloudEvent::write(event, key)))?;
                    }
                }
                return Ok(plan);
            }
            (Task::Event(event), Kind::Aggregate) => acked(
                self.call(side, APPLY_EVENT, EventWithState { event: event.clone(), state }, trace).await?,
            )?,
            (Task::Event(event), Kind::ProcessManager) => {
                let state = state.filter(|_| start.as_ref() != Some(&event.event_type));
                let Reaction { commands, state } = self
                    .call(side, HANDLE_EVENT, EventWithState { event: event.clone(), state }, trace)
                    .await?;
                plan.messages = outgoing(commands.into_iter().map(|command| Command::write(command, None)))?;
                state
            }
            (Task::Event(event), _) => {
                return acked(self.call(side, APPLY_STATELESS_EVENT, event.clone(), trace).await?)
                    .map(|_| plan);
            }
        };
        let value = after.map(Bytes::from);
        plan.growth = i8::from(value.is_some()) - i8::from(before.value.is_some());
        plan.change = (value != before.value).then_some(State { value, revision: before.revision });
        Ok(plan)
    }

    /// Waits for as long as the actor cannot be called, as that says nothing of the message.
    async fn call<A: Serialize, R: DeserializeOwned>(
        &self,
        side: usize,
        operation: Operation<A, R>,
        argument: A,
        trace: &TraceContext,
    ) -> Result<R, String> {
        let body = Bytes::from(encode(&argument).map_err(|error| error.to_string())?);
        let _turn = self.sides[side].calls.acquire().await;
        let mut refusals = 0;
        let traced = trace.state.clone().and_then(|state| self.context.actor.with_trace_state(state));
        let actor = traced.as_ref().unwrap_or(&self.context.actor);
        loop {
            match actor
                .call(
                    operation.name(),
                    body.clone(),
                    CallOptions { trace: trace.trace, ..CallOptions::default() },
                )
                .await
            {
                Err(error)
                    if matches!(
                        error.kind,
                        NobodyRunning | Unreachable | Overloaded | NoLink | NotPermitted
                    ) =>
                {
                    self.context.say(&format!("waits: {}", error.message.lines().next().unwrap_or_default()));
                    tokio::time::sleep(BACKOFF.delay(refusals)).await;
                    refusals += 1;
                }
                outcome => {
                    if refusals > 0 {
                        self.context.say("at work");
                    }
                    let reply = outcome.map_err(|error| error.message)?;
                    return decode(&reply).map_err(|error| {
                        format!("the actor's reply to {} is not valid: {error}", operation.name())
                    });
                }
            }
        }
    }
}
