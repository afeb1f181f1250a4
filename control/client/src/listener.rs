//! A subscription that can be ended without losing a message that the server has already sent.

use std::time::Duration;

use async_nats::Message;
use futures::StreamExt;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::Connection;

/// How long the server may take to confirm that a subscription has started or ended.
const CONFIRMATION: Duration = Duration::from_secs(2);
/// A message limit that the server cannot parse, and so takes as "now".
///
/// The client drops what is still on the wire for a subscription that it has ended or drained.
/// With this limit, the server stops sending while the client goes on receiving.
const BEYOND_ANY_LIMIT: u64 = u64::MAX;

/// A subscription that passes on its messages. Dropping it ends it too, without waiting.
pub struct Listener {
    stop: DropGuard,
    task: JoinHandle<()>,
}

impl Listener {
    /// Passes each message on `subject` to `handle`, in order. The future is ready once the server
    /// has the subscription, or has had its time to say so.
    pub fn start(
        connection: Connection,
        subject: String,
        queue: Option<String>,
        mut handle: impl FnMut(Message) + Send + 'static,
    ) -> (Self, impl Future<Output = ()> + Send + 'static) {
        let stop = CancellationToken::new();
        let (confirm, confirmed) = oneshot::channel();
        let stopped = stop.clone();
        let task = tokio::spawn(async move {
            let nats = connection.nats();
            let mut handle = |mut message: Message| {
                // The sender chooses where the reply goes, and it goes there with the rights of this connection.
                message.reply.take_if(|reply| connection.is_reserved(reply));
                handle(message);
            };
            connection.denials().forget_subscription(&subject);
            let subscription = match queue {
                Some(queue) => nats.queue_subscribe(subject.clone(), queue).await,
                None => nats.subscribe(subject.clone()).await,
            };
            let Ok(mut subscription) =
                subscription.inspect_err(|error| tracing::error!("cannot listen on {subject}: {error}"))
            else {
                return;
            };
            let _ = confirm.send(connection.round_trip(CONFIRMATION).await);
            while let Some(Some(message)) = stopped.run_until_cancelled(subscription.next()).await {
                handle(message);
            }
            let _ = tokio::time::timeout(CONFIRMATION, async {
                let _ = subscription.unsubscribe_after(BEYOND_ANY_LIMIT).await;
                let _ = connection.round_trip(CONFIRMATION).await;
                let _ = subscription.unsubscribe().await;
                while let Some(message) = subscription.next().await {
                    handle(message);
                }
            })
            .await;
        });
        (Self { stop: stop.drop_guard(), task }, async {
            drop(tokio::time::timeout(CONFIRMATION, confirmed).await)
        })
    }

    /// Ends the subscription now. The future is ready once the last message has been passed on.
    pub fn stop(self) -> impl Future<Output = ()> + Send + 'static {
        drop(self.stop);
        async { drop(self.task.await) }
    }
}
