//! Actors of an event-sourced application. Each needs the claim `cosmonic:eventsourcing`.
//!
//! Commands and events are enums with `#[serde(rename_all = "snake_case")]`. A variant's name is the type, and its
//! fields are the JSON payload.
//!
//! ```
//! use espalier_actor::eventsourcing::Aggregate;
//! use espalier_actor::testing::given;
//! use serde::{Deserialize, Serialize};
//!
//! #[derive(Serialize, Deserialize)]
//! #[serde(rename_all = "snake_case")]
//! enum Command { Book { guest: String } }
//!
//! #[derive(Serialize, Deserialize)]
//! #[serde(rename_all = "snake_case")]
//! enum Event { Booked { guest: String } }
//!
//! #[derive(Serialize, Deserialize)]
//! struct Seat { guest: String }
//!
//! espalier_actor::aggregate!(Seat);
//!
//! impl Aggregate for Seat {
//!     type Command = Command;
//!     type Event = Event;
//!
//!     fn decide(seat: Option<Self>, _: &str, Command::Book { guest }: Command) -> Result<Vec<Event>, String> {
//!         seat.map_or(Ok(vec![Event::Booked { guest }]), |seat| Err(format!("{} has it", seat.guest)))
//!     }
//!
//!     fn apply(_: Option<Self>, Event::Booked { guest }: Event) -> Option<Self> {
//!         Some(Self { guest })
//!     }
//! }
//!
//! let (book, booked) = (|| Command::Book { guest: "Ada".into() }, || Event::Booked { guest: "Ada".into() });
//! given::aggregate::<Seat>([]).when("12A", book()).then([booked()]);
//! given::aggregate::<Seat>([booked()]).when("12A", book()).then_rejected("Ada has it");
//! ```

#[doc(hidden)]
pub mod serve;

pub use espalier_contracts::eventsourcing::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Result;
use crate::call::client;

/// The state of one key, and the rules for changing it. Both functions must give the same for the same.
pub trait Aggregate: Serialize + DeserializeOwned {
    /// What it can be asked to do.
    type Command: DeserializeOwned;
    /// What can happen to it.
    type Event: Serialize + DeserializeOwned;

    /// What happens because of `command`, or why it is rejected.
    fn decide(
        state: Option<Self>,
        key: &str,
        command: Self::Command,
    ) -> std::result::Result<Vec<Self::Event>, String>;

    /// The state after `event`. `None` removes the key.
    fn apply(state: Option<Self>, event: Self::Event) -> Option<Self>;
}

/// The state of one process that spans aggregates.
pub trait ProcessManager: Serialize + DeserializeOwned {
    /// What its link's `INTEREST` names.
    type Event: DeserializeOwned;

    /// The state after `event`, or `None` if the process is over. It adds what must follow to `commands`.
    fn react(state: Option<Self>, event: Self::Event, commands: &mut Commands) -> Result<Option<Self>>;
}

/// Keeps a view of events somewhere. It may hear one twice, and hears them all again in a rebuild.
pub trait Projector {
    /// What its link's `INTEREST` names.
    type Event: DeserializeOwned;

    /// Brings the view up to date. `recorded` has the event's id and sequence, to tell repeats by.
    fn project(event: Self::Event, recorded: &Event) -> Result<()>;
}

/// Tells the world of events. It may hear one twice, but is never rebuilt.
pub trait Notifier {
    /// What its link's `INTEREST` names.
    type Event: DeserializeOwned;

    /// Tells of it. `recorded` has the event's id, to tell repeats by.
    fn notify(event: Self::Event, recorded: &Event) -> Result<()>;
}

/// The commands that a [`ProcessManager`] wants sent.
#[derive(Debug, Default)]
pub struct Commands(Vec<OutputCommand>);

impl Commands {
    /// Adds one for `key` of the aggregate called `aggregate`.
    pub fn send(&mut self, aggregate: &str, key: &str, command: &impl Serialize) -> Result<()> {
        serve::command(aggregate, key, command).map(|command| self.0.push(command))
    }
}

client! {
    /// The way to aggregates, for an actor that is in none of the roles.
    Aggregates for CONTRACT
}

impl Aggregates<'_> {
    /// Sends `command` to `key` of the aggregate called `aggregate`, and waits. After an error, it may still run.
    pub fn send(self, aggregate: &str, key: &str, command: &impl Serialize) -> Result<Outcome> {
        self.call(SEND, &serve::command(aggregate, key, command)?)
    }
}

/// Makes this crate an actor that is this [`Aggregate`].
#[macro_export]
macro_rules! aggregate {
    ($aggregate:ty) => {
        $crate::actor! {
            $crate::eventsourcing::HANDLE_COMMAND => $crate::eventsourcing::serve::decide::<$aggregate>,
            $crate::eventsourcing::APPLY_EVENT => $crate::eventsourcing::serve::apply::<$aggregate>,
        }
    };
}

/// Makes this crate an actor that is this [`ProcessManager`].
#[macro_export]
macro_rules! process_manager {
    ($manager:ty) => {
        $crate::actor! { $crate::eventsourcing::HANDLE_EVENT => $crate::eventsourcing::serve::react::<$manager> }
    };
}

/// Makes this crate an actor that is this [`Projector`].
#[macro_export]
macro_rules! projector {
    ($projector:ty) => {
        $crate::actor! { $crate::eventsourcing::APPLY_STATELESS_EVENT => $crate::eventsourcing::serve::project::<$projector> }
    };
}

/// Makes this crate an actor that is this [`Notifier`].
#[macro_export]
macro_rules! notifier {
    ($notifier:ty) => {
        $crate::actor! { $crate::eventsourcing::APPLY_STATELESS_EVENT => $crate::eventsourcing::serve::notify::<$notifier> }
    };
}
