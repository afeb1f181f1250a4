//! Fits the default limits to the machine.

use espalier_protocol::limits::Limits;
use rustix::process::{Resource, getrlimit};

/// The most memory that an idle connection can be made to take.
const CONNECTION: usize = 96 << 10;
/// Descriptors that connections always leave for NATS, registries, files and guests.
const SPARE_DESCRIPTORS: u64 = 64;

pub(crate) fn fit_limits(limits: &Limits) {
    let memory = espalier_runtime::machine::memory();
    limits.held_bodies.fit(memory / 16);
    limits.connections.fit(memory / CONNECTION);
    if let Some(descriptors) = getrlimit(Resource::Nofile).current {
        let free = descriptors.saturating_sub(SPARE_DESCRIPTORS.max(descriptors / 8));
        limits.connections.fit(free.try_into().unwrap_or(usize::MAX));
    }
}
