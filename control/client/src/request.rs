//! Request and reply over one inbox.
//!
//! The NATS client's own requests leave an entry behind for each one that gets no reply, which a
//! host that runs for months cannot afford.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use async_nats::{HeaderMap, Message, StatusCode, SubscribeError};
use bytes::Bytes;
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::sync::{broadcast, mpsc, oneshot};
use tokio::task::AbortHandle;

use crate::denials::Denial;
use crate::{Assembly, Connection, Denials};

/// Why a request has no reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    /// Nobody listens on the subject, so it was not delivered.
    #[error("nobody listens")]
    NoResponders,
    /// It may have been delivered.
    #[error("no reply came in time")]
    TimedOut,
    /// It was not sent, because the server takes only this many bytes.
    #[error("it is larger than the NATS server's limit of {0} bytes")]
    TooLarge(usize),
    /// It was not sent.
    #[error("the connection to NATS is down")]
    Disconnected,
    /// The server refused its subject, or the subscription for its reply.
    #[error(
        "the permissions of this NATS user do not allow it, or its reply; log in as a user who may, or change them"
    )]
    Denied,
}

/// When a gather ends before its timeout.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Until {
    /// Never.
    Timeout,
    /// When no further reply has come for this long, or for four times as long as the first took.
    Quiet(Duration),
    /// When there are this many replies.
    Replies(usize),
}

/// A request that has no reply yet.
struct Pending {
    /// A hash of its subject, by which a refusal finds it.
    subject: u64,
    reply: oneshot::Sender<Result<Message, RequestError>>,
}

type Waiting = Arc<Mutex<HashMap<u64, Pending>>>;

fn hash(subject: &str) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(subject)
}

/// Ends each request whose subject the server refuses, and all of them if it refuses the subscription for `replies`.
async fn end_denied(mut denials: broadcast::Receiver<Denial>, waiting: Waiting, replies: String) {
    loop {
        let subject = match denials.recv().await {
            Ok(Denial::Publish(subject)) => Some(hash(&subject)),
            Ok(Denial::Subscribe(subject)) if subject == replies => None,
            Err(broadcast::error::RecvError::Closed) => return,
            _ => continue,
        };
        for (_, request) in
            waiting.lock().extract_if(|_, request| subject.is_none_or(|subject| subject == request.subject))
        {
            let _ = request.reply.send(Err(RequestError::Denied));
        }
    }
}

/// Hands each reply to the request that waits for it.
pub(crate) struct Replies {
    inbox: String,
    next: AtomicU64,
    waiting: Waiting,
    late: Arc<Mutex<Option<mpsc::Sender<Bytes>>>>,
    listener: AbortHandle,
    pub denials: Arc<Denials>,
}

impl Replies {
    pub async fn listen(
        nats: &async_nats::Client,
        denials: Arc<Denials>,
        mut assembly: Assembly,
    ) -> Result<Arc<Self>, SubscribeError> {
        let inbox = nats.new_inbox();
        let waiting = Waiting::default();
        tokio::spawn(end_denied(denials.subscribe(), waiting.clone(), format!("{inbox}.*")));
        let mut replies = nats.subscribe(format!("{inbox}.*")).await?;
        let late = Arc::<Mutex<Option<mpsc::Sender<Bytes>>>>::default();
        let shared = waiting.clone();
        let collector = late.clone();
        let listener = tokio::spawn(async move {
            while let Some(message) = replies.next().await {
                let Some(reply) = assembly.take(message) else { continue };
                let number = reply.subject.rsplit('.').next().and_then(|number| number.parse().ok());
                if let Some(request) = number.and_then(|number: u64| shared.lock().remove(&number)) {
                    let _ = request.reply.send(Ok(reply));
                } else if let Some(collector) = &*collector.lock() {
                    let _ = collector.try_send(reply.payload);
                }
            }
        });
        Ok(Arc::new(Self {
            inbox,
            next: AtomicU64::new(0),
            waiting,
            late,
            listener: listener.abort_handle(),
            denials,
        }))
    }

    /// Whether no reply can come, because the subscription for them was refused.
    fn is_denied(&self) -> bool {
        self.denials.has_subscription(&format!("{}.*", self.inbox))
    }

    fn expect(&self, subject: &str) -> PendingReply<'_> {
        let (sender, reply) = oneshot::channel();
        let number = self.next.fetch_add(1, Ordering::Relaxed);
        self.waiting.lock().insert(number, Pending { subject: hash(subject), reply: sender });
        PendingReply { replies: self, number, reply }
    }
}

impl Drop for Replies {
    fn drop(&mut self) {
        self.listener.abort();
    }
}

struct PendingReply<'a> {
    replies: &'a Replies,
    number: u64,
    reply: oneshot::Receiver<Result<Message, RequestError>>,
}

impl PendingReply<'_> {
    fn subject(&self) -> String {
        format!("{}.{}", self.replies.inbox, self.number)
    }
}

