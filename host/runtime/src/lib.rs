//! Compiles WebAssembly guests and runs calls in them, within limits. It knows nothing of NATS.
//!
//! A [`Runtime`] turns bytes into a [`Guest`], once per digest. Each [`Guest::call`] runs in a
//! fresh instance, and whatever the guest calls in turn goes to the [`Host`] that it was given.

mod abi;
mod builtins;
mod code_cache;
mod engine;
mod guest;
mod limits;
mod log;
mod state;
mod ticker;

use bytes::Bytes;
use espalier_protocol::{Call, CallResult};

pub use engine::{LoadError, Runtime};
pub use espalier_protocol::MAX_BODY;
pub use guest::Guest;
pub use limits::Limits;

/// A call that a guest makes, in the guest's own words.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct HostCall {
    /// A link name, or empty.
    pub binding: String,
    /// A contract, an actor's key or a call alias.
    pub namespace: String,
    /// Such as `KeyValue.Get`.
    pub operation: String,
    /// Opaque to the host.
    pub body: Bytes,
}

/// The world outside a guest.
#[async_trait::async_trait]
pub trait Host: Send + Sync {
    /// Carries out `request`, which the guest makes while it serves `during`.
    async fn call(&self, during: &Call, request: HostCall) -> CallResult;
}
