//! The clock that interrupts guests, so that they share threads and stop at their deadlines.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, Thread};
use std::time::Duration;

use wasmtime::Engine;

/// About how long a guest that computes keeps a thread.
pub(crate) const TICK: Duration = Duration::from_millis(1);
/// The time between ticks while all calls are short. Each tick takes a core from one of them.
const SLOW_TICK: Duration = Duration::from_millis(5);
/// How many ticks are quick after each sign of such a guest.
const QUICK_TICKS: u32 = 10;
/// After this many ticks with no guest running the thread sleeps, so an idle host is not woken.
const IDLE_TICKS: u32 = 50;

#[derive(Default)]
struct Flags {
    running: AtomicUsize,
    is_hurried: AtomicBool,
    asleep: AtomicBool,
    stopped: AtomicBool,
}

/// Advances an engine's epoch while guests run. Dropping it ends its thread.
pub(crate) struct Ticker {
    flags: Arc<Flags>,
    thread: Thread,
}

/// Keeps the [`Ticker`] awake.
pub(crate) struct Running<'a>(&'a Flags);

impl Ticker {
    pub fn start(engine: Engine) -> std::io::Result<Self> {
        let flags = Arc::new(Flags::default());
        let shared = flags.clone();
        let handle = thread::Builder::new().name("epoch".to_owned()).spawn(move || tick(&engine, &shared))?;
        Ok(Self { flags, thread: handle.thread().clone() })
    }

    /// Says that a guest has had to be interrupted again and again.
    pub fn hurry(&self) {
        self.flags.is_hurried.store(true, Relaxed);
    }

    pub fn enter(&self) -> Running<'_> {
        // This counts and then looks; the thread announces sleep and then looks. In one total
        // order, at least one of the two sees the other.
        self.flags.running.fetch_add(1, SeqCst);
        if self.flags.asleep.load(SeqCst) {
            self.thread.unpark();
        }
        Running(&self.flags)
    }
}

fn tick(engine: &Engine, flags: &Flags) {
    let mut idle = 0;
    let mut quick = 0;
    while !flags.stopped.load(SeqCst) {
        if flags.is_hurried.swap(false, Relaxed) {
            quick = QUICK_TICKS;
        }
        thread::sleep(if quick > 0 { TICK } else { SLOW_TICK });
        quick = quick.saturating_sub(1);
        engine.increment_epoch();
        idle = if flags.running.load(Relaxed) == 0 { idle + 1 } else { 0 };
        if idle >= IDLE_TICKS {
            flags.asleep.store(true, SeqCst);
            if flags.running.load(SeqCst) == 0 {
                thread::park();
            }
            flags.asleep.store(false, SeqCst);
            idle = 0;
        }
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.running.fetch_sub(1, Relaxed);
    }
}

impl Drop for Ticker {
    fn drop(&mut self) {
        self.flags.stopped.store(true, SeqCst);
        self.thread.unpark();
    }
}
