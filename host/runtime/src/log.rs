//! What guests say, on its way into the host's log.

use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};

use bytes::Bytes;
use espalier_protocol::Entity;
use espalier_protocol::text::printable;
use tokio::io::AsyncWrite;
use tracing::Level;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamResult};

const MAX_LINE: usize = 8 << 10;
const MAX_LINES_PER_CALL: u32 = 1000;

/// The log of one call. It is bounded, and no guest can forge a line of the host's.
#[derive(Clone)]
pub(crate) struct GuestLog(Arc<(Arc<Entity>, AtomicU32)>);

impl GuestLog {
    pub fn new(actor: Arc<Entity>) -> Self {
        Self(Arc::new((actor, AtomicU32::new(0))))
    }

    pub fn write(&self, level: Level, text: &[u8]) {
        if level > tracing::level_filters::LevelFilter::current() {
            return;
        }
        let (entity, lines) = &*self.0;
        let actor = entity.public_key.as_str();
        let counted = |count: u32| (count <= MAX_LINES_PER_CALL).then_some(count + 1);
        match lines.fetch_update(Ordering::Relaxed, Ordering::Relaxed, counted) {
            Ok(MAX_LINES_PER_CALL) => {
                tracing::warn!(actor, "dropping what this call logs after {MAX_LINES_PER_CALL} lines");
                return;
            }
            Ok(_) => {}
            Err(_) => return,
        }
        let text = String::from_utf8_lossy(&text[..text.len().min(MAX_LINE)]);
        let text = printable(text.trim_end());
        match level {
            Level::ERROR => tracing::error!(target: "guest", actor, "{text}"),
            Level::WARN => tracing::warn!(target: "guest", actor, "{text}"),
            Level::INFO => tracing::info!(target: "guest", actor, "{text}"),
            Level::DEBUG => tracing::debug!(target: "guest", actor, "{text}"),
            _ => tracing::trace!(target: "guest", actor, "{text}"),
        }
    }

    /// A standard output or error whose lines go to this log.
    pub fn stream(&self) -> LogStream {
        LogStream(Arc::new(Mutex::new(Lines { log: self.clone(), pending: Vec::new() })))
    }
}

/// Gathers writes into lines, as guests often print one line in pieces.
struct Lines {
    log: GuestLog,
    pending: Vec<u8>,
}

impl Lines {
    fn end_line(&mut self) {
        if !self.pending.trim_ascii().is_empty() {
            self.log.write(Level::INFO, &self.pending);
        }
        self.pending.clear();
    }
}

impl Drop for Lines {
    fn drop(&mut self) {
        self.end_line();
    }
}

#[derive(Clone)]
pub(crate) struct LogStream(Arc<Mutex<Lines>>);

impl LogStream {
    fn append(&self, bytes: &[u8]) {
        let mut lines = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            let room = MAX_LINE.saturating_sub(lines.pending.len());
            lines.pending.extend_from_slice(&piece[..piece.len().min(room)]);
            if piece.ends_with(b"\n") {
                lines.end_line();
            }
        }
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
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.append(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
