//! The watches of `wash spy`. Each lasts only while its watcher keeps asking.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, UNIX_EPOCH};

use bytes::Bytes;
use espalier_protocol::limits::Limits;
use espalier_protocol::spy::{Body, CapturedCall, LEASE, SpyPage, SpyQuery};
use espalier_protocol::text::excerpt;
use espalier_protocol::{Call, CallError, Entity, check_key, check_token};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

/// What may wait for one watcher. Later calls are only counted.
const BACKLOG: usize = 4 << 20;
const WAIT: Duration = Duration::from_secs(1);

struct Watch {
    actor: String,
    ends: Instant,
    page: SpyPage,
    weight: usize,
}

#[derive(Default)]
pub(crate) struct Spies {
    /// All that a call looks at while nobody watches.
    is_watched: AtomicBool,
    watches: Mutex<HashMap<String, Watch>>,
    grown: Notify,
    limits: Arc<Limits>,
}

/// A call that someone is watching, until it ends.
pub(super) struct Capture {
    actor: String,
    seen: CapturedCall,
}

impl Spies {
    pub fn new(limits: Arc<Limits>) -> Self {
        Self { limits, ..Self::default() }
    }

    fn watches(&self) -> MutexGuard<'_, HashMap<String, Watch>> {
        let mut watches = self.watches.lock();
        let now = Instant::now();
        watches.retain(|_, watch| watch.ends > now);
        self.is_watched.store(!watches.is_empty(), Relaxed);
        watches
    }

    /// How many watches there are.
    pub fn count(&self) -> usize {
        self.watches().len()
    }

    /// Starts a copy of `call`, if someone watches `actor`, who is one of its ends.
    pub(super) fn begin(&self, actor: &Entity, call: &Call) -> Option<Box<Capture>> {
        if !self.is_watched.load(Relaxed) {
            return None;
        }
        let mut watches = self.watches();
        let is_its = |watch: &&mut Watch| watch.actor == actor.public_key;
        if watches.values_mut().filter(is_its).all(|watch| watch.weight > BACKLOG) {
            watches.values_mut().filter(is_its).for_each(|watch| watch.page.missed += 1);
            return None;
        }
        drop(watches);
        let head = call.head.as_ref().map(|head| head.encode());
        let seen = CapturedCall {
            time_ms: UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as u64),
            origin: Entity::clone(&call.origin),
            target: Entity::clone(&call.target),
            operation: excerpt(&call.operation, 256),
            is_streamed: call.streams.is_some(),
            trace_id: call.trace.map(|trace| trace.id_text()),
            request: Body::new(head.as_ref().unwrap_or(&call.body), self.limits.spied_body.get()),
            ..CapturedCall::default()
        };
        Some(Box::new(Capture { actor: actor.public_key.clone(), seen }))
    }

    pub(super) fn end(
        &self,
        capture: Capture,
        time: Duration,
        is_remote: bool,
        outcome: Result<&Bytes, &CallError>,
    ) {
        let Capture { actor, mut seen } = capture;
        seen.micros = time.as_micros() as u64;
        seen.is_remote = is_remote;
        match outcome {
            Ok(reply) => seen.reply = Body::new(reply, self.limits.spied_body.get()),
            Err(error) => seen.error = Some((error.kind, excerpt(&error.message, 1024))),
        }
        let weight = seen.request.weight() + seen.reply.weight() + 2048;
        for watch in self.watches().values_mut().filter(|watch| watch.actor == actor) {
            if watch.weight > BACKLOG {
                watch.page.missed += 1;
            } else {
                watch.weight += weight;
                watch.page.calls.push(seen.clone());
            }
        }
        self.grown.notify_waiters();
    }

    pub async fn read(&self, query: SpyQuery) -> Result<SpyPage, String> {
        check_key("actor_id", &query.actor_id, 'M').map_err(|error| error.to_string())?;
        check_token("watcher", &query.watcher).map_err(|error| error.to_string())?;
        let end = tokio::time::Instant::now() + WAIT;
        loop {
            let grown = self.grown.notified();
            if let Some(page) = self.take(&query, tokio::time::Instant::now() >= end)? {
                return Ok(page);
            }
            let _ = tokio::time::timeout_at(end, grown).await;
            // A busy actor's calls come in batches.
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    /// `None` if there is nothing to tell yet.
    fn take(&self, query: &SpyQuery, is_due: bool) -> Result<Option<SpyPage>, String> {
        let mut watches = self.watches();
        let ends = Instant::now() + LEASE;
        if let Some(watch) = watches.get_mut(&query.watcher).filter(|watch| watch.actor == query.actor_id) {
            watch.ends = ends;
            watch.weight = 0;
            return Ok((is_due || !watch.page.calls.is_empty()).then(|| std::mem::take(&mut watch.page)));
        }
        let limit = &self.limits.spies;
        if watches.len() >= limit.get() {
            return Err(format!("the host has its limit of watchers, {limit}; end another `wash spy`"));
        }
        let watch = Watch { actor: query.actor_id.clone(), ends, page: SpyPage::default(), weight: 0 };
        watches.insert(query.watcher.clone(), watch);
        self.is_watched.store(true, Relaxed);
        Ok(Some(SpyPage { is_first: true, ..SpyPage::default() }))
    }
}

#[test]
fn a_watcher_who_is_behind_costs_bounded_memory_and_learns_what_was_missed() {
    let spies = Spies::default();
    let actor = Arc::new(Entity::actor("M1"));
    let call = Call::new(actor.clone(), actor.clone(), "Op", vec![0; 48 << 10].into(), Instant::now());
    assert!(spies.begin(&actor, &call).is_none());
    let query = SpyQuery { actor_id: "M1".into(), watcher: "w".into() };
    spies.take(&query, false).unwrap();
    spies.watches().get_mut("w").unwrap().ends += Duration::from_secs(600);
    for capture in (0..100).filter_map(|_| spies.begin(&actor, &call)) {
        spies.end(*capture, Duration::ZERO, false, Ok(&Bytes::new()));
    }
    let page = spies.take(&query, false).unwrap().unwrap();
    assert_eq!((page.calls.len(), page.missed), (63, 37));
}
