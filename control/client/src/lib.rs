//! Talks to a lattice: the NATS connection, control requests, and signed calls.
//!
//! ```no_run
//! use espalier_client::{Client, Connection, NatsOptions};
//! use espalier_protocol::{DEFAULT_CONTROL_PREFIX, Subjects};
//!
//! # async fn list() -> Result<(), Box<dyn std::error::Error>> {
//! let connection = Connection::open(&NatsOptions::new("127.0.0.1", 4222), "my tool").await?;
//! let client = Client::new(connection, Subjects::new("default", DEFAULT_CONTROL_PREFIX)?);
//! for host in client.hosts().await? {
//!     println!("{} is {}", host.friendly_name, host.id);
//! }
//! # Ok(())
//! # }
//! ```

mod applications;
mod bodies;
mod client;
mod commands;
mod compat;
mod config;
mod connection;
mod denials;
mod direct;
mod envelopes;
mod error;
mod listener;
mod objects;
mod options;
mod outcomes;
mod parts;
pub mod pool;
mod request;
mod rpc;
mod streams;
mod traces;
mod values;

pub use bodies::{Admission, Bodies, Stored};
pub use client::{Client, Timeouts};
#[expect(deprecated)]
pub use compat::{Room, Vacancy};
pub use connection::{ConnectError, Connection, PRIVATE_INBOX};
pub use denials::Denials;
pub use direct::{CapacityOffer, Direct, ReservedSlot, Verdict};
pub use envelopes::Envelopes;
pub use error::Error;
pub use listener::Listener;
pub use objects::read_object;
pub use options::NatsOptions;
pub use parts::Assembly;
pub use request::{RequestError, Until};
pub use rpc::Caller;
pub use traces::{header_in, trace_in, trace_state_in};
