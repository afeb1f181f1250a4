//! A link's subscriptions, and the queue from them to its actor.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use espalier_client::{Connection, Listener, trace_in, trace_state_in};
use espalier_contracts::encode;
use espalier_contracts::messaging::{HANDLE_MESSAGE, Message};
use espalier_protocol::TraceState;
use espalier_protocol::limits::Limits;
use futures::StreamExt;
use futures::future::join_all;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::task::TaskTracker;

use crate::{CallOptions, LinkedActor};

/// What a waiting message costs besides its bytes.
const OVERHEAD: usize = 128;

/// Starts the subscriptions, and returns once the server has them. `delivery` gets a task that
/// ends after the listeners have.
pub(super) async fn open(
    connection: &Connection,
    subscriptions: Vec<(String, String)>,
    actor: Arc<dyn LinkedActor>,
    delivery: &TaskTracker,
    limits: &Limits,
) -> Vec<Listener> {
    let (queue, mut waiting) =
        mpsc::unbounded_channel::<(Bytes, CallOptions, Option<TraceState>, OwnedSemaphorePermit)>();
    let concurrency = limits.message_calls.get();
    // Calls start in the order of arrival. The host logs those that fail.
    delivery.spawn(async move {
        let actor = &*actor;
        let deliver = |(body, options, state, room): (_, _, Option<_>, _)| async move {
            let traced = state.and_then(|state| actor.with_trace_state(state));
            let actor = traced.as_deref().unwrap_or(actor);
            drop((actor.call(HANDLE_MESSAGE.name(), body, options).await, room))
        };
        futures::stream::poll_fn(|context| waiting.poll_recv(context))
            .for_each_concurrent(concurrency, deliver)
            .await;
    });
    delivery.close();

    let room = Arc::new(Semaphore::new(limits.message_backlog.get()));
    let dropped = Arc::new(AtomicU64::new(0));
    let listen = |(subject, group): (String, String)| {
        let queue = queue.clone();
        let room = room.clone();
        let dropped = dropped.clone();
        let pattern = subject.clone();
        let backlog = limits.message_backlog.clone();
        Listener::start(connection.clone(), subject, Some(group), move |message| {
            let options = CallOptions { trace: trace_in(message.headers.as_ref()), ..CallOptions::default() };
            let state = trace_state_in(message.headers.as_ref());
            let reply_to = message.reply.map(|reply| reply.to_string());
            let Ok(body) = encode(&Message {
                subject: message.subject.to_string(),
                reply_to,
                body: message.payload.into(),
            }) else {
                return;
            };
            match room.clone().try_acquire_many_owned((body.len() + OVERHEAD) as u32) {
                Ok(room) => drop(queue.send((body.into(), options, state, room))),
                Err(_) => {
                    let count = dropped.fetch_add(1, Relaxed) + 1;
                    if count.is_power_of_two() {
                        tracing::warn!(
                            "dropped {count} messages so far, as the actor on {pattern} is behind by {backlog}; scale it up"
                        );
                    }
                }
            }
        })
    };
    let (listeners, listening): (Vec<_>, Vec<_>) = subscriptions.into_iter().map(listen).unzip();
    join_all(listening).await;
    listeners
}
