//! What a role has written to the bucket of states, by which it can tell that the bucket is older, newer or incomplete.

use std::sync::Arc;

use espalier_store::StoreError;
use serde::{Deserialize, Serialize};

use super::audit::{Stop, ensure};
use super::ledger::Plan;
use super::session::Session;
use super::states::{PLAN, State, States};

/// Its counts leave out the plans that are open.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct StateCounts {
    /// How many keys have an entry, which may say that they were removed.
    entries: i64,
    /// How many have a value.
    values: i64,
    /// The revision of the latest write.
    written: u64,
    /// Its subject.
    latest: Option<String>,
    /// Whether it was a removal, whose entry an operator may compact away.
    is_removal: bool,
}

impl StateCounts {
    /// Takes note that `subject` now has `state`.
    pub fn wrote(&mut self, subject: String, state: &State) {
        if state.revision > self.written {
            self.written = state.revision;
            self.latest = Some(subject);
            self.is_removal = state.value.is_none();
        }
    }

    /// Counts the change of a plan that is done.
    pub fn count(&mut self, plan: &Plan) {
        self.entries += i64::from(plan.change.as_ref().is_some_and(|change| change.revision == 0));
        // The plans of earlier versions do not say how they change the count.
        let removes = plan.change.as_ref().is_some_and(|change| change.value.is_none());
        self.values += if removes { -1 } else { plan.growth.into() };
    }
}

impl Session {
    pub(super) async fn check_states(&self) -> Result<(), Stop> {
        let states = &self.states;
        let title = &self.title;
        let extent = states.bucket.extent().await?;
        let plans: Vec<Arc<Plan>> = self.journal.ledger().plans().cloned().collect();
        let made = changes_made(states, &plans).await?;
        // In a bucket that forgets, a missing state means nothing.
        let known = self.journal.ledger().tally.clone().filter(|_| !extent.expires);
        let entries = states.bucket.count_subjects(&states.filter()).await? as i64 - made.entries;
        let Some(mut tally) = known else {
            let values = count_values(states).await? - made.values;
            self.journal.ledger().tally =
                Some(StateCounts { entries, values, written: extent.last, ..StateCounts::default() });
            return Ok(());
        };

        let latest = match &tally.latest {
            Some(subject) => states
                .bucket
                .last(subject)
                .await?
                .map_or(if tally.is_removal { extent.last } else { 0 }, |entry| entry.sequence),
            None => extent.last,
        };
        ensure(latest >= tally.written, || {
            format!("CC_STATE lacks the latest states that {title} has written")
        })?;
        let mut later = states.bucket.scan_after(&states.filter(), tally.written).await?;
        let mut has_removals = false;
        while let Some(entry) = later.next().await? {
            has_removals |= entry.is_removal && entry.header(PLAN).is_none();
            let is_planned = |id: &str| plans.iter().any(|plan| plan.id.to_string() == id);
            ensure(entry.header(PLAN).is_none_or(is_planned), || {
                format!("CC_STATE has states of {title} that are newer than its journal")
            })?;
        }
        // To count the values means to read every state, so it takes a reason.
        if entries < tally.entries || has_removals {
            let values = count_values(states).await? - made.values;
            ensure(values == tally.values, || {
                format!("CC_STATE has {values} states of {title}, which has written {}", tally.values)
            })?;
            tally.entries = entries;
            self.journal.ledger().tally = Some(tally);
        }
        Ok(())
    }
}

/// The counts of those `plans` whose changes are in the bucket already.
async fn changes_made(states: &States, plans: &[Arc<Plan>]) -> Result<StateCounts, StoreError> {
    let mut made = StateCounts::default();
    for plan in plans {
        if let Some(change) = &plan.change
            && let stored = states.read(&plan.key).await?
            && stored.revision != change.revision
            && stored.value == change.value
        {
            made.count(plan);
        }
    }
    Ok(made)
}

/// It reads every state of the role.
pub(super) async fn count_values(states: &States) -> Result<i64, StoreError> {
    let mut scan = states.bucket.scan(&states.filter()).await?;
    // A bucket may keep earlier values of a key too.
    let mut keys = std::collections::HashSet::new();
    while let Some(entry) = scan.next().await? {
        if entry.is_removal {
            keys.remove(&entry.subject)
        } else {
            keys.insert(entry.subject)
        };
    }
    Ok(keys.len() as i64)
}
