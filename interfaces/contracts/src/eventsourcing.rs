//! `cosmonic:eventsourcing`: a provider keeps commands, events and states, and calls actors as pure functions of them.
//!
//! The payload of a command or an event is JSON. A state is any bytes.

use serde::{Deserialize, Serialize};

use crate::Operation;

/// The contract's id, as claims and links name it.
pub const CONTRACT: &str = "cosmonic:eventsourcing";

/// An aggregate decides on a command.
pub const HANDLE_COMMAND: Operation<StatefulCommand, Decision> =
    Operation::new("AggregateService.HandleCommand");
/// An aggregate gives its state after an event.
pub const APPLY_EVENT: Operation<EventWithState, Ack> = Operation::new("AggregateService.ApplyEvent");
/// A process manager gives its state after an event, and the commands that follow.
pub const HANDLE_EVENT: Operation<EventWithState, Reaction> =
    Operation::new("ProcessManagerService.HandleEvent");
/// A projector or a notifier hears an event.
pub const APPLY_STATELESS_EVENT: Operation<Event, Ack> =
    Operation::new("StatelessEventHandlerService.ApplyStatelessEvent");
/// An actor sends a command, and waits for its outcome. Only Espalier's provider serves it.
pub const SEND: Operation<OutputCommand, Outcome> = Operation::new("EventSourcing.Send");

/// Something that has happened.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Event {
    /// Actors get it in [`snake_case`].
    pub event_type: String,
    /// JSON.
    #[serde(with = "serde_bytes")]
    pub payload: Vec<u8>,
    /// The name of the aggregate that it belongs to.
    pub stream: String,
    /// The same whenever it is delivered. It is empty until the event is recorded.
    pub id: String,
    /// Its place in the log, once it is recorded.
    pub sequence: u64,
}

/// The argument of [`HANDLE_COMMAND`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct StatefulCommand {
    /// The aggregate's name.
    pub aggregate: String,
    /// In [`snake_case`].
    pub command_type: String,
    /// Which one of its kind is meant.
    pub key: String,
    /// JSON.
    #[serde(with = "serde_bytes")]
    pub payload: Vec<u8>,
    /// That of the key, if it has one.
    #[serde(with = "serde_bytes", skip_serializing_if = "Option::is_none")]
    pub state: Option<Vec<u8>>,
}

/// An aggregate's answer to a command.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Decision {
    /// These happen.
    Events(Vec<Event>),
    /// Nothing happens. Unlike an error, that is final. Only Espalier's provider reads it.
    Rejected {
        /// The reason, for the command's sender.
        rejected: String,
    },
}

/// An event, and the state of its key before it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct EventWithState {
    /// The event.
    pub event: Event,
    /// The state, if there is one.
    #[serde(with = "serde_bytes", skip_serializing_if = "Option::is_none")]
    pub state: Option<Vec<u8>>,
}

/// Whether an event was dealt with.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ack {
    /// Why not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// An aggregate's new state. Without one, its key is removed.
    #[serde(with = "serde_bytes", skip_serializing_if = "Option::is_none")]
    pub state: Option<Vec<u8>>,
    /// Whether it was.
    pub succeeded: bool,
}

/// A process manager's answer to an event.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reaction {
    /// What is to be sent, in order.
    pub commands: Vec<OutputCommand>,
    /// Its new state. Without one, the process is over.
    #[serde(default, with = "serde_bytes", skip_serializing_if = "Option::is_none")]
    pub state: Option<Vec<u8>>,
}

/// A command for an aggregate.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct OutputCommand {
    /// Which one of its kind is meant.
    pub aggregate_key: String,
    /// The aggregate's name.
    pub aggregate_stream: String,
    /// Such as `deposit`.
    #[serde(rename = "commandType")]
    pub command_type: String,
    /// JSON.
    #[serde(rename = "jsonPayload", with = "serde_bytes")]
    pub json_payload: Vec<u8>,
}

/// What became of a command.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "outcome", rename_all = "snake_case")]
pub enum Outcome {
    /// Its events are in the log, and in its aggregate's state.
    Accepted {
        /// Each one's type, and its place in the log. That is zero if an earlier holder of the work recorded it.
        events: Vec<(String, u64)>,
    },
    /// The aggregate said no.
    Rejected {
        /// In its words.
        reason: String,
    },
    /// It was malformed, or failed at every try, and is a dead letter.
    Failed {
        /// The last failure.
        reason: String,
    },
}

/// `name` with each ASCII capital in lower case, and after a `_` unless it is the first character.
pub fn snake_case(name: &str) -> String {
    let mut snake = String::with_capacity(name.len() + 4);
    for (place, character) in name.char_indices() {
        snake.extend((place > 0 && character.is_ascii_uppercase()).then_some('_'));
        snake.push(character.to_ascii_lowercase());
    }
    snake
}

#[test]
fn a_decision_for_events_is_a_bare_list() {
    let events =
        vec![Event { event_type: snake_case("HTTPGot"), payload: b"{}".to_vec(), ..Event::default() }];
    assert_eq!(events[0].event_type, "h_t_t_p_got");
    assert_eq!(crate::decode(&crate::encode(&events).unwrap()), Ok(Decision::Events(events)));
}
