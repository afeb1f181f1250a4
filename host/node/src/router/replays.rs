//! Remembers the calls that this host has accepted, so that a captured one cannot be sent again.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A token is believed for 120 s either side of its signing.
pub(super) const LIFETIME: Duration = Duration::from_secs(240);
/// The most calls in a generation, which bounds both at about 19 MB.
const GENERATION: usize = 900_000;

/// Each call is remembered for [`LIFETIME`], or for the next [`GENERATION`] calls if that is sooner.
pub(super) struct Replays {
    hasher: RandomState,
    generations: Mutex<Generations>,
}

struct Generations {
    current: HashSet<u64>,
    previous: HashSet<u64>,
    since: Instant,
}

impl Replays {
    pub fn new() -> Self {
        let generations =
            Generations { current: HashSet::new(), previous: HashSet::new(), since: Instant::now() };
        Self { hasher: RandomState::new(), generations: Mutex::new(generations) }
    }

    /// Whether the call with this id is new. From now on it is not.
    pub fn is_first(&self, id: &str, now: Instant) -> bool {
        let id = self.hasher.hash_one(id);
        let mut seen = self.generations.lock();
        if seen.current.len() >= GENERATION || now.duration_since(seen.since) > LIFETIME {
            seen.previous = std::mem::take(&mut seen.current);
            seen.since = now;
        }
        !seen.previous.contains(&id) && seen.current.insert(id)
    }
}

#[test]
fn a_call_is_remembered_for_its_tokens_lifetime_and_then_forgotten() {
    let replays = Replays::new();
    let start = Instant::now();
    let at = |seconds| start + Duration::from_secs(seconds);
    assert!(replays.is_first("a", at(239)));
    assert!(replays.is_first("b", at(241)));
    assert!(!replays.is_first("a", at(479)));
    assert!(replays.is_first("a", at(482)));
}
