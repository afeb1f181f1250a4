//! Messages on a broker. The actor needs the claim `wasmcloud:messaging`.
//!
//! To take the messages of its link's `SUBSCRIPTION`, an actor serves [`HANDLE_MESSAGE`].
//!
//! ```
//! use espalier_actor::Result;
//! use espalier_actor::messaging::{HANDLE_MESSAGE, Message, Messaging};
//!
//! espalier_actor::actor! { HANDLE_MESSAGE => echo }
//!
//! fn echo(message: Message) -> Result<()> {
//!     Messaging::new().reply(&message, message.body.clone())
//! }
//!
//! let host = espalier_actor::testing::Host::new();
//! echo(Message { subject: "ping".into(), reply_to: Some("pong".into()), body: vec![1] })?;
//! assert_eq!(host.published()[0].subject, "pong");
//! # Ok::<(), espalier_actor::Error>(())
//! ```

use std::time::Duration;

pub use espalier_contracts::messaging::*;

use crate::Result;
use crate::call::client;

client! {
    /// A message broker.
    Messaging for CONTRACT
}

impl Messaging<'_> {
    /// Sends `body` to whoever listens on `subject` at this moment.
    pub fn publish(self, subject: &str, body: impl Into<Vec<u8>>) -> Result<()> {
        self.call(PUBLISH, &Message { subject: subject.into(), reply_to: None, body: body.into() })
    }

    /// Answers `message`, if its sender asked for an answer.
    pub fn reply(self, message: &Message, body: impl Into<Vec<u8>>) -> Result<()> {
        message.reply_to.as_ref().map_or(Ok(()), |subject| self.publish(subject, body))
    }

    /// Sends `body`, and gives the first reply that comes within `timeout`.
    pub fn request(self, subject: &str, body: impl Into<Vec<u8>>, timeout: Duration) -> Result<Message> {
        let timeout_ms = timeout.as_millis().try_into().unwrap_or(u32::MAX).max(1);
        self.call(REQUEST, &Request { subject: subject.into(), body: body.into(), timeout_ms })
    }
}
