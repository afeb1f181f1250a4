//! The session that this host has with another.

use std::sync::Arc;
use std::time::{Duration, Instant};

use espalier_claims::Cluster;
use espalier_claims::session::{Hello, ROTATION, Sender};
use espalier_concurrency::Backoff;
use parking_lot::Mutex;

use crate::Connection;

/// Between exchanges that fail. Even the first is no shorter than an [`EXCHANGE`].
const BACKOFF: Backoff = Backoff::new(4000, 256_000);
/// How long an exchange may take.
const EXCHANGE: Duration = Duration::from_secs(2);

pub(crate) struct Peer {
    pub(super) id: String,
    /// Where its direct calls go.
    pub subject: String,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    session: Option<Arc<Sender>>,
    next_greeting: Option<Instant>,
    failures: u32,
}

impl Peer {
    pub(super) fn new(id: &str, subject: String) -> Arc<Self> {
        Arc::new(Self { id: id.to_owned(), subject, state: Mutex::default() })
    }

    /// The session, if there is one. No call waits for an exchange: one that is due begins in the background.
    pub(super) fn session(
        self: &Arc<Self>,
        connection: &Connection,
        cluster: &Arc<Cluster>,
        now: Instant,
    ) -> Option<Arc<Sender>> {
        let mut state = self.state.lock();
        let age = state.session.as_ref().map_or(Duration::MAX, |session| session.age());
        if age >= ROTATION && state.next_greeting.is_none_or(|due| now > due) {
            state.next_greeting = Some(now + BACKOFF.delay(state.failures));
            state.failures = state.failures.saturating_add(1);
            tokio::spawn(self.clone().greet(connection.clone(), cluster.clone()));
        }
        state.session.clone().filter(|_| age < ROTATION + ROTATION / 2)
    }

    /// The other host has lost `session`.
    pub(super) fn forget(&self, session: &Arc<Sender>) {
        self.state.lock().session.take_if(|present| Arc::ptr_eq(present, session));
    }

    async fn greet(self: Arc<Self>, connection: Connection, cluster: Arc<Cluster>) -> Option<()> {
        let hello = Hello::new(&cluster, &self.id)?;
        let greeting = serde_json::to_vec(&hello.greeting).ok()?.into();
        let answer = connection
            .request(format!("{}.hello", self.subject), greeting, Instant::now() + EXCHANGE)
            .await
            .ok()?;
        let session = hello.finish(&cluster, &serde_json::from_slice(&answer).ok()?)?;
        let mut state = self.state.lock();
        state.session = Some(Arc::new(session));
        state.failures = 0;
        state.next_greeting = Some(Instant::now() + EXCHANGE);
        Some(())
    }
}
