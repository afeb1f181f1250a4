//! What one provider process takes for its NATS server: a loopback port with a password.
//!
//! Its own subjects and its calls to actors end here, in the host. Everything else, such as the
//! object store for large bodies, passes through to the real server.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use espalier_client::{Bodies, Connection};
use espalier_protocol::provider::{DELETE_LINK, PUT_LINK, SHUTDOWN};
use espalier_protocol::{Subjects, hex_sha256};
use espalier_protocol::{TRACEPARENT, Trace};
use futures::StreamExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufWriter};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::wire::{self, Operation, Publication};

/// Where the provider's answers to the host go.
const INBOX: &str = "_HOST.";
const LOGIN_TIMEOUT: Duration = Duration::from_secs(5);
/// How many messages may wait for the provider to read them.
const BACKLOG: usize = 256;

/// Gives the answer to a message for the actor with this key.
pub(super) type CallHandler =
    Box<dyn Fn(String, Bytes, Option<Trace>) -> BoxFuture<'static, Bytes> + Send + Sync>;

/// Where a provider's messages go.
pub(super) struct Routes {
    pub subjects: Subjects,
    /// The subject on which it takes calls.
    pub own_subject: String,
    pub js_domain: Option<String>,
    pub upstream: Connection,
    pub bodies: Bodies,
    pub on_call: CallHandler,
}

/// It closes, with all its connections, when it is dropped.
pub(super) struct Endpoint {
    address: SocketAddr,
    shared: Arc<Shared>,
}

struct Shared {
    password: String,
    routes: Routes,
    subscriptions: Mutex<Vec<Arc<Subscription>>>,
    subscribed: Notify,
    waiting: Mutex<HashMap<u64, oneshot::Sender<Bytes>>>,
    next_request: AtomicU64,
    closed: CancellationToken,
}

struct Subscription {
    pattern: String,
    id: String,
    client: mpsc::Sender<Bytes>,
    delivered: AtomicU64,
    limit: AtomicU64,
    ended: CancellationToken,
}

impl Subscription {
    async fn deliver(&self, message: &Publication) {
        let _ = self.client.send(message.encode(&self.id)).await;
        self.delivered.fetch_add(1, Relaxed);
        self.end_if_done();
    }

    fn end_if_done(&self) {
        if self.delivered.load(Relaxed) >= self.limit.load(Relaxed) {
            self.ended.cancel();
        }
    }
}

impl Endpoint {
    /// A client must give `password` in place of a JWT.
    pub async fn open(password: String, routes: Routes) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let shared = Arc::new(Shared {
            password,
            routes,
            subscriptions: Mutex::default(),
            subscribed: Notify::new(),
            waiting: Mutex::default(),
            next_request: AtomicU64::new(0),
            closed: CancellationToken::new(),
        });
        let endpoint = Self { address: listener.local_addr()?, shared: shared.clone() };
        tokio::spawn(shared.closed.clone().run_until_cancelled_owned(async move {
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => drop(tokio::spawn(shared.clone().serve_client(stream))),
                    // Descriptors may be free again soon.
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                }
            }
        }));
        Ok(endpoint)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Sends `body` on the provider's subject that ends in `suffix`, once it listens there.
    /// `None` if the endpoint has been closed.
    pub async fn publish(&self, suffix: &str, body: Bytes) -> Option<()> {
        self.shared
            .closed
            .run_until_cancelled(self.send(suffix, Publication { payload: body, ..Publication::default() }))
            .await
    }

    /// Like [`Self::publish`], and waits for the answer for as long as it takes.
    pub async fn request(&self, suffix: &str, body: Bytes) -> Option<Bytes> {
        self.exchange(suffix, Publication { payload: body, ..Publication::default() }).await
    }

    /// The same for a call.
    pub async fn call(&self, invocation: Bytes, trace: Option<Trace>) -> Option<Bytes> {
        let headers = trace.map(|trace| format!("NATS/1.0\r\n{TRACEPARENT}: {trace}\r\n\r\n"));
        let headers = headers.unwrap_or_default().into();
        self.exchange("", Publication { headers, payload: invocation, ..Publication::default() }).await
    }

    async fn exchange(&self, suffix: &str, message: Publication) -> Option<Bytes> {
        let (sender, answer) = oneshot::channel();
        let number = self.shared.next_request.fetch_add(1, Relaxed);
        self.shared.waiting.lock().insert(number, sender);
        scopeguard::defer! { self.shared.waiting.lock().remove(&number); }
        let exchange = async {
            self.send(suffix, Publication { reply: Some(format!("{INBOX}{number}")), ..message }).await;
            answer.await.ok()
        };
        self.shared.closed.run_until_cancelled(exchange).await?
    }

    /// Fails every request, now and later.
    pub fn close(&self) {
        self.shared.closed.cancel();
    }

    /// A provider subscribes to its subjects in no fixed order, and nothing may be lost in between.
    async fn send(&self, suffix: &str, message: Publication) {
        let own = &self.shared.routes.own_subject;
        let subject = if suffix.is_empty() { own.clone() } else { format!("{own}.{suffix}") };
        let message = Publication { subject, ..message };
        loop {
            let subscribed = self.shared.subscribed.notified();
            match self.shared.subscriber(&message.subject) {
                Some(subscription) => return subscription.deliver(&message).await,
                None => subscribed.await,
            }
        }
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.close();
    }
}

