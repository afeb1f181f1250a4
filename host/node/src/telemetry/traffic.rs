//! Who calls whom, and how often.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use espalier_protocol::limits::Limits;
use espalier_protocol::{CallError, Entity, stats};
use rpds::HashTrieMapSync as Map;

use super::meter::Failures;

#[derive(Default)]
pub(super) struct Edge {
    from: Arc<Entity>,
    to: Arc<Entity>,
    local: AtomicU64,
    remote: AtomicU64,
    failures: Failures,
    /// One more than its calls at the last sweep, or zero if it is newer than that.
    swept: AtomicU64,
}

impl Edge {
    pub fn add(&self, is_remote: bool, error: Option<&CallError>) {
        (if is_remote { &self.remote } else { &self.local }).fetch_add(1, Relaxed);
        error.into_iter().for_each(|error| self.failures.add(error));
    }

    fn calls(&self) -> u64 {
        self.local.load(Relaxed) + self.remote.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct Traffic {
    /// By a keyed hash of both ends, so that a look-up copies neither.
    edges: ArcSwap<Map<u64, Arc<Edge>>>,
    hasher: RandomState,
    /// Counts for all that are over the limit.
    unlisted: Arc<Edge>,
    limits: Arc<Limits>,
}

/// Enough to tell `entity` from others, as keys are random, and quick to hash.
fn fingerprint(entity: &Entity) -> (&str, &str) {
    (entity.public_key.get(..16).unwrap_or(&entity.public_key), &entity.link_name)
}

impl Traffic {
    pub fn new(limits: Arc<Limits>) -> Self {
        Self { limits, ..Self::default() }
    }

    /// A pair that is new counts as calls to nobody, unless `is_real` says that `to` exists.
    pub(super) fn edge(&self, from: &Arc<Entity>, to: &Arc<Entity>, is_real: &dyn Fn() -> bool) -> Arc<Edge> {
        let key = self.hasher.hash_one((fingerprint(from), fingerprint(to)));
        loop {
            let edges = self.edges.load();
            match edges.get(&key) {
                Some(edge) => return edge.clone(),
                None if !is_real() => return self.unroutable(from),
                None if edges.size() >= self.limits.edges.get() => return self.unlisted.clone(),
                None => {
                    let edge = Edge { from: from.clone(), to: to.clone(), ..Edge::default() };
                    self.edges.compare_and_swap(&edges, edges.insert(key, edge.into()).into());
                }
            }
        }
    }

    /// That of the calls of `from` that found no target.
    pub(super) fn unroutable(&self, from: &Arc<Entity>) -> Arc<Edge> {
        self.edge(from, &Arc::default(), &|| true)
    }

    /// Forgets the edges that have had no call since the last sweep.
    pub fn sweep(&self) {
        let edges = self.edges.load_full();
        let is_idle = |edge: &Edge| edge.swept.swap(edge.calls() + 1, Relaxed) == edge.calls() + 1;
        let idle: Vec<u64> = edges.iter().filter(|(_, edge)| is_idle(edge)).map(|(key, _)| *key).collect();
        self.edges.rcu(|edges| idle.iter().fold(Map::clone(edges), |edges, key| edges.remove(key)));
    }

    pub fn read(&self) -> Vec<stats::Edge> {
        let read = |edge: &Arc<Edge>| stats::Edge {
            from: Entity::clone(&edge.from),
            to: Entity::clone(&edge.to),
            local: edge.local.load(Relaxed),
            remote: edge.remote.load(Relaxed),
            errors: edge.failures.read(),
        };
        self.edges.load().values().map(read).collect()
    }

    pub fn unlisted_calls(&self) -> u64 {
        self.unlisted.calls()
    }
}

#[test]
fn edges_are_bounded_and_idle_ones_make_room() {
    let traffic = Traffic::default();
    let actor = |number: usize| Arc::new(Entity::actor(&format!("M{number}")));
    let call = |to: usize| traffic.edge(&actor(0), &actor(to), &|| true).add(false, None);
    (0..traffic.limits.edges.get() + 5).for_each(call);
    assert_eq!((traffic.read().len(), traffic.unlisted_calls()), (traffic.limits.edges.get(), 5));
    traffic.sweep();
    call(7);
    traffic.sweep();
    let left = traffic.read();
    assert_eq!((left.len(), &*left[0].to.public_key, left[0].local), (1, "M7", 2));
    (0..5).for_each(|to| traffic.edge(&actor(0), &actor(to), &|| false).add(false, None));
    assert!(
        traffic.read().len() == 2
            && traffic.read().iter().any(|edge| edge.to.public_key.is_empty() && edge.local == 5)
    );
}
