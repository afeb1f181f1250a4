//! The log, which goes to standard error.

use std::io::{self, IsTerminal};

use tracing::Level;
use tracing_subscriber::EnvFilter;

/// Libraries stay quiet unless `RUST_LOG` asks for them, as theirs are the lines that hold payloads.
fn filter(level: Level, guests: Level) -> EnvFilter {
    EnvFilter::try_from_default_env().unwrap_or_else(|_| {
        EnvFilter::new(format!("off,espalier={level},wash={level},guest={guests},provider={level}"))
    })
}

fn has_colour() -> bool {
    io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()
}

/// Warnings only, as plain lines.
pub fn for_command() {
    plain(Level::WARN);
}

/// The same, with what guests say.
pub fn for_guests() {
    plain(Level::DEBUG);
}

fn plain(guests: Level) {
    let log = tracing_subscriber::fmt()
        .log_internal_errors(false)
        .with_writer(io::stderr)
        .with_env_filter(filter(Level::WARN, guests));
    log.with_ansi(has_colour()).without_time().with_target(false).init();
}

pub fn for_host(level: Level, structured: bool) {
    let log = tracing_subscriber::fmt()
        .log_internal_errors(false)
        .with_writer(io::stderr)
        .with_env_filter(filter(level, level));
    if structured { log.json().init() } else { log.with_ansi(has_colour()).init() }
}
