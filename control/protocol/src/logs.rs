//! What guests have printed and logged, as hosts give it out.

use serde::{Deserialize, Serialize};

/// How a guest said a line.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Channel {
    /// On standard output.
    Stdout,
    /// On standard error.
    Stderr,
    /// As a log entry of this level.
    Trace,
    /// As a log entry of this level.
    Debug,
    /// As a log entry of this level.
    Warn,
    /// As a log entry of this level. The host's word on a trap is one too.
    Error,
    /// As a log entry of this level.
    #[serde(other)]
    Info,
}

/// One line of one guest.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Line {
    /// When it was said, in milliseconds since 1970.
    pub time_ms: u64,
    /// How it was said.
    pub channel: Channel,
    /// What was said, as it was. It is not safe for a terminal.
    pub text: String,
}

/// `get.<host>.logs`: asks a host for a guest's lines.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct LogQuery {
    /// An actor's key, or the `instance_id` of a program.
    pub guest: String,
    /// The `next` of the page before. Without it, the page starts with the oldest line that is kept.
    pub from: Option<u64>,
    /// Without `from`, starts this many lines before the end.
    pub tail: Option<usize>,
    /// Whether to wait up to a second for a line, if there is none.
    pub wait: bool,
}

/// The reply to a [`LogQuery`].
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct LogPage {
    /// In order.
    pub lines: Vec<Line>,
    /// How many lines after `from` were dropped before they could be read.
    pub missed: u64,
    /// Where the next page starts.
    pub next: u64,
    /// Whether the host already has further lines.
    pub has_more: bool,
}
