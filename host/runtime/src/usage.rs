//! What the instances of one guest take.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Kept up to date by every instance of a guest whose [`Host`](crate::Host) has one.
#[derive(Debug, Default)]
pub struct Usage {
    instances: AtomicUsize,
    memory: AtomicUsize,
    largest: AtomicUsize,
}

impl Usage {
    /// How many exist now, at work or kept warm.
    pub fn instances(&self) -> usize {
        self.instances.load(Relaxed)
    }

    /// The bytes of memory that those have.
    pub fn memory(&self) -> usize {
        self.memory.load(Relaxed)
    }

    /// The most bytes that any one has had.
    pub fn largest(&self) -> usize {
        self.largest.load(Relaxed)
    }

    pub(crate) fn add_instance(&self) {
        self.instances.fetch_add(1, Relaxed);
    }

    /// An instance has grown by `growth` to `total`.
    pub(crate) fn grow(&self, growth: usize, total: usize) {
        self.memory.fetch_add(growth, Relaxed);
        if total > self.largest() {
            self.largest.fetch_max(total, Relaxed);
        }
    }

    pub(crate) fn remove_instance(&self, memory: usize) {
        self.instances.fetch_sub(1, Relaxed);
        self.memory.fetch_sub(memory, Relaxed);
    }
}