impl Drop for PendingReply<'_> {
    fn drop(&mut self) {
        self.replies.waiting.lock().remove(&self.number);
    }
}

impl Connection {
    /// Sends `body` once, and waits for one reply.
    pub async fn request(
        &self,
        subject: String,
        body: Bytes,
        deadline: Instant,
    ) -> Result<Bytes, RequestError> {
        Ok(self.exchange(subject, HeaderMap::new(), body, deadline).await?.payload)
    }

    /// Like [`Self::request`], with headers in both directions.
    pub async fn exchange(
        &self,
        subject: String,
        headers: HeaderMap,
        body: Bytes,
        deadline: Instant,
    ) -> Result<Message, RequestError> {
        self.send_and_wait(self.replies.expect(&subject), subject, headers, body, deadline).await
    }

    /// The replies that come when nobody waits for them any more. Only the latest receiver gets them.
    pub fn late_replies(&self) -> mpsc::Receiver<Bytes> {
        let (sender, receiver) = mpsc::channel(64);
        *self.replies.late.lock() = Some(sender);
        receiver
    }

    /// Sends `body` and waits for nothing. An answer would go to `reply`.
    pub async fn publish(
        &self,
        subject: String,
        reply: Option<String>,
        body: Bytes,
    ) -> Result<(), RequestError> {
        self.send(subject, reply, HeaderMap::new(), body).await
    }

    /// Returns once the server has handled everything sent so far, and all that it sent before then
    /// has been received.
    pub async fn round_trip(&self, timeout: Duration) -> Result<(), RequestError> {
        let expected = self.replies.expect("");
        let subject = expected.subject();
        self.send_and_wait(expected, subject, HeaderMap::new(), Bytes::new(), Instant::now() + timeout)
            .await
            .map(drop)
    }

    async fn send_and_wait(
        &self,
        mut expected: PendingReply<'_>,
        subject: String,
        headers: HeaderMap,
        body: Bytes,
        deadline: Instant,
    ) -> Result<Message, RequestError> {
        let exchange = async {
            self.send(subject, Some(expected.subject()), headers, body).await?;
            (&mut expected.reply).await.map_err(|_| RequestError::Disconnected)?
        };
        let reply = tokio::time::timeout_at(deadline.into(), exchange).await.map_err(|_| {
            if self.replies.is_denied() { RequestError::Denied } else { RequestError::TimedOut }
        })??;
        if reply.status == Some(StatusCode::NO_RESPONDERS) {
            Err(RequestError::NoResponders)
        } else {
            Ok(reply)
        }
    }

    /// Sends `body` to everyone who listens, and gives their replies.
    pub async fn gather(
        &self,
        subject: String,
        body: Bytes,
        timeout: Duration,
        mut until: Until,
    ) -> Result<Vec<Bytes>, RequestError> {
        let inbox = self.nats.new_inbox();
        // No reply comes to this, but it ends if the server refuses the subject.
        let mut refusal = self.replies.expect(&subject);
        let mut subscription =
            self.nats.subscribe(inbox.clone()).await.map_err(|_| RequestError::Disconnected)?;
        let started = tokio::time::Instant::now();
        self.publish(subject, Some(inbox), body).await?;
        let mut replies = Vec::new();
        let mut end = started + timeout;
        let mut assembly = Assembly::new(self.limits());
        while !matches!(until, Until::Replies(enough) if replies.len() >= enough) {
            let reply = tokio::select! {
                reply = tokio::time::timeout_at(end, subscription.next()) => reply.ok().flatten(),
                _ = &mut refusal.reply => return Err(RequestError::Denied),
            };
            let Some(reply) = reply.filter(|reply| reply.status != Some(StatusCode::NO_RESPONDERS)) else {
                break;
            };
            if let Until::Quiet(quiet) = &mut until {
                if replies.is_empty() {
                    *quiet = Duration::max(*quiet, 4 * started.elapsed());
                }
                end = (started + timeout).min(tokio::time::Instant::now() + *quiet);
            }
            replies.extend(assembly.take(reply).map(|reply| reply.payload));
        }
        if self.replies.is_denied() { Err(RequestError::Denied) } else { Ok(replies) }
    }

    /// Like [`Self::publish`], with headers.
    pub async fn send(
        &self,
        subject: String,
        reply: Option<String>,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<(), RequestError> {
        // While it is down, the client would keep the message and deliver it when nobody waits.
        if !self.is_up() {
            return Err(RequestError::Disconnected);
        }
        if body.len() > self.max_payload() {
            return Err(RequestError::TooLarge(self.max_payload()));
        }
        let sent = match reply {
            Some(reply) if headers.is_empty() => self.nats.publish_with_reply(subject, reply, body).await,
            Some(reply) => self.nats.publish_with_reply_and_headers(subject, reply, headers, body).await,
            None if headers.is_empty() => self.nats.publish(subject, body).await,
            None => self.nats.publish_with_headers(subject, headers, body).await,
        };
        sent.map_err(|_| RequestError::Disconnected)
    }
}
