//! The caller's end, which answers the requests of the target's host.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use async_nats::{HeaderMap, Message};
use bytes::Bytes;
use espalier_claims::{Cluster, StreamOffer};
use espalier_protocol::stream::{Part, Reader, Streams, Writer};
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio_util::task::AbortOnDropHandle;

use super::{Batch, CONTINUE, KEEPALIVE_INTERVAL, PEER_TIMEOUT, PROOF, PULL, PUSH, WATCH};
use crate::{Connection, RequestError};

const KINDS: [&str; 3] = [PUSH, PULL, WATCH];

/// For each call, by its number, where each of the [`KINDS`] of request goes.
type Calls = Mutex<HashMap<u64, [mpsc::Sender<Message>; 3]>>;

/// The one subscription of all streamed calls from a connection.
pub(crate) struct Offers {
    connection: Connection,
    inbox: String,
    next: AtomicU64,
    calls: Arc<Calls>,
    _listener: AbortOnDropHandle<()>,
}

impl Offers {
    pub async fn listen(connection: Connection) -> Result<Self, RequestError> {
        let inbox = connection.nats().new_inbox();
        let calls = Arc::<Calls>::default();
        let subscription = connection.nats().subscribe(format!("{inbox}.*.*")).await;
        let mut requests = subscription.map_err(|_| RequestError::Disconnected)?;
        let shared = calls.clone();
        let replier = connection.clone();
        let listener = tokio::spawn(async move {
            while let Some(request) = requests.next().await {
                let mut words = request.subject.rsplit('.');
                let kind = words.next().and_then(|kind| KINDS.iter().position(|known| *known == kind));
                let number = words.next().and_then(|number| number.parse().ok());
                let sender = kind.zip(number).and_then(|(kind, number)| {
                    shared.lock().get(&number).map(|senders| senders[kind].clone())
                });
                match sender.as_ref().map(mpsc::Sender::try_reserve) {
                    Some(Ok(place)) => place.send(request),
                    _ => answer(&replier, request, HeaderMap::new(), Bytes::new()).await,
                }
            }
        });
        Ok(Self { connection, inbox, next: 0.into(), calls, _listener: AbortOnDropHandle::new(listener) })
    }

    pub fn offer<'a>(&'a self, streams: &'a mut Streams) -> Offer<'a> {
        let number = self.next.fetch_add(1, Relaxed);
        let [push, pull, watch] = KINDS.map(|_| mpsc::channel(1));
        self.calls.lock().insert(number, [push.0, pull.0, watch.0]);
        Offer { offers: self, number, streams, requests: [push.1, pull.1, watch.1] }
    }
}

/// The streams of one call, until it is dropped.
pub(crate) struct Offer<'a> {
    offers: &'a Offers,
    number: u64,
    streams: &'a mut Streams,
    requests: [mpsc::Receiver<Message>; 3],
}

impl Offer<'_> {
    pub fn describe(&self) -> StreamOffer {
        let subject = format!("{}.{}", self.offers.inbox, self.number);
        StreamOffer { subject, has_request: self.streams.request.is_some() }
    }

    /// Answers requests. It returns if none has come by `deadline`, or they stop coming, and says whether any came.
    pub async fn serve(&mut self, cluster: &Cluster, deadline: Instant) -> bool {
        let connection = &self.offers.connection;
        let subject = self.describe().subject;
        let Streams { request, response } = &mut *self.streams;
        let [pushes, pulls, watches] = &mut self.requests;
        let heard = Notify::new();
        let take = async {
            while let Some(push) = pushes.recv().await {
                heard.notify_one();
                let verdict = if deliver(response, &push.payload).await { CONTINUE } else { b"" };
                answer(connection, push, HeaderMap::new(), verdict.into()).await;
            }
        };
        let give = async {
            let Some(reader) = request else { return };
            give(connection, cluster, &subject, reader, pulls).await;
        };
        let watch = async {
            while let Some(watch) = watches.recv().await {
                heard.notify_one();
                // A caller who has gone says so at once, and from then on only shows that its host is there.
                let is_news = watch.payload.is_empty();
                let _ = tokio::time::timeout(KEEPALIVE_INTERVAL, async {
                    if is_news { response.closed().await } else { std::future::pending().await }
                })
                .await;
                let verdict = if response.is_closed() { b"" } else { CONTINUE };
                answer(connection, watch, HeaderMap::new(), verdict.into()).await;
            }
        };
        let silence = async {
            let mut end = deadline;
            let mut was_heard = false;
            while tokio::time::timeout_at(end.into(), heard.notified()).await.is_ok() {
                end = Instant::now() + PEER_TIMEOUT;
                was_heard = true;
            }
            was_heard
        };
        tokio::select! {
            was_heard = silence => was_heard,
            _ = async { tokio::join!(take, give, watch) } => true,
        }
    }
}

/// Passes on the batch that came with a call's reply, and gives the call's own result.
pub(crate) async fn finish(streams: &Streams, batch: &[u8]) -> Bytes {
    deliver(&streams.response, batch).await;
    Bytes::new()
}

impl Drop for Offer<'_> {
    fn drop(&mut self) {
        self.offers.calls.lock().remove(&self.number);
    }
}

async fn give(
    connection: &Connection,
    cluster: &Cluster,
    subject: &str,
    reader: &mut Reader,
    pulls: &mut mpsc::Receiver<Message>,
) {
    for number in 0.. {
        let mut batch = Batch::new(connection);
        let pull = tokio::select! {
            pull = pulls.recv() => pull,
            // Until the first pull, the call may yet go to another host, with all of its body.
            never = batch.fill(reader), if number > 0 => never,
        };
        let Some(pull) = pull else { return };
        if batch.parts.is_empty()
            && let Some(part) = reader.recv().await
        {
            batch.add(part);
            batch.take_waiting(reader);
        }
        let bytes = Part::encode(&batch.parts);
        let mut headers = HeaderMap::new();
        headers.insert(PROOF, cluster.sign_piece(subject, number, &bytes).unwrap_or_default());
        answer(connection, pull, headers, bytes).await;
    }
}

/// Whether all of `batch` was taken.
async fn deliver(writer: &Writer, batch: &[u8]) -> bool {
    let Ok(parts) = Part::decode(batch) else { return false };
    for part in parts {
        if writer.send(part).await.is_err() {
            return false;
        }
    }
    true
}

async fn answer(connection: &Connection, request: Message, headers: HeaderMap, body: Bytes) {
    if let Some(subject) = request.reply {
        let _ = connection.send(subject.to_string(), None, headers, body).await;
    }
}
