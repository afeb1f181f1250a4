//! What guests say, on its way to their host and into its log.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_protocol::Entity;
use espalier_protocol::limits::Limits;
use espalier_protocol::logs::Channel;
use espalier_protocol::text::printable;
use parking_lot::Mutex;
use tokio::io::AsyncWrite;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamResult};

use crate::Host;
use crate::context::Context;

const MAX_LINE: usize = 8 << 10;
/// The time in which an instance's lines are counted against their limit.
const PERIOD: Duration = Duration::from_secs(10);

/// When the present period began, and how many lines it has had.
#[derive(Default)]
struct LineRate(Mutex<Option<(Instant, u32)>>);

impl LineRate {
    /// Counts a line, and gives how many came before it.
    fn count(&self) -> u32 {
        let mut period = self.0.lock();
        let (start, lines) =
            period.filter(|(start, _)| start.elapsed() < PERIOD).unwrap_or((Instant::now(), 0));
        *period = Some((start, lines.saturating_add(1)));
        lines
    }
}

/// How one instance is heard. Its streams keep this, and so nothing of the call that made them.
pub(crate) struct GuestLog {
    host: Arc<dyn Host>,
    actor: Arc<Entity>,
    limits: Arc<Limits>,
    lines: LineRate,
    /// The first line of the present call on standard error that looks like an exception or a panic.
    exception: Mutex<Option<String>>,
    /// The latest line on standard error, which the next may show to have been an exception.
    latest: Mutex<String>,
}

/// Runtimes differ in how they print one, but each names it at the start of a line that is not indented.
fn is_exception(line: &str) -> bool {
    !line.starts_with(char::is_whitespace)
        && ["Error", "Exception", "panic"].iter().any(|word| line.contains(word))
}

impl GuestLog {
    pub fn new(host: Arc<dyn Host>, actor: Arc<Entity>, limits: Arc<Limits>) -> Arc<Self> {
        Arc::new(Self {
            host,
            actor,
            limits,
            lines: LineRate::default(),
            exception: Mutex::default(),
            latest: Mutex::default(),
        })
    }

    /// Gives the exception that the guest has printed, if any, and forgets it.
    pub fn take_exception(&self) -> Option<String> {
        self.exception.lock().take().filter(|line| !line.is_empty())
    }

    fn look_for_exception(&self, line: &str) {
        let mut latest = self.latest.lock();
        match &mut *self.exception.lock() {
            // JavaScript's exception is on the line after a heading.
            slot @ None if line.starts_with("Exception while ") => *slot = Some(String::new()),
            Some(awaited) if awaited.is_empty() => line.clone_into(awaited),
            // That of a rejected promise is a bare message, which only the stack after it gives away.
            slot @ None if line == "Stack:" && !latest.is_empty() => *slot = Some(latest.clone()),
            // Rust's message is on the line after its place.
            Some(first) if first.ends_with(':') && first.len() < MAX_LINE => {
                *first = format!("{first} {line}")
            }
            slot @ None if is_exception(line) => *slot = Some(line.to_owned()),
            _ => {}
        }
        line.clone_into(&mut latest);
    }

    /// What goes into the host's log is bounded, and no guest can forge a line of the host's.
    pub fn say(&self, channel: Channel, text: &[u8]) {
        let text = String::from_utf8_lossy(&text[..text.len().min(MAX_LINE)]);
        self.host.hear(channel, &text);
        let actor = self.actor.public_key.as_str();
        let text = text.trim_end();
        // A classic actor has no standard error, and logs its panic.
        if channel == Channel::Stderr || text.starts_with("panicked at ") {
            self.look_for_exception(text);
        }
        let is_wanted = match channel {
            Channel::Trace => tracing::enabled!(target: "guest", tracing::Level::TRACE),
            Channel::Debug => tracing::enabled!(target: "guest", tracing::Level::DEBUG),
            _ => !text.is_empty(),
        };
        let limit = &self.limits.guest_lines;
        match is_wanted.then(|| self.lines.count()) {
            Some(lines) if (lines as usize) < limit.get() => {}
            Some(lines) if lines as usize == limit.get() => {
                return tracing::warn!(
                    actor,
                    "dropping what this call logs after its limit of lines, {limit}, for {PERIOD:?}"
                );
            }
            _ => return,
        }
        let text = printable(text);
        match channel {
            Channel::Error => tracing::error!(target: "guest", actor, "{text}"),
            Channel::Warn => tracing::warn!(target: "guest", actor, "{text}"),
            Channel::Debug => tracing::debug!(target: "guest", actor, "{text}"),
            Channel::Trace => tracing::trace!(target: "guest", actor, "{text}"),
            _ => tracing::info!(target: "guest", actor, "{text}"),
        }
    }
}

/// Gathers writes into lines, as guests often print one line in pieces.
struct Lines {
    log: Arc<GuestLog>,
    channel: Channel,
    pending: Vec<u8>,
}

impl Lines {
    fn append(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            // A long line is split, between characters if it is UTF-8.
            let is_full = self.pending.len() >= MAX_LINE - if byte & 0xc0 == 0x80 { 0 } else { 4 };
            if byte == b'\n' || is_full {
                self.log.say(self.channel, &self.pending);
                self.pending.clear();
            }
            self.pending.extend((byte != b'\n').then_some(byte));
        }
    }
}

impl Drop for Lines {
    fn drop(&mut self) {
        if !self.pending.is_empty() {
            self.log.say(self.channel, &self.pending);
        }
    }
}

/// A standard output or error whose lines are logged.
#[derive(Clone)]
pub(crate) struct LogStream(Arc<Mutex<Lines>>);

impl LogStream {
    pub fn new(context: &Context, channel: Channel) -> Self {
        Self(Arc::new(Mutex::new(Lines { log: context.log().clone(), channel, pending: Vec::new() })))
    }

    fn append(&self, bytes: &[u8]) {
        self.0.lock().append(bytes);
    }
}

impl IsTerminal for LogStream {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for LogStream {
    fn async_stream(&self) -> Box<dyn AsyncWrite + Send + Sync> {
        Box::new(self.clone())
    }

    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }
}

impl OutputStream for LogStream {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        self.append(&bytes);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(MAX_LINE)
    }
}

#[async_trait::async_trait]
impl Pollable for LogStream {
    /// A long write comes here between its pieces, and so gives other work a turn.
    async fn ready(&mut self) {
        tokio::task::coop::consume_budget().await;
    }
}

impl AsyncWrite for LogStream {
    fn poll_write(self: Pin<&mut Self>, _: &mut task::Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.append(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
