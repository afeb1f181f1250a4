//! A queue of calls, and how fast it has lately moved. A call that it would keep for too long is refused at once, and
//! so an overloaded actor spends its time on calls that it can still finish.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;

use crate::CallLimits;

/// A queue shorter than this is a burst. It is too long only if it would take half of a call's whole time.
const BURST: usize = 16;
/// One shorter than this never is.
const FEW: usize = 3;

#[derive(Debug, Default)]
pub(super) struct LoadShedder {
    waiting: AtomicUsize,
    served: AtomicU64,
    pace: Mutex<Option<DrainRate>>,
}

/// What has been seen since the queue was last empty. Older samples count for less.
#[derive(Debug, Clone, Copy)]
struct DrainRate {
    looked: Instant,
    served: u64,
    seconds: f64,
    departures: f64,
}

/// A slot in a queue, given up on drop.
pub(super) struct QueueSlot<'a>(&'a LoadShedder);

impl Drop for QueueSlot<'_> {
    fn drop(&mut self) {
        if self.0.waiting.fetch_sub(1, Relaxed) == 1 {
            *self.0.pace.lock() = None;
        }
    }
}

impl LoadShedder {
    pub fn len(&self) -> usize {
        self.waiting.load(Relaxed)
    }

    pub fn join(&self) -> QueueSlot<'_> {
        self.waiting.fetch_add(1, Relaxed);
        QueueSlot(self)
    }

    /// `None` if it already has `most` calls, however many try at once.
    pub fn join_within(&self, most: usize) -> Option<QueueSlot<'_>> {
        let joined =
            self.waiting.fetch_update(Relaxed, Relaxed, |length| (length < most).then_some(length + 1));
        joined.ok().map(|_| QueueSlot(self))
    }

    /// Says that a call has ended.
    pub fn advance(&self) {
        self.served.fetch_add(1, Relaxed);
    }

    /// How many calls have ended so far.
    pub fn served(&self) -> u64 {
        self.served.load(Relaxed)
    }

    /// Whether a call that joined `now` would wait for too long, where `width` are served at once.
    pub fn is_too_long(&self, width: usize, limits: &CallLimits, now: Instant) -> bool {
        let ahead = self.len();
        if ahead == 0 {
            return false;
        }
        let patience = limits.max_queue_wait().as_secs_f64();
        let mut pace = self.pace.lock();
        let served = self.served();
        // A queue has the benefit of the doubt at first, as its earliest calls may be the slowest.
        let pace = pace.get_or_insert(DrainRate {
            looked: now,
            served,
            seconds: 0.0,
            departures: (width + BURST) as f64,
        });
        let passed = now.saturating_duration_since(pace.looked).as_secs_f64();
        let weight = (-passed / patience).exp();
        *pace = DrainRate {
            looked: now,
            served,
            seconds: pace.seconds * weight + passed,
            departures: pace.departures * weight + (served - pace.served) as f64,
        };
        let wait = ahead as f64 * pace.seconds / pace.departures;
        ahead >= BURST && wait > patience
            || ahead >= FEW && wait > patience.max(limits.timeout.as_secs_f64() / 2.0)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;
    use std::time::Duration;

    use super::*;

    /// Plays a minute in which calls that take `cost` ms, one at a time, arrive `load` times as fast as that.
    /// Gives how many were served, how many refused, and the longest wait in ms of the last half.
    fn play(cost: u64, load: f64) -> (u64, u64, u64) {
        let line = LoadShedder::default();
        let start = Instant::now();
        let mut queue = VecDeque::new();
        let mut due = 0.0;
        let mut refused = 0;
        let mut longest = 0;
        for now in 1..=60_000 {
            due += load / cost as f64;
            while due >= 1.0 {
                due -= 1.0;
                match line.is_too_long(1, &CallLimits::default(), start + Duration::from_millis(now)) {
                    true => refused += 1,
                    false => queue.push_back((now, line.join())),
                }
            }
            if now % cost == 0
                && let Some((joined, _)) = queue.pop_front()
            {
                line.advance();
                longest = if now > 30_000 { longest.max(now - joined) } else { 0 };
            }
        }
        (line.served(), refused, longest)
    }

    #[test]
    fn an_overloaded_actor_stays_busy_and_its_calls_stay_within_their_time() {
        for (cost, bound) in [(1, 1200), (20, 1200), (200, 3400), (1000, 8000)] {
            let (served, refused, longest) = play(cost, 10.0);
            assert_eq!(served, 60_000 / cost);
            assert!(refused > 8 * served && longest < bound, "{cost}: {refused} refused, {longest} ms");
        }
    }

    #[test]
    fn an_actor_that_keeps_up_refuses_nothing() {
        for cost in [1, 20, 1000] {
            assert_eq!(play(cost, 0.99).1, 0);
        }
    }

    #[test]
    fn calls_that_race_cannot_pass_the_limit() {
        let line = LoadShedder::default();
        let race = || (0..20_000).filter_map(|_| line.join_within(1).map(|_place| line.len())).max();
        let longest =
            std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(race)).map(|run| run.join().unwrap()));
        assert_eq!(longest.into_iter().flatten().max(), Some(1));
    }

    #[test]
    fn a_sudden_crowd_is_let_in() {
        let line = LoadShedder::default();
        let now = Instant::now();
        let join = |_| (!line.is_too_long(1, &CallLimits::default(), now)).then(|| line.join());
        assert!((0..1000).map(join).collect::<Option<Vec<_>>>().is_some());
    }
}
