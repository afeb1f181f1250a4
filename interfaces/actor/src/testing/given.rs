//! Tests of [event-sourced](crate::eventsourcing) actors: given these events, when this comes, then that follows.
//!
//! Everything passes through its JSON, as it would on a lattice. What goes wrong panics.

use std::marker::PhantomData;

use serde::Serialize;

use crate::Result;
use crate::eventsourcing::*;

#[track_caller]
fn sound<T>(result: Result<T>) -> T {
    match result {
        Ok(value) => value,
        Err(error) => panic!("{error}"),
    }
}

/// `event` as an actor hears it, if it is at `sequence` in the log.
#[track_caller]
fn recorded(event: &impl Serialize, sequence: u64) -> Event {
    let event = sound(serve::event("", event));
    Event { event_type: snake_case(&event.event_type), id: format!("event-{sequence}"), sequence, ..event }
}

/// One key of the aggregate `A`, after `events`.
#[track_caller]
pub fn aggregate<A: Aggregate>(events: impl IntoIterator<Item = A::Event>) -> GivenAggregate<A> {
    let mut given = GivenAggregate { state: None, aggregate: PhantomData };
    for event in events {
        given.apply(recorded(&event, 1));
    }
    given
}

/// See [`aggregate`].
#[must_use]
pub struct GivenAggregate<A> {
    state: Option<Vec<u8>>,
    aggregate: PhantomData<A>,
}

impl<A: Aggregate> GivenAggregate<A> {
    #[track_caller]
    fn apply(&mut self, event: Event) {
        let event = Event { event_type: snake_case(&event.event_type), ..event };
        self.state = sound(serve::apply::<A>(EventWithState { event, state: self.state.take() })).state;
    }

    /// Sends it `command`, as the one whose key is `key`.
    #[track_caller]
    pub fn when(mut self, key: &str, command: A::Command) -> Decided<A>
    where
        A::Command: Serialize,
    {
        let OutputCommand { command_type, json_payload: payload, .. } =
            sound(serve::command("", key, &command));
        let command_type = snake_case(&command_type);
        let state = self.state.clone();
        let command =
            StatefulCommand { aggregate: String::new(), command_type, key: key.to_owned(), payload, state };
        let decision = sound(serve::decide::<A>(command));
        if let Decision::Events(events) = &decision {
            events.iter().for_each(|event| self.apply(event.clone()));
        }
        Decided(decision, self)
    }
}

/// What an aggregate has made of a command.
#[must_use = "say what is expected, with `then` or `then_rejected`"]
pub struct Decided<A>(Decision, GivenAggregate<A>);

impl<A: Aggregate> Decided<A> {
    /// Panics unless exactly `expected` happened. It gives the state after them.
    #[track_caller]
    pub fn then(self, expected: impl IntoIterator<Item = A::Event>) -> Option<A> {
        let show = |event: Event| format!("{} {}", event.event_type, String::from_utf8_lossy(&event.payload));
        let expected: Vec<String> =
            expected.into_iter().map(|event| show(sound(serve::event("", &event)))).collect();
        match self.0 {
            Decision::Events(events) => {
                assert_eq!(events.into_iter().map(show).collect::<Vec<_>>(), expected)
            }
            Decision::Rejected { rejected } => panic!("the command was rejected: {rejected}"),
        }
        self.1.state.map(|state| sound(serde_json::from_slice(&state).map_err(Into::into)))
    }

    /// Panics unless it was rejected with a reason that has `words`.
    #[track_caller]
    pub fn then_rejected(self, words: &str) {
        match self.0 {
            Decision::Rejected { rejected } => {
                assert!(rejected.contains(words), "it was rejected because {rejected}")
            }
            Decision::Events(_) => panic!("the command was accepted"),
        }
    }
}

/// One process of the manager `P`, after `events`.
#[track_caller]
pub fn process<P: ProcessManager<Event: Serialize>>(
    events: impl IntoIterator<Item = P::Event>,
) -> GivenProcess<P> {
    let fresh = GivenProcess { reaction: Reaction::default(), manager: PhantomData };
    events.into_iter().fold(fresh, GivenProcess::when)
}

/// See [`process`].
#[must_use]
pub struct GivenProcess<P> {
    reaction: Reaction,
    manager: PhantomData<P>,
}

impl<P: ProcessManager<Event: Serialize>> GivenProcess<P> {
    /// Has it hear `event`.
    #[track_caller]
    pub fn when(self, event: P::Event) -> Self {
        let heard = EventWithState { event: recorded(&event, 1), state: self.reaction.state };
        Self { reaction: sound(serve::react::<P>(heard)), ..self }
    }

    /// Panics unless the last event led to exactly `expected`: each an aggregate's name, a key and a command. It gives
    /// the state, unless the process is over.
    #[track_caller]
    pub fn then<'a, C: Serialize>(
        self,
        expected: impl IntoIterator<Item = (&'a str, &'a str, C)>,
    ) -> Option<P> {
        let show = |OutputCommand { aggregate_stream, aggregate_key, command_type, json_payload }| {
            format!(
                "{aggregate_stream} {aggregate_key:?} {command_type} {}",
                String::from_utf8_lossy(&json_payload)
            )
        };
        let expected = expected
            .into_iter()
            .map(|(aggregate, key, command)| show(sound(serve::command(aggregate, key, &command))));
        assert_eq!(
            self.reaction.commands.into_iter().map(show).collect::<Vec<_>>(),
            expected.collect::<Vec<_>>()
        );
        self.reaction.state.map(|state| sound(serde_json::from_slice(&state).map_err(Into::into)))
    }
}

/// The projector `P`, after `events`. It needs a [`Host`](super::Host).
#[track_caller]
pub fn projector<P: Projector<Event: Serialize>>(
    events: impl IntoIterator<Item = P::Event>,
) -> GivenListener<P::Event> {
    events.into_iter().fold(GivenListener::new(serve::project::<P>), GivenListener::when)
}

/// The notifier `N`, after `events`. It needs a [`Host`](super::Host).
#[track_caller]
pub fn notifier<N: Notifier<Event: Serialize>>(
    events: impl IntoIterator<Item = N::Event>,
) -> GivenListener<N::Event> {
    events.into_iter().fold(GivenListener::new(serve::notify::<N>), GivenListener::when)
}

/// See [`projector`] and [`notifier`].
#[must_use]
pub struct GivenListener<E> {
    hear: fn(Event) -> Result<Ack>,
    log: Vec<Event>,
    event: PhantomData<E>,
}

impl<E: Serialize> GivenListener<E> {
    fn new(hear: fn(Event) -> Result<Ack>) -> Self {
        Self { hear, log: Vec::new(), event: PhantomData }
    }

    /// Has it hear `event`.
    #[track_caller]
    pub fn when(mut self, event: E) -> Self {
        self.log.push(recorded(&event, self.log.len() as u64 + 1));
        sound((self.hear)(self.log[self.log.len() - 1].clone()));
        self
    }

    /// Runs `check`. Then it delivers each event again and runs `check` after each, as a repeat must change nothing.
    #[track_caller]
    pub fn then(self, check: impl Fn()) {
        check();
        for event in self.log {
            sound((self.hear)(event));
            check();
        }
    }
}
