//! Which hosts are known to run each target, and which of them gets the next call.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use espalier_claims::Cluster;
use espalier_claims::session::Sender;
use espalier_concurrency::Backoff;
use espalier_protocol::{Entity, Subjects, is_key};
use futures::StreamExt;
use parking_lot::Mutex;

use super::peers::Peer;
use super::{CapacityOffer, Verdict};
use crate::Connection;

/// A call is signed, and left to NATS, if the last such was this long ago. That is how further hosts are found.
const PROBE: Duration = Duration::from_millis(50);
/// How long a host counts as running a target, or a classic host as sharing it, after a sign of that.
const BACKEND_TTL: Duration = Duration::from_secs(5);
/// How often a host whose copy of an actor is full asks who has room, and how long it takes answers.
const OFFER_INTERVAL: Duration = Duration::from_millis(250);
/// Between the times that a waiting call looks for room elsewhere.
const BACKOFF: Backoff = Backoff::new(20, OFFER_INTERVAL.as_millis() as u64);
const MAX_BACKENDS: usize = 64;
const MAX_PEERS: usize = 4096;

struct Backend {
    peer: Arc<Peer>,
    heard: Instant,
    in_flight: Arc<AtomicU32>,
    /// How many spilt calls from here it is thought to have room for.
    room: u32,
    /// When it last said that it has room, unless it has sent a call back since.
    offered: Option<Instant>,
}

#[derive(Default)]
struct Target {
    backends: Vec<Backend>,
    probed: Option<Instant>,
    asked: Option<Instant>,
    /// When a classic peer last answered. It would get no share of calls that do not go through NATS's queue.
    shared: Option<Instant>,
}

#[derive(Default)]
struct Targets {
    targets: HashMap<Arc<Entity>, Target>,
    peers: HashMap<String, Arc<Peer>>,
}

pub(crate) struct LoadBalancer {
    connection: Connection,
    subjects: Subjects,
    cluster: Arc<Cluster>,
    host_id: Arc<str>,
    known: Mutex<Targets>,
}

/// One call's claim on a place, until it is dropped.
pub(crate) struct InFlight {
    pub peer: Arc<Peer>,
    pub session: Arc<Sender>,
    in_flight: Arc<AtomicU32>,
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.in_flight.fetch_sub(1, Relaxed);
    }
}

fn is_within(time: Option<Instant>, span: Duration, now: Instant) -> bool {
    time.is_some_and(|time| now < time + span)
}

impl Targets {
    fn target(&mut self, entity: &Arc<Entity>, now: Instant) -> &mut Target {
        if self.targets.len() == self.targets.capacity() && !self.targets.contains_key(entity) {
            self.targets.retain(|_, target| is_within(target.probed.max(target.asked), BACKEND_TTL, now));
        }
        self.targets.entry(entity.clone()).or_default()
    }
}

impl LoadBalancer {
    pub fn new(
        connection: Connection,
        subjects: Subjects,
        cluster: Arc<Cluster>,
        host_id: Arc<str>,
    ) -> Arc<Self> {
        Arc::new(Self { connection, subjects, cluster, host_id, known: Mutex::default() })
    }

    /// Where a call to `entity` goes, unless it is to be signed.
    pub fn pick(&self, entity: &Arc<Entity>) -> Option<InFlight> {
        let now = Instant::now();
        let mut known = self.known.lock();
        let target = known.target(entity, now);
        if !is_within(target.probed, PROBE, now) || is_within(target.shared, BACKEND_TTL, now) {
            target.probed = Some(now);
            return None;
        }
        self.least_busy(target, now, |_| true)
    }

    /// A host that is thought to have room for a call to `actor`, whose copy here has none.
    pub fn pick_with_room(self: &Arc<Self>, actor: &Arc<Entity>) -> Option<InFlight> {
        self.pick_among(actor, |_| true)
    }

    /// The same for a call that would give up its place in a queue, and so needs a host that has just offered room.
    pub async fn wait_for_room(self: &Arc<Self>, actor: &Arc<Entity>) -> InFlight {
        let mut delays = BACKOFF.delays();
        loop {
            tokio::time::sleep(delays.next().unwrap_or_default()).await;
            let now = Instant::now();
            if let Some(turn) =
                self.pick_among(actor, |backend| is_within(backend.offered, 2 * OFFER_INTERVAL, now))
            {
                return turn;
            }
        }
    }

