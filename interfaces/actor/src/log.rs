//! Lines for the host's log. A line that cannot be written is dropped, never an error.

use espalier_contracts::logging::{CONTRACT, LogEntry, WRITE_LOG};

use crate::call::call;

/// Logs a detail that hosts hide by default.
pub fn debug(text: impl Into<String>) {
    write("debug", text.into());
}

/// Logs something ordinary.
pub fn info(text: impl Into<String>) {
    write("info", text.into());
}

/// Logs something that an operator may want to look into.
pub fn warn(text: impl Into<String>) {
    write("warn", text.into());
}

/// Logs a failure.
pub fn error(text: impl Into<String>) {
    write("error", text.into());
}

fn write(level: &str, text: String) {
    let _ = call("", CONTRACT, WRITE_LOG, &LogEntry { level: level.to_owned(), text });
}
