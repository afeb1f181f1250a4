//! The capability providers that run inside a host.
//!
//! A [`Builtin`] describes one. Starting it gives a [`Provider`], and each link to that provider
//! gives a [`Binding`], which holds all that the provider keeps for that actor. The host decides
//! when links come and go, and checks claims; a provider never sees a call that is not allowed.

mod catalogue;
mod httpserver;

use std::sync::Arc;

use bytes::Bytes;
use espalier_protocol::{Call, CallResult, Link};

pub use catalogue::{BUILTINS, Builtin};

/// A started provider.
#[async_trait::async_trait]
pub trait Provider: Send + Sync {
    /// Starts serving `link`. The provider reaches the link's actor through `actor`.
    async fn bind(&self, link: &Link, actor: Arc<dyn LinkedActor>) -> Result<Arc<dyn Binding>, LinkError>;
}

/// A provider at work for one link.
#[async_trait::async_trait]
pub trait Binding: Send + Sync {
    /// What it does, for an operator. It holds no secret.
    fn describe(&self) -> String;

    /// Serves a call from the link's actor.
    async fn call(&self, call: Call) -> CallResult;

    /// Stops taking new work, and returns once another binding could take over its ports and names.
    async fn close(&self) {}

    /// After [`Self::close`], returns once the work that it had taken is done.
    async fn drained(&self) {}
}

/// The actor at the other end of a link, wherever it runs.
#[async_trait::async_trait]
pub trait LinkedActor: Send + Sync {
    /// Calls the actor, within the host's time limit. The call goes on if this future is dropped.
    async fn call(&self, operation: &'static str, body: Bytes) -> CallResult;
}

/// Why a link is not being served. The text is shown to operators, so it holds no secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    /// A value is wrong, so only a new link can help.
    #[error("the link value {name} is not valid: {rule}")]
    Value {
        /// The value's name.
        name: &'static str,
        /// What it should be.
        rule: String,
    },
    /// Something that the link needs cannot be had now. The host tries again.
    #[error("{0}")]
    Unavailable(String),
}
