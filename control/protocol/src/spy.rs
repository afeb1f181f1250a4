//! Copies of an actor's calls, for someone who is watching.

use std::time::Duration;

use bytes::Bytes;
use data_encoding::BASE64;
use serde::{Deserialize, Serialize};

#[expect(deprecated)]
pub use crate::compat::Seen;
use crate::{CallErrorKind, Entity};

/// A host stops copying when it has not been asked for this long.
pub const LEASE: Duration = Duration::from_secs(3);

/// `cmd.<host>.spy`: starts or goes on with a watch, and takes what it has gathered.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SpyQuery {
    /// The actor's key.
    pub actor_id: String,
    /// Tells this watch from others.
    pub watcher: String,
}

/// The reply to a [`SpyQuery`]. One that starts a watch comes at once; others wait up to a second for a call.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SpyPage {
    /// In the order in which they ended.
    pub calls: Vec<CapturedCall>,
    /// How many were dropped since the last page, because the watcher was behind.
    pub missed: u64,
    /// Whether the watch starts with this page. If it had started before, it has lapsed.
    pub is_first: bool,
}

/// One call to or from the actor.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CapturedCall {
    /// When it began, in milliseconds since 1970.
    pub time_ms: u64,
    /// How long it took.
    pub micros: u64,
    /// Who called.
    pub origin: Entity,
    /// Who was called.
    pub target: Entity,
    /// Such as `KeyValue.Get`.
    pub operation: String,
    /// Whether it crossed NATS.
    pub is_remote: bool,
    /// Whether its bodies were streamed. The request is then only a head, and there is no reply.
    pub is_streamed: bool,
    /// The id of its trace.
    pub trace_id: Option<String>,
    /// What was sent.
    pub request: Body,
    /// What came back.
    pub reply: Body,
    /// Why nothing did.
    pub error: Option<(CallErrorKind, String)>,
}

/// A request or a reply.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Body {
    /// In bytes.
    pub size: usize,
    base64: Option<String>,
}

impl Body {
    /// A copy of `bytes`, or only their size if that is over `limit`.
    pub fn new(bytes: &[u8], limit: usize) -> Self {
        Self { size: bytes.len(), base64: (bytes.len() <= limit).then(|| BASE64.encode(bytes)) }
    }

    /// `None` if it was too large to copy.
    pub fn bytes(&self) -> Option<Bytes> {
        BASE64.decode(self.base64.as_ref()?.as_bytes()).ok().map(Bytes::from)
    }

    /// The room that it takes in a page.
    pub fn weight(&self) -> usize {
        self.base64.as_ref().map_or(0, String::len)
    }
}
