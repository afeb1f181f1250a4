//! `wasmcloud:builtin:logging`: lines for the host's log. It needs no link and no claim.

use serde::{Deserialize, Serialize};

use crate::Operation;

/// The contract's id.
pub const CONTRACT: &str = "wasmcloud:builtin:logging";

/// Writes one line.
pub const WRITE_LOG: Operation<LogEntry, ()> = Operation::new("Logging.WriteLog");

/// One line of a log.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct LogEntry {
    /// `trace`, `debug`, `info`, `warn`, `error` or `critical`. Anything else counts as `info`.
    pub level: String,
    /// What to say.
    pub text: String,
}