    fn pick_among(
        self: &Arc<Self>,
        actor: &Arc<Entity>,
        is_fit: impl Fn(&Backend) -> bool,
    ) -> Option<InFlight> {
        let now = Instant::now();
        let mut known = self.known.lock();
        let target = known.target(actor, now);
        if !is_within(target.asked, OFFER_INTERVAL, now) {
            target.asked = Some(now);
            tokio::spawn(tokio::time::timeout(OFFER_INTERVAL, self.clone().ask_for_room(actor.clone())));
        }
        self.least_busy(target, now, |backend| {
            is_fit(backend) && backend.in_flight.load(Relaxed) < backend.room
        })
    }

    fn least_busy(
        &self,
        target: &mut Target,
        now: Instant,
        is_fit: impl Fn(&Backend) -> bool,
    ) -> Option<InFlight> {
        target.backends.retain(|backend| now < backend.heard + BACKEND_TTL);
        // Hosts that are equally busy take turns.
        let first = 1.min(target.backends.len());
        target.backends.rotate_left(first);
        let fit = target.backends.iter().filter(|backend| is_fit(backend));
        let ready = fit.filter_map(|backend| {
            Some((backend, backend.peer.session(&self.connection, &self.cluster, now)?))
        });
        let (backend, session) = ready.min_by_key(|(backend, _)| backend.in_flight.load(Relaxed))?;
        backend.in_flight.fetch_add(1, Relaxed);
        Some(InFlight { peer: backend.peer.clone(), session, in_flight: backend.in_flight.clone() })
    }

    async fn ask_for_room(self: Arc<Self>, actor: Arc<Entity>) -> Option<()> {
        let inbox = self.connection.nats().new_inbox();
        let mut answers = self.connection.nats().subscribe(inbox.clone()).await.ok()?;
        self.connection
            .publish(self.subjects.room(), Some(inbox), actor.public_key.clone().into())
            .await
            .ok()?;
        loop {
            let CapacityOffer { host_id, free } =
                serde_json::from_slice(&answers.next().await?.payload).ok()?;
            self.learn(&actor, Some(&host_id), Some(free));
        }
    }

    /// Takes note that `host`, or else a classic peer, runs `entity`, and has room for `free` more calls.
    pub fn learn(&self, entity: &Arc<Entity>, host: Option<&str>, free: Option<u32>) {
        let now = Instant::now();
        let mut known = self.known.lock();
        let Some(host) = host.filter(|host| is_key(host, 'N')) else {
            return known.target(entity, now).shared = Some(now);
        };
        if *host == *self.host_id {
            return;
        }
        if known.peers.len() >= MAX_PEERS {
            known.peers.clear();
        }
        let peer = known
            .peers
            .entry(host.to_owned())
            .or_insert_with(|| Peer::new(host, self.subjects.direct(host)))
            .clone();
        let backends = &mut known.target(entity, now).backends;
        if backends.len() < MAX_BACKENDS && backends.iter().all(|backend| backend.peer.id != host) {
            backends.push(Backend { peer, heard: now, in_flight: Arc::default(), room: 0, offered: None });
        }
        if let Some(backend) = backends.iter_mut().find(|backend| backend.peer.id == host) {
            backend.heard = now;
            if let Some(free) = free {
                backend.room = free.saturating_add(backend.in_flight.load(Relaxed));
                backend.offered = Some(now);
            }
        }
    }

    /// Takes note that the call of `turn` to `entity` has not run there, or without a `verdict` has not been answered.
    pub fn missed(&self, entity: &Arc<Entity>, turn: &InFlight, verdict: Option<Verdict>) {
        let mut known = self.known.lock();
        let backends = &mut known.target(entity, Instant::now()).backends;
        let is_it = |backend: &Backend| Arc::ptr_eq(&backend.in_flight, &turn.in_flight);
        match verdict {
            Some(Verdict::Stranger) => turn.peer.forget(&turn.session),
            Some(Verdict::Busy) => backends.iter_mut().filter(|backend| is_it(backend)).for_each(|backend| {
                backend.room = backend.room.saturating_sub(1).max(1);
                backend.offered = None;
            }),
            _ => backends.retain(|backend| !is_it(backend)),
        }
    }
}
