//! Why JetStream did not do what was asked.

use std::error::Error;

use async_nats::jetstream;
use async_nats::jetstream::context::{CreateStreamError, CreateStreamErrorKind};
use async_nats::jetstream::stream::{ConsumerError, ConsumerErrorKind};
use espalier_protocol::text::with_causes;
use serde_json::{Value, json};

/// The server's codes for a subject that is not, or is about not to be, at the expected sequence.
const CONFLICTS: [u64; 2] = [10_071, 10_164];
/// The server's code for a stream that it does not have.
pub(crate) const NO_STREAM: u64 = 10_059;
/// The server's codes for an account, and for a server, that has no room.
const NO_ROOM: [u64; 2] = [10_002, 10_023];
/// Its code for a message that a stream did not store, most often because of that stream's own limits.
const NOT_STORED: u64 = 10_077;
/// Its codes for a JetStream that is absent, or has yet to elect a leader.
const ABSENT: [u64; 3] = [10_008, 10_039, 10_076];
/// Its code for a stream that has all the consumers that it may.
const NO_CONSUMERS: u64 = 10_026;
/// Its code for an account that takes only streams with a limit on their size.
const MAX_BYTES_REQUIRED: u64 = 10_113;

/// What stands for a refusal by NATS's permissions, which has no code.
pub(crate) const DENIED: u64 = 0;
/// The refusals that hold until an operator changes a setting. After the two above, they are for too many streams, too
/// little storage to reserve, settings that are not valid, replicas without a cluster, no limits for that many replicas,
/// and a size over the account's limit for one stream.
const FINAL: [u64; 8] = [DENIED, MAX_BYTES_REQUIRED, 10_027, 10_047, 10_052, 10_074, 10_120, 10_122];

/// JetStream did not do what was asked.
#[derive(Debug, Clone, thiserror::Error)]
#[error("cannot use {name} in JetStream: {cause}")]
pub struct StoreError {
    name: String,
    cause: String,
    /// The server's code, if the server refused.
    code: Option<u64>,
}

impl StoreError {
    /// The stream or bucket `name` cannot be used, because of `cause`.
    pub fn new(name: &str, cause: impl Into<String>) -> Self {
        Self { name: name.to_owned(), cause: cause.into(), code: None }
    }

    /// A refusal by the server, with what to do about the usual ones.
    pub(crate) fn refusal(name: &str, code: u64, words: &str) -> Self {
        let cause = match code {
            _ if NO_ROOM.contains(&code) => {
                format!("JetStream is full ({words}); delete data, or raise its max_file_store")
            }
            NOT_STORED if words.starts_with("maximum") => {
                format!("the stream is full ({words}); delete data, or raise its limits")
            }
            NO_CONSUMERS => format!("{words}; raise the stream's max_consumers, as each host needs one"),
            MAX_BYTES_REQUIRED => format!("{words}; give hosts --js-max-bytes"),
            _ => words.to_owned(),
        };
        Self { name: name.to_owned(), cause, code: Some(code) }
    }

    /// The error for a guest's write while the room that is left is for the lattice's own records.
    pub(crate) fn no_room(name: &str) -> Self {
        Self::refusal(name, NO_ROOM[0], "what room is left is kept for the lattice's own records")
    }

    /// The `error` in a reply of the server.
    pub(crate) fn in_reply(name: &str, error: &Value) -> Self {
        let words = error["description"].as_str().unwrap_or("the server refused");
        Self::refusal(name, error["err_code"].as_u64().unwrap_or(u64::MAX), words)
    }

    /// An error of the NATS client, which may hold a refusal by the server.
    pub(crate) fn of_client(name: &str, error: &(dyn Error + 'static)) -> Self {
        let mut causes = std::iter::successors(Some(error), |&error| error.source());
        match causes.find_map(refusal_in) {
            Some(refusal) => Self::in_reply(name, &json!(refusal)),
            None => Self::new(name, with_causes(error)),
        }
    }

    /// Whether a write is known not to be stored, because its stream, account or server has no room.
    pub fn is_full(&self) -> bool {
        self.is_account_full()
            || self.code == Some(NOT_STORED) && self.cause.starts_with("the stream is full")
    }

    pub(crate) fn is_account_full(&self) -> bool {
        self.code.is_some_and(|code| NO_ROOM.contains(&code))
    }

    pub(crate) fn is_conflict(&self) -> bool {
        self.code.is_some_and(|code| CONFLICTS.contains(&code))
    }

    /// Whether a JetStream is there, and has said no.
    pub fn is_refusal(&self) -> bool {
        self.code.is_some_and(|code| !ABSENT.contains(&code))
    }

    /// Whether it is a refusal that no amount of waiting will change.
    pub fn is_final(&self) -> bool {
        self.code.is_some_and(|code| FINAL.contains(&code))
    }
}

/// The client keeps the server's refusal in several forms.
fn refusal_in(error: &(dyn Error + 'static)) -> Option<jetstream::Error> {
    if let Some(CreateStreamErrorKind::JetStream(refusal)) = error.downcast_ref().map(CreateStreamError::kind)
    {
        return Some(refusal);
    }
    if let Some(ConsumerErrorKind::JetStream(refusal)) = error.downcast_ref().map(ConsumerError::kind) {
        return Some(refusal);
    }
    error.downcast_ref().cloned()
}

/// The sequence in the `ack` of a write to `stream`, or `None` if the write's condition did not hold.
pub(crate) fn stored(stream: &str, ack: &[u8]) -> Result<Option<u64>, StoreError> {
    let ack: Value = serde_json::from_slice(ack).unwrap_or_default();
    match (ack.get("error"), ack["seq"].as_u64()) {
        (Some(error), _) if CONFLICTS.iter().any(|code| error["err_code"] == *code) => Ok(None),
        (None, Some(sequence)) => Ok(Some(sequence)),
        (Some(error), _) => Err(StoreError::in_reply(stream, error)),
        (None, None) => Err(StoreError::new(stream, "a write was not acknowledged")),
    }
}

/// The `reply` to a request about `stream`, unless it is a refusal.
pub(crate) fn succeeded(stream: &str, reply: Value) -> Result<Value, StoreError> {
    match reply.get("error") {
        Some(error) => Err(StoreError::in_reply(stream, error)),
        None => Ok(reply),
    }
}
