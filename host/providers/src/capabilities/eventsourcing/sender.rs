//! Sending commands, and hearing their outcomes.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use bytes::Bytes;
use espalier_client::Listener;
use espalier_contracts::eventsourcing::{Outcome, OutputCommand};
use espalier_protocol::CallErrorKind::{BadRequest, Failed, TimedOut};
use espalier_protocol::{CallError, Trace};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::messages::{Command, OUTCOMES};
use super::stores::Stores;
use super::trace_context::TraceContext;
use crate::stored::unreachable;

/// By the subject that each outcome will come on.
type Waiting = Mutex<HashMap<String, oneshot::Sender<Bytes>>>;

/// Sends any number of commands at once.
pub struct Sender {
    /// Where they go.
    pub stores: Stores,
    prefix: String,
    sent: AtomicU64,
    waiting: Arc<Waiting>,
    _listener: Listener,
}

impl Sender {
    /// Returns once it can hear outcomes.
    pub async fn start(stores: Stores) -> Self {
        let prefix = format!("{OUTCOMES}.{}", uuid::Uuid::new_v4().simple());
        let waiting = Arc::<Waiting>::default();
        let shared = waiting.clone();
        let (_listener, listening) =
            Listener::start(stores.connection().clone(), format!("{prefix}.*"), None, move |message| {
                if let Some(waiter) = shared.lock().remove(message.subject.as_str()) {
                    let _ = waiter.send(message.payload);
                }
            });
        listening.await;
        Self { stores, prefix, sent: 0.into(), waiting, _listener }
    }

    /// Queues `command`, and gives its place in the queue.
    pub async fn queue(
        &self,
        command: OutputCommand,
        trace: Option<Trace>,
        reply_to: Option<String>,
    ) -> Result<u64, CallError> {
        self.queue_in(command, &TraceContext { trace, state: None }, reply_to).await
    }

    async fn queue_in(
        &self,
        command: OutputCommand,
        trace: &TraceContext,
        reply_to: Option<String>,
    ) -> Result<u64, CallError> {
        let (subject, message) = Command::write(command, reply_to).map_err(|why| BadRequest.because(why))?;
        let headers = trace.headers(self.stores.connection(), &message);
        self.stores.commands.append(subject, headers, message).await.map_err(unreachable)
    }

    /// Queues `command` once, and waits for its outcome until `deadline`.
    pub async fn send(
        &self,
        command: OutputCommand,
        trace: Option<Trace>,
        deadline: Instant,
    ) -> Result<Outcome, CallError> {
        self.send_in(command, &TraceContext { trace, state: None }, deadline).await
    }

    pub(super) async fn send_in(
        &self,
        command: OutputCommand,
        trace: &TraceContext,
        deadline: Instant,
    ) -> Result<Outcome, CallError> {
        let inbox = format!("{}.{}", self.prefix, self.sent.fetch_add(1, Relaxed));
        scopeguard::defer! { self.waiting.lock().remove(&inbox); }
        let (waiter, outcome) = oneshot::channel();
        let aggregate = command.aggregate_stream.clone();
        self.waiting.lock().insert(inbox.clone(), waiter);
        let place = self.queue_in(command, trace, Some(inbox.clone())).await?;
        let outcome = tokio::time::timeout_at(deadline.into(), outcome).await.ok().and_then(Result::ok).ok_or_else(|| {
            TimedOut.because(format!(
                "the command is number {place} in the queue and will run once, but no outcome came in time; see with `wash es lag` that \
                 an aggregate called {aggregate} is at work"
            ))
        })?;
        serde_json::from_slice(&outcome).map_err(|_| Failed.because("the command's outcome cannot be read"))
    }
}
