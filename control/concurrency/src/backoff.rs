//! Exponential backoff with jitter.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};

/// Delays that double up to a limit. Each is shortened by up to half at random, so that hosts do not retry in step.
#[derive(Debug, Clone, Copy)]
pub struct Backoff(ExponentialBuilder);

impl Backoff {
    /// The first delay is at most `first_ms`, and none is longer than `longest_ms`.
    pub const fn new(first_ms: u64, longest_ms: u64) -> Self {
        // The jitter adds up to as much again.
        let builder = ExponentialBuilder::new().with_jitter().without_max_times();
        Self(
            builder
                .with_min_delay(Duration::from_micros(500 * first_ms))
                .with_max_delay(Duration::from_micros(500 * longest_ms)),
        )
    }

    /// The same, with jitter that depends only on `seed`.
    pub fn seeded(self, seed: u64) -> Self {
        Self(self.0.with_jitter_seed(seed))
    }

    /// Every delay in turn, without end, in whole milliseconds.
    pub fn delays(self) -> impl Iterator<Item = Duration> {
        self.0.build().map(|delay| Duration::from_millis(delay.as_millis() as u64))
    }

    /// The delay that follows so many `earlier` ones.
    pub fn delay(self, earlier: u32) -> Duration {
        self.delays().nth(earlier.min(32) as usize).unwrap_or_default()
    }
}

#[test]
fn delays_double_up_to_the_limit_and_differ_by_seed() {
    let delays = |seed| {
        [0, 1, 2, 3, u32::MAX].map(|earlier| Backoff::new(100, 500).seeded(seed).delay(earlier).as_millis())
    };
    for seed in 0..200 {
        for (delay, most) in delays(seed).into_iter().zip([100, 200, 400, 500, 500]) {
            assert!((most / 2..=most).contains(&delay), "{delay} ms in place of up to {most}");
        }
    }
    assert!(delays(1) == delays(1) && delays(1) != delays(2));
}
