//! The log, which goes to standard error.

use std::fmt;
use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use espalier_protocol::text::printable;
use tracing::field::Field;
use tracing::{Level, Metadata, Subscriber};
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::format::{Writer, debug_fn};
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, filter};

/// The starts of the targets of our own lines.
const OURS: [&str; 4] = ["espalier", "wash", "guest", "provider"];

/// The target of the lines about a lost connection.
const CONNECTION: &str = "espalier_client::connection";

static IS_STOPPING_NATS: AtomicBool = AtomicBool::new(false);

/// For a command that is about to stop its own NATS server. Connections that tasks still hold will lose it, which is no news.
pub fn expect_loss_of_nats() {
    IS_STOPPING_NATS.store(true, Relaxed);
    // A filter's verdict on each line of code is cached.
    tracing::callsite::rebuild_interest_cache();
}

/// Libraries stay quiet unless `RUST_LOG` asks for them, and even then give only warnings: their other lines hold payloads.
fn filtered(
    level: Level,
    guests: Level,
) -> impl Subscriber + for<'a> tracing_subscriber::registry::LookupSpan<'a> + Send + Sync {
    let wanted = EnvFilter::try_from_default_env().unwrap_or_else(|_| {
        EnvFilter::new(format!("off,espalier={level},wash={level},guest={guests},provider={level}"))
    });
    let is_safe = |line: &Metadata<'_>| {
        *line.level() <= Level::WARN || OURS.iter().any(|ours| line.target().starts_with(ours))
    };
    let is_expected = |line: &Metadata<'_>| IS_STOPPING_NATS.load(Relaxed) && line.target() == CONNECTION;
    tracing_subscriber::registry()
        .with(filter::filter_fn(move |line| is_safe(line) && !is_expected(line)))
        .with(wanted)
}

/// Whatever a field holds, it cannot start a line or drive the terminal.
fn write_field(line: &mut Writer<'_>, field: &Field, value: &dyn fmt::Debug) -> fmt::Result {
    let value = format!("{value:?}");
    match field.name() {
        "message" => line.write_str(&printable(&value)),
        name => write!(line, "{name}={}", printable(&value)),
    }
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
    let lines = tracing_subscriber::fmt::layer()
        .log_internal_errors(false)
        .with_writer(io::stderr)
        .with_ansi(has_colour());
    let lines = lines.fmt_fields(debug_fn(write_field).delimited(" ")).without_time().with_target(false);
    filtered(Level::WARN, guests).with(lines).init();
}

pub fn for_host(level: Level, structured: bool) {
    let log = filtered(level, level);
    let lines = tracing_subscriber::fmt::layer().log_internal_errors(false).with_writer(io::stderr);
    match structured {
        true => log.with(lines.json().with_span_list(false)).init(),
        false => {
            log.with(lines.with_ansi(has_colour()).fmt_fields(debug_fn(write_field).delimited(" "))).init()
        }
    }
}
