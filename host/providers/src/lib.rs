//! The [`capabilities`] that are built into a host, and the [`native`] providers that run beside it.
//!
//! A [`Capability`] describes one, with its back ends. Starting a back end gives a [`Provider`], and each link to that
//! gives a [`Binding`], which holds all that the provider keeps for that actor. The host decides
//! when links come and go, and checks claims; a provider never sees a call that is not allowed.

pub mod capabilities;
mod capability;
mod compat;
mod environment;
pub mod native;
mod pools;
mod stored;
mod values;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use espalier_protocol::stream::{RequestHead, Streams};
use espalier_protocol::{Call, CallErrorKind, CallResult, Link, Trace, TraceState};

pub use capabilities::eventsourcing;
pub use capabilities::keyvalue::in_memory;
pub use capability::{BuiltinProvider, Capabilities, Capability, DevActor};
#[expect(deprecated)]
pub use compat::{BUILTINS, Builtin, Terms};
pub use environment::Environment;

/// A started provider.
#[async_trait::async_trait]
pub trait Provider: Send + Sync {
    /// Starts serving `link`. The provider reaches the link's actor through `actor`.
    async fn bind(&self, link: &Link, actor: Arc<dyn LinkedActor>) -> Result<Arc<dyn Binding>, LinkError>;

    /// Fails if it could not serve `link` now. It takes no port, and gives the actor no work.
    async fn check(&self, link: &Link) -> Result<(), LinkError> {
        self.bind(link, Arc::new(Nobody)).await?.close().await;
        Ok(())
    }

    /// Hears that `link` has just been put, so that the next [`Self::bind`] is not a mere retry.
    fn renew(&self, _link: &Link) {}

    /// Whether a link that has changed can be bound while its former binding is still open, so that there is no gap.
    fn overlaps(&self) -> bool {
        true
    }
}

/// A provider at work for one link.
#[async_trait::async_trait]
pub trait Binding: Send + Sync {
    /// What it does, or why it cannot at this moment. Operators read it, so it holds no secret.
    fn status(&self) -> Result<String, String>;

    /// Figures of its own, for the host's metrics.
    fn gauges(&self) -> Vec<Gauge> {
        Vec::new()
    }

    /// Serves a call from the link's actor, also after [`Self::close`]. It is dropped at the call's
    /// deadline, unless it has streams: then it must end by itself once they stand still.
    async fn call(&self, call: Call) -> CallResult;

    /// Stops taking new work, and returns once another binding could take over its ports and names.
    async fn close(&self) {}

    /// After [`Self::close`], returns once the work that it had taken is done.
    async fn drained(&self) {}
}

/// One figure that a binding reports.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Gauge {
    /// The metric's name, without the prefix that all have.
    pub name: &'static str,
    /// What it measures.
    pub help: &'static str,
    /// The name and value of the label that tells it from those of other bindings.
    pub label: (&'static str, String),
    /// Its present value.
    pub value: u64,
}

/// What a provider asks of one call to its actor.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct CallOptions {
    /// How long it may take, within the host's own limit.
    pub timeout: Option<Duration>,
    /// The trace that it continues.
    pub trace: Option<Trace>,
}

/// The actor at the other end of a link, wherever it runs.
#[async_trait::async_trait]
pub trait LinkedActor: Send + Sync {
    /// Calls the actor. The call goes on if this future is dropped.
    async fn call(&self, operation: &'static str, body: Bytes, options: CallOptions) -> CallResult;

    /// Like [`Self::call`], for a streamed HTTP request.
    async fn stream(&self, _head: Box<RequestHead>, _streams: Streams, _terms: CallOptions) -> CallResult {
        Err(CallErrorKind::BadRequest.because("the actor takes no streams"))
    }

    /// The same actor, whose calls carry `state` beside the trace in their [`CallOptions`]. `None` if they cannot.
    fn with_trace_state(&self, _state: TraceState) -> Option<Arc<dyn LinkedActor>> {
        None
    }

    /// Whether the actor is known to take streams, as components do.
    fn takes_streams(&self) -> bool {
        false
    }

    /// The actor's other links for this contract, whether or not any provider serves them.
    fn other_links(&self) -> Vec<Link>;
}

/// The other end of a link that is only being checked.
struct Nobody;

#[async_trait::async_trait]
impl LinkedActor for Nobody {
    async fn call(&self, _: &'static str, _: Bytes, _: CallOptions) -> CallResult {
        Err(CallErrorKind::BadRequest.because("the link is only being checked"))
    }

    fn other_links(&self) -> Vec<Link> {
        Vec::new()
    }
}

/// Why a link is not being served. The text is shown to operators, so it holds no secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    /// A value is wrong or missing, so only a new link can help.
    #[error("the link value {name} {rule}")]
    Value {
        /// The value's name.
        name: String,
        /// What is wrong with it, as the rest of a sentence.
        rule: String,
    },
    /// Something that the link needs cannot be had now. The host tries again.
    #[error("{0}")]
    Unavailable(String),
    /// The link's former binding has something that this one needs. The host closes that, and tries again.
    #[error("its former settings are still in use")]
    Displaces,
}

impl LinkError {
    /// The value `name` breaks `rule`.
    pub fn invalid(name: &str, rule: impl std::fmt::Display) -> Self {
        Self::Value { name: name.to_owned(), rule: format!("is not valid: {rule}") }
    }

    /// The link lacks the value `name`, which has this `purpose`.
    pub fn missing(name: &str, purpose: &str) -> Self {
        Self::Value { name: name.to_owned(), rule: format!("is missing: {purpose}") }
    }

    /// Something that the link needs has failed.
    pub fn unavailable(error: impl std::error::Error + 'static) -> Self {
        Self::Unavailable(espalier_protocol::text::with_causes(&error))
    }
}
