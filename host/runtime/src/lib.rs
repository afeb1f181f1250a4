//! Compiles WebAssembly guests and runs them, within limits. It knows nothing of NATS.
//!
//! A [`Runtime`] turns the bytes of a module or a component into a [`Guest`], once per digest. Each
//! [`Guest::call`] and [`Guest::run`] has a fresh instance, unless the [`Host`] that it was given keeps
//! [`Warm`] ones. Whatever the guest calls in turn goes to that host. It names no capability:
//! those are its [`extension`]s.

#[cfg(feature = "compat")]
extern crate self as espalier_runtime;

mod code_cache;
#[cfg(feature = "compat")]
mod compat;
mod component;
mod context;
mod engine;
pub mod extension;
mod failure;
mod guest;
mod launch;
mod limits;
mod log;
pub mod machine;
mod module;
pub mod operations;
mod ticker;
mod usage;
mod warm;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use espalier_protocol::logs::Channel;
use espalier_protocol::stream::Streams;
use espalier_protocol::{Call, CallResult};

#[cfg(feature = "compat")]
#[expect(deprecated)]
pub use compat::{Ending, Limits};
pub use engine::{Config, LoadError, Runtime};
pub use guest::Guest;
pub use launch::{Exit, Launch, TRAPPED};
pub use limits::InstanceLimits;
pub use usage::Usage;
pub use warm::Warm;
/// The version that extensions must make their bindings for.
pub use wasmtime;

/// A call that a guest makes, in the guest's own words.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct HostCall {
    /// A link name, or empty.
    pub binding: String,
    /// A contract, an interface with no version, an actor's key or a call alias.
    pub namespace: String,
    /// Such as `KeyValue.Get`.
    pub operation: String,
    /// Opaque to the host.
    pub body: Bytes,
    /// The bodies of a streamed call.
    pub streams: Option<Streams>,
}

impl HostCall {
    /// A call over the default link, with no streams.
    pub fn new(namespace: &str, operation: &str, body: Bytes) -> Self {
        Self { namespace: namespace.to_owned(), operation: operation.to_owned(), body, ..Self::default() }
    }
}

/// The world outside a guest.
#[async_trait::async_trait]
pub trait Host: Send + Sync {
    /// Carries out `request`, which the guest makes while it serves `during`.
    async fn call(&self, during: &Call, request: HostCall) -> CallResult;

    /// How long a call may take, or a streamed one may stand still.
    fn timeout(&self) -> Duration;

    /// Whether the guest is being stopped, so that a moving body earns it no more time.
    fn is_stopping(&self) -> bool {
        false
    }

    /// Whether the guest has a link of this name for `contract`.
    fn has_link(&self, _contract: &str, _name: &str) -> bool {
        false
    }

    /// Whether it is a classic actor that serves the guest's import `interface`.
    fn is_classic(&self, _interface: &str) -> bool {
        false
    }

    /// Where the guest's instances wait between calls, if they do, and a number that changes when its variables do.
    fn warm(&self) -> Option<(&Warm, u64)> {
        None
    }

    /// Where the guest's instances are counted.
    fn usage(&self) -> Option<Arc<Usage>> {
        None
    }

    /// The guest's environment variables.
    fn variables(&self) -> Vec<(String, String)> {
        Vec::new()
    }

    /// The guest's configuration.
    fn config(&self) -> Vec<(String, Bytes)> {
        Vec::new()
    }

    /// Hears a line that the guest printed or logged.
    fn hear(&self, _channel: Channel, _line: &str) {}
}
