//! Logs failed calls, but no faster than someone could read them.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use espalier_protocol::text::printable;
use espalier_protocol::{CallError, Entity, Trace};

use crate::telemetry::log_context;

const LINES_PER_SECOND: u64 = 10;

/// When the current second began, and how many calls have failed since.
pub(super) struct FailureLog(Mutex<(Instant, u64)>);

impl FailureLog {
    pub fn new() -> Self {
        Self(Mutex::new((Instant::now(), 0)))
    }

    pub fn report(&self, target: &Entity, error: &CallError, trace: Option<Trace>) {
        let Ok(mut window) = self.0.lock() else { return };
        let mut unlogged = 0;
        if window.0.elapsed() >= Duration::from_secs(1) {
            unlogged = window.1.saturating_sub(LINES_PER_SECOND);
            *window = (Instant::now(), 0);
        }
        window.1 += 1;
        let is_logged = window.1 <= LINES_PER_SECOND;
        drop(window);
        if unlogged > 0 {
            tracing::warn!("{unlogged} more calls failed than were logged");
        }
        if is_logged {
            let _context = log_context(trace).entered();
            tracing::warn!(kind = ?error.kind, "a call to {target} failed: {}", printable(&error.message));
        }
    }
}