impl Shared {
    fn subscriber(&self, subject: &str) -> Option<Arc<Subscription>> {
        let hears = |subscription: &&Arc<Subscription>| {
            wire::matches(&subscription.pattern, subject) && !subscription.ended.is_cancelled()
        };
        self.subscriptions.lock().iter().find(hears).cloned()
    }

    fn max_payload(&self) -> usize {
        self.routes.upstream.nats().max_payload().max(1 << 20)
    }

    async fn serve_client(self: Arc<Self>, stream: TcpStream) {
        let _ = stream.set_nodelay(true);
        let (reader, writer) = stream.into_split();
        let (client, outgoing) = mpsc::channel(BACKLOG);
        let gone = self.closed.child_token();
        let _gone = gone.clone().drop_guard();
        let conversation = async {
            if let Err(error) = self.exchange(reader, &client, &gone).await {
                let _ = client.send(format!("-ERR '{error}'\r\n").into()).await;
            }
            // An empty message ends the writer, once it has written the others.
            let _ = client.send(Bytes::new()).await;
            std::future::pending().await
        };
        tokio::select! {
            () = gone.cancelled() => {}
            () = conversation => {}
            _ = write(writer, outgoing) => {}
        }
    }

    async fn exchange(
        self: &Arc<Self>,
        mut reader: OwnedReadHalf,
        client: &mpsc::Sender<Bytes>,
        gone: &CancellationToken,
    ) -> Result<(), &'static str> {
        let server = self.routes.upstream.nats().server_info();
        let info = serde_json::json!({
            "server_id": "espalier", "server_name": "espalier", "version": server.version, "go": "", "proto": 1,
            "host": "127.0.0.1", "port": 0, "headers": true, "jetstream": true, "max_payload": self.max_payload(),
            "auth_required": true, "nonce": uuid::Uuid::new_v4().simple().to_string(),
        });
        let _ = client.send(format!("INFO {info}\r\n").into()).await;
        let mut buffer = BytesMut::new();
        match tokio::time::timeout(LOGIN_TIMEOUT, read(&mut reader, &mut buffer, 0)).await {
            Ok(Ok(Some(Operation::Connect(options)))) if self.is_password(&options) => {}
            _ => return Err("Authorization Violation"),
        }
        let max_payload = self.max_payload();
        while let Some(operation) = read(&mut reader, &mut buffer, max_payload).await? {
            match operation {
                Operation::Connect(_) | Operation::Pong => {}
                Operation::Ping => drop(client.send(Bytes::from_static(b"PONG\r\n")).await),
                Operation::Subscribe { subject, queue, id } => {
                    let client = client.clone();
                    let ended = gone.child_token();
                    let subscription = Subscription {
                        pattern: subject,
                        id,
                        client,
                        delivered: 0.into(),
                        limit: u64::MAX.into(),
                        ended,
                    };
                    self.subscribe(Arc::new(subscription), queue).await?;
                }
                Operation::Unsubscribe { id, limit } => {
                    for subscription in self
                        .subscriptions
                        .lock()
                        .iter()
                        .filter(|known| known.id == id && known.client.same_channel(client))
                    {
                        subscription.limit.store(limit.unwrap_or(0), Relaxed);
                        subscription.end_if_done();
                    }
                }
                Operation::Publish(message) => self.route(message).await,
            }
        }
        Ok(())
    }

    /// Digests are compared, so that the time it takes says nothing about the password.
    fn is_password(&self, options: &str) -> bool {
        let options: serde_json::Value = serde_json::from_str(options).unwrap_or_default();
        options["jwt"]
            .as_str()
            .is_some_and(|given| hex_sha256(&[given.as_bytes()]) == hex_sha256(&[self.password.as_bytes()]))
    }

    async fn subscribe(
        &self,
        subscription: Arc<Subscription>,
        queue: Option<String>,
    ) -> Result<(), &'static str> {
        {
            let mut subscriptions = self.subscriptions.lock();
            subscriptions.retain(|known| !known.ended.is_cancelled());
            if subscriptions.len() >= self.routes.upstream.limits().subscriptions.get() {
                return Err("Maximum Subscriptions Exceeded");
            }
            subscriptions.push(subscription.clone());
        }
        self.subscribed.notify_waiters();
        // On the lattice these are unsigned, or meant for the host. Anyone may ask for its health.
        let suffix = subscription.pattern.strip_prefix(&self.routes.own_subject);
        if suffix.is_some_and(|suffix| {
            matches!(suffix.strip_prefix('.').unwrap_or(suffix), "" | PUT_LINK | DELETE_LINK | SHUTDOWN)
        }) {
            return Ok(());
        }
        let nats = self.routes.upstream.nats();
        let pattern = subscription.pattern.clone();
        let messages = match queue {
            Some(queue) => nats.queue_subscribe(pattern, queue).await,
            None => nats.subscribe(pattern).await,
        };
        let mut messages = messages.map_err(|_| "Invalid Subject")?;
        tokio::spawn(subscription.ended.clone().run_until_cancelled_owned(async move {
            while let Some(message) = messages.next().await {
                subscription.deliver(&message.into()).await;
            }
        }));
        Ok(())
    }

    async fn route(self: &Arc<Self>, message: Publication) {
        if let Some(number) = message.subject.strip_prefix(INBOX) {
            let request = number.parse().ok().and_then(|number: u64| self.waiting.lock().remove(&number));
            match request {
                Some(request) => drop(request.send(message.payload)),
                None => self.routes.bodies.discard_reply(&message.payload),
            }
        } else if let Some(actor) = self.routes.subjects.parse_actor(&message.subject) {
            let trace = espalier_client::trace_in(Some(&message.header_map()));
            let answer = (self.routes.on_call)(actor.to_owned(), message.payload, trace);
            let shared = self.clone();
            // It is not cancelled with the endpoint, so that no actor stops half-way through its work.
            tokio::spawn(async move {
                let payload = answer.await;
                let subject = message.reply.unwrap_or_default();
                if let Some(subscription) = shared.subscriber(&subject) {
                    subscription.deliver(&Publication { subject, payload, ..Publication::default() }).await;
                }
            });
        } else {
            // Classic providers know nothing of JetStream domains.
            let headers = message.header_map();
            let Publication { subject, reply, payload, .. } = message;
            let subject = match (&self.routes.js_domain, subject.strip_prefix("$JS.API.")) {
                (Some(domain), Some(request)) => format!("$JS.{domain}.API.{request}"),
                _ => subject,
            };
            if let Err(error) = self.routes.upstream.send(subject, reply, headers, payload).await {
                tracing::debug!("a provider's message is not passed on to NATS: {error}");
            }
        }
    }
}

/// `None` once the client has gone.
async fn read(
    reader: &mut OwnedReadHalf,
    buffer: &mut BytesMut,
    max_payload: usize,
) -> Result<Option<Operation>, &'static str> {
    loop {
        if let Some(operation) = wire::decode(buffer, max_payload)? {
            return Ok(Some(operation));
        }
        buffer.reserve(16 << 10);
        if !matches!(reader.read_buf(buffer).await, Ok(1..)) {
            return Ok(None);
        }
    }
}

async fn write(writer: OwnedWriteHalf, mut outgoing: mpsc::Receiver<Bytes>) -> io::Result<()> {
    let mut writer = BufWriter::new(writer);
    while let Some(bytes) = outgoing.recv().await.filter(|bytes| !bytes.is_empty()) {
        writer.write_all(&bytes).await?;
        if outgoing.is_empty() {
            writer.flush().await?;
        }
    }
    writer.flush().await
}
