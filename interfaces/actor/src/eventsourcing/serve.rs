//! Between the contract's payloads and the traits. The macros name these; they are not for direct use.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::*;
use crate::Error;

/// The type and the payload of an enum's `variant`.
fn split(variant: &impl Serialize) -> Result<(String, Vec<u8>)> {
    let (name, fields) = match serde_json::to_value(variant)? {
        Value::String(name) => Some((name, Value::Null)),
        Value::Object(map) if map.len() == 1 => map.into_iter().next(),
        _ => None,
    }
    .ok_or_else(|| Error::new("commands and events must be enums, with no serde tag"))?;
    Ok((name, serde_json::to_vec(&fields)?))
}

/// The reverse of [`split`].
fn join<T: DeserializeOwned>(name: &str, payload: &[u8]) -> Result<T> {
    let fields = if payload.is_empty() { Value::Null } else { serde_json::from_slice(payload)? };
    let variant = Value::Object([(name.to_owned(), fields)].into_iter().collect());
    serde_json::from_value(variant).map_err(|error| Error::new(format!("{name} cannot be read: {error}")))
}

pub(crate) fn event(stream: &str, event: &impl Serialize) -> Result<Event> {
    split(event).map(|(event_type, payload)| Event {
        event_type,
        payload,
        stream: stream.to_owned(),
        ..Event::default()
    })
}

pub(crate) fn command(aggregate: &str, key: &str, command: &impl Serialize) -> Result<OutputCommand> {
    let (command_type, json_payload) = split(command)?;
    Ok(OutputCommand {
        aggregate_key: key.to_owned(),
        aggregate_stream: aggregate.to_owned(),
        command_type,
        json_payload,
    })
}

/// A state that cannot be read is an error, and never taken for none.
fn load<T: DeserializeOwned>(state: Option<Vec<u8>>) -> Result<Option<T>> {
    let unreadable = |error| {
        Error::new(format!(
            "the stored state cannot be read: {error}; `wash es rebuild` makes an aggregate's anew"
        ))
    };
    state.map(|state| serde_json::from_slice(&state).map_err(unreadable)).transpose()
}

fn store(state: Option<impl Serialize>) -> Result<Option<Vec<u8>>> {
    Ok(state.map(|state| serde_json::to_vec(&state)).transpose()?)
}

fn done(state: Option<Vec<u8>>) -> Ack {
    Ack { error: None, state, succeeded: true }
}

pub fn decide<A: Aggregate>(
    StatefulCommand { aggregate, command_type, key, payload, state }: StatefulCommand,
) -> Result<Decision> {
    match A::decide(load(state)?, &key, join(&command_type, &payload)?) {
        Ok(events) => {
            events.iter().map(|one| event(&aggregate, one)).collect::<Result<_>>().map(Decision::Events)
        }
        Err(rejected) => Ok(Decision::Rejected { rejected }),
    }
}

pub fn apply<A: Aggregate>(EventWithState { event, state }: EventWithState) -> Result<Ack> {
    store(A::apply(load(state)?, join(&event.event_type, &event.payload)?)).map(done)
}

pub fn react<P: ProcessManager>(EventWithState { event, state }: EventWithState) -> Result<Reaction> {
    let mut commands = Commands::default();
    let state = store(P::react(load(state)?, join(&event.event_type, &event.payload)?, &mut commands)?)?;
    Ok(Reaction { commands: commands.0, state })
}

pub fn project<P: Projector>(event: Event) -> Result<Ack> {
    P::project(join(&event.event_type, &event.payload)?, &event).map(|()| done(None))
}

pub fn notify<N: Notifier>(event: Event) -> Result<Ack> {
    N::notify(join(&event.event_type, &event.payload)?, &event).map(|()| done(None))
}
