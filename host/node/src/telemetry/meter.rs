//! Counters that calls on any core add to, without a lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use espalier_protocol::CallError;
use espalier_protocol::CallErrorKind::Failed;
use espalier_protocol::stats::{Calls, Errors, LATENCY_BOUNDS};
use espalier_protocol::text::excerpt;
use parking_lot::Mutex;

/// Failures are few, or else cheap beside what logging them costs, so these do take a lock.
#[derive(Default)]
pub(super) struct Failures(Mutex<(Errors, Option<Instant>)>);

impl Failures {
    pub fn add(&self, error: &CallError) {
        let (errors, noted) = &mut *self.0.lock();
        *errors.kinds.entry(error.kind).or_default() += 1;
        if noted.is_none_or(|noted| noted.elapsed() >= Duration::from_secs(1)) {
            errors.latest = Some(host_words(error));
            *noted = Some(Instant::now());
        }
    }

    pub fn read(&self) -> Errors {
        self.0.lock().0.clone()
    }
}

/// `error` without what a guest said, which may be secret.
fn host_words(error: &CallError) -> String {
    match error.kind {
        Failed => "it reported an error of its own; `wash spy` shows it".to_owned(),
        _ => excerpt(error.message.lines().next().unwrap_or_default(), 400),
    }
}

/// The calls that one actor or provider has served.
#[derive(Default)]
pub(crate) struct Meter {
    latency: [AtomicU64; LATENCY_BOUNDS.len() + 1],
    nanos: AtomicU64,
    remote: AtomicU64,
    failures: Failures,
}

impl Meter {
    pub(super) fn add(&self, time: Duration, is_remote: bool, error: Option<&CallError>) {
        let nanos = time.as_nanos() as u64;
        self.latency[LATENCY_BOUNDS.partition_point(|bound| bound * 1000 < nanos)].fetch_add(1, Relaxed);
        self.nanos.fetch_add(nanos, Relaxed);
        if is_remote {
            self.remote.fetch_add(1, Relaxed);
        }
        error.into_iter().for_each(|error| self.failures.add(error));
    }

    pub fn read(&self) -> Calls {
        Calls {
            latency: self.latency.iter().map(|count| count.load(Relaxed)).collect(),
            nanos: self.nanos.load(Relaxed),
            remote: self.remote.load(Relaxed),
            errors: self.failures.read(),
        }
    }
}

/// How many waits there have been, and their time.
#[derive(Default)]
pub(crate) struct WaitMeter {
    pub count: AtomicU64,
    pub nanos: AtomicU64,
}

impl WaitMeter {
    pub fn add(&self, time: Duration) {
        self.count.fetch_add(1, Relaxed);
        self.nanos.fetch_add(time.as_nanos() as u64, Relaxed);
    }
}

#[test]
fn a_call_falls_in_the_first_class_that_holds_it_and_a_guests_words_are_left_out() {
    let meter = Meter::default();
    meter.add(Duration::from_micros(100), false, None);
    meter.add(Duration::from_micros(101), true, None);
    meter.add(Duration::from_secs(60), false, Some(&Failed.because("hunter2")));
    let calls = meter.read();
    assert_eq!((calls.latency[0], calls.latency[1], calls.latency[16], calls.remote), (1, 1, 1, 1));
    assert_eq!(calls.errors.kinds, [(Failed, 1)].into());
    assert!(!calls.errors.latest.unwrap().contains("hunter2"));
}
