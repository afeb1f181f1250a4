//! The ways in which a call can fail.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// The reply's body, or why there is none.
pub type CallResult = Result<Bytes, CallError>;

/// The cause of a failed call, for callers that act on it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CallErrorKind {
    /// The actor has no link for the contract and link name.
    NoLink,
    /// No actor has the call alias.
    NoSuchAlias,
    /// A claim, or the proof that the call comes from the cluster, is missing.
    NotPermitted,
    /// No host runs the target.
    NobodyRunning,
    /// The target's queue or the host's capacity is full. The call did not complete.
    Overloaded,
    /// The deadline passed. The call may have run.
    TimedOut,
    /// The guest trapped, or broke a limit.
    Trapped,
    /// Actors called each other more deeply than the limit.
    TooDeep,
    /// A body is larger than the limit.
    TooLarge,
    /// NATS, or a provider's backend, cannot be reached.
    Unreachable,
    /// The operation or its payload was not understood.
    BadRequest,
    /// The target ran and reported an error of its own.
    #[serde(other)]
    Failed,
}

/// Why a call failed.
///
/// Unless the kind is [`CallErrorKind::Failed`], the first line of the message is the host's own
/// wording. Further lines may hold what a guest said.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct CallError {
    /// The cause.
    pub kind: CallErrorKind,
    /// The cause in words, with the fix where there is one.
    pub message: String,
}

impl CallErrorKind {
    /// Its name in JSON, such as `timed_out`.
    pub fn name(self) -> String {
        serde_json::json!(self).as_str().unwrap_or_default().to_owned()
    }

    /// An error of this kind.
    pub fn because(self, message: impl Into<String>) -> CallError {
        CallError { kind: self, message: message.into() }
    }
}
