//! One program, through all its runs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use espalier_concurrency::Backoff;
use espalier_protocol::Entity;
use espalier_protocol::logs::Channel;
use espalier_protocol::program::{ProgramState, ProgramSummary, Restart};
use espalier_protocol::schedule::CRASH_LOOP;
use espalier_protocol::text::printable;
use espalier_runtime::{Host, Launch, TRAPPED};
use serde_json::json;
use tokio::sync::watch;

use crate::events::Events;
use crate::router::Code;

const BACKOFF: Backoff = Backoff::new(100, 30_000);
/// A run that lasts this long shows that the program can run.
const SHORT: Duration = Duration::from_secs(10);
/// After one that lasts this long, the pauses start over.
const STEADY: Duration = Duration::from_secs(30);

/// Runs the program until it has ended for good, and keeps `summary` true.
pub(super) async fn run(
    code: Arc<Code>,
    launch: Launch,
    summary: watch::Sender<ProgramSummary>,
    events: Events,
) {
    let entity = Arc::new(Entity::actor(&code.claims.subject));
    let mut exits = 0;
    let name = summary.borrow().name.clone();
    let restart = summary.borrow().restart;
    loop {
        let started = Instant::now();
        let mut running = std::pin::pin!(code.guest.run(entity.clone(), &launch, code.clone()));
        let (ending, is_short) = match tokio::time::timeout(SHORT, &mut running).await {
            Ok(ending) => (ending, true),
            Err(_) => {
                summary.send_modify(|summary| summary.failures = 0);
                (running.await, false)
            }
        };
        let (status, error) = match ending {
            Ok(ending) => (ending.status, None),
            Err(error) => {
                error.message.lines().for_each(|line| code.hear(Channel::Error, line));
                tracing::warn!(program = name, "{}", printable(&error.message));
                (TRAPPED, error.message.lines().next().map(str::to_owned))
            }
        };
        let goes_on = restart == Restart::Always || restart == Restart::OnFailure && status != 0;
        exits = if started.elapsed() >= STEADY { 1 } else { exits + 1 };
        let pause = BACKOFF.delay(exits - 1);
        let sequel = if goes_on { format!(", and starts again in {pause:?}") } else { String::new() };
        tracing::info!(program = name, "it exited with status {status}{sequel}");
        summary.send_modify(|summary| {
            summary.state = if goes_on { ProgramState::Restarting } else { ProgramState::Exited };
            summary.exit_status = Some(status);
            summary.error = error;
            summary.failures = CRASH_LOOP.min(summary.failures + u32::from(is_short && goes_on));
        });
        events.emit(("program_exited", json!(*summary.borrow())));
        if !goes_on {
            return;
        }
        tokio::time::sleep(pause).await;
        summary.send_modify(|summary| {
            summary.state = ProgramState::Running;
            summary.restarts = summary.restarts.saturating_add(1);
        });
    }
}
