//! The events that tell how commands went.
//!
//! Every event of a lattice goes to one subject. A client therefore has one subscription for all its commands, as with
//! one for each, a thousand commands at once would each be sent the events of all the others.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use espalier_protocol::Event;
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;

use crate::{Connection, Error, RequestError};

type Filter = Box<dyn Fn(&Event) -> bool + Send>;

/// By the id of a host, those who wait for one of its events, each under a number.
type ByHost = HashMap<String, HashMap<u64, (Filter, oneshot::Sender<Event>)>>;
type Waiters = Mutex<ByHost>;

/// It lasts for as long as someone waits.
struct Subscription {
    waiters: Arc<Waiters>,
    next: AtomicU64,
    _task: AbortOnDropHandle<()>,
}

/// Clones share a subscription.
#[derive(Clone, Default)]
pub(crate) struct Outcomes(Arc<tokio::sync::Mutex<Weak<Subscription>>>);

/// A wait for one event.
pub(crate) struct PendingEvent {
    subscription: Arc<Subscription>,
    host: String,
    number: u64,
    pub event: oneshot::Receiver<Event>,
}

impl Outcomes {
    /// Waits for the first event of `host` on `subject` that passes `filter`, and that follows what is sent from now on.
    pub async fn expect(
        &self,
        connection: &Connection,
        subject: String,
        host: &str,
        filter: Filter,
    ) -> Result<PendingEvent, Error> {
        let mut shared = self.0.lock().await;
        let subscription = match shared.upgrade() {
            Some(subscription) => subscription,
            None => Arc::new(Subscription::start(connection, subject).await?),
        };
        *shared = Arc::downgrade(&subscription);
        let number = subscription.next.fetch_add(1, Relaxed);
        let (sender, event) = oneshot::channel();
        subscription.waiters.lock().entry(host.to_owned()).or_default().insert(number, (filter, sender));
        Ok(PendingEvent { subscription, host: host.to_owned(), number, event })
    }
}

impl Subscription {
    async fn start(connection: &Connection, subject: String) -> Result<Self, Error> {
        let messages = connection.nats().subscribe(subject).await;
        let mut messages = messages.map_err(|_| Error::Request(RequestError::Disconnected))?;
        let waiters = Arc::<Waiters>::default();
        let shared = waiters.clone();
        let task = tokio::spawn(async move {
            while let Some(message) = messages.next().await {
                if let Ok(event) = serde_json::from_slice::<Event>(&message.payload)
                    && let Some(waiters) = shared.lock().get_mut(event.source())
                {
                    for (_, (_, sender)) in waiters.extract_if(|_, (filter, _)| filter(&event)) {
                        let _ = sender.send(event.clone());
                    }
                }
            }
            shared.lock().clear();
        });
        Ok(Self { waiters, next: 0.into(), _task: AbortOnDropHandle::new(task) })
    }
}

impl Drop for PendingEvent {
    fn drop(&mut self) {
        if let Some(waiters) = self.subscription.waiters.lock().get_mut(&self.host) {
            waiters.remove(&self.number);
        }
    }
}
