//! The variables and configuration that a manifest gives a guest, as they are at each call.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use espalier_protocol::StringMap;
use espalier_protocol::schedule::Assignment;

use crate::lattice::Snapshot;

#[derive(Default)]
pub(super) struct Resolved {
    epoch: u64,
    pub env: StringMap,
    pub config: StringMap,
}

pub(crate) struct Values {
    pub assignment: Assignment,
    latest: ArcSwapOption<Resolved>,
}

impl Values {
    pub fn new(assignment: Assignment, snapshot: &Snapshot) -> Self {
        let values = Self { assignment, latest: ArcSwapOption::empty() };
        values.now(snapshot);
        values
    }

    /// If a set can no longer be read, the guest keeps what it had. Half its values would be worse than old ones.
    pub(super) fn now(&self, snapshot: &Snapshot) -> Arc<Resolved> {
        let epoch = snapshot.values_epoch;
        let latest = self.latest.load_full();
        if let Some(latest) = latest.as_ref().filter(|latest| latest.epoch >= epoch) {
            return latest.clone();
        }
        let merged = snapshot
            .merge(&self.assignment.env)
            .and_then(|env| Ok((env, snapshot.merge(&self.assignment.config)?)));
        let (env, config) = merged.unwrap_or_else(|why| {
            tracing::warn!("a guest keeps its former values: {}", espalier_protocol::text::printable(&why));
            latest.map(|latest| (latest.env.clone(), latest.config.clone())).unwrap_or_default()
        });
        let resolved = Arc::new(Resolved { epoch, env, config });
        self.latest.store(Some(resolved.clone()));
        resolved
    }
}
