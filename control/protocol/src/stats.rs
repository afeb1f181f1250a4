//! What a host has counted since it started.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{CallErrorKind, Entity, ProviderStatus};

/// The upper bounds of the classes of [`Calls::latency`], in microseconds. One more class has the rest.
pub const LATENCY_BOUNDS: [u64; 16] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 5_000_000, 10_000_000,
];

/// A host's reply to `get.<host>.stats`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HostStats {
    /// The host's key.
    pub host_id: String,
    /// The time since it started, by a clock that is never set.
    pub uptime_ms: u64,
    /// The resident size of its process, where the system tells.
    pub memory_bytes: Option<u64>,
    /// Its actors.
    pub actors: Vec<ActorStats>,
    /// Its providers.
    pub providers: Vec<ProviderStats>,
    /// The calls that its actors, programs and providers have made.
    pub edges: Vec<Edge>,
    /// How many actors are left out, as there are more than the limit.
    pub unlisted_actors: usize,
    /// How many calls are in no edge, as there are more of those than the limit.
    pub unlisted_calls: u64,
    /// Its connections.
    pub nats: Vec<NatsStats>,
}

/// Calls that failed.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Errors {
    /// Only the kinds that have happened.
    pub kinds: BTreeMap<CallErrorKind, u64>,
    /// The host's words on a recent one. What a guest said is not among them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latest: Option<String>,
}

impl Errors {
    /// Of all kinds.
    pub fn total(&self) -> u64 {
        self.kinds.values().fold(0, |sum, count| sum.saturating_add(*count))
    }
}

/// The calls that an actor or provider has been sent on one host, and that have ended.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Calls {
    /// How many there were in each class of [`LATENCY_BOUNDS`]. The time includes any wait for a turn.
    pub latency: Vec<u64>,
    /// The time of all together.
    pub nanos: u64,
    /// How many came over NATS.
    pub remote: u64,
    /// Those that failed or were refused.
    pub errors: Errors,
}

impl Calls {
    /// With those that failed.
    pub fn total(&self) -> u64 {
        self.latency.iter().fold(0, |sum, count| sum.saturating_add(*count))
    }
}

/// One actor on one host.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ActorStats {
    /// Its key.
    pub id: String,
    /// The name in its claims.
    pub name: String,
    /// What it has served.
    pub calls: Calls,
    /// How many calls it may run at once.
    pub count: u64,
    /// How many calls wait for a turn now.
    pub queued: u64,
    /// How many have had to wait.
    pub waits: u64,
    /// How long they waited, all together.
    pub wait_nanos: u64,
    /// How many instances exist now, at work or kept warm.
    pub instances: u64,
    /// The memory that those have.
    pub memory_bytes: u64,
    /// The most that any one instance has had.
    pub largest_instance_bytes: u64,
}

/// One provider under one link name on one host.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ProviderStats {
    /// Its key, contract and link name.
    pub entity: Entity,
    /// Its name for people.
    pub name: String,
    /// What it has served.
    pub calls: Calls,
    /// How many calls it has in hand.
    pub in_flight: u64,
    /// How it fares.
    pub status: ProviderStatus,
    /// The resident size of its process. A built-in provider has none of its own.
    pub memory_bytes: Option<u64>,
}

/// The calls from one entity to another, as the caller's host counts them.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Edge {
    /// Who calls.
    pub from: Entity,
    /// Who is called. Its key is empty for calls that had no link, alias or claim to go by.
    pub to: Entity,
    /// How many stayed on the host.
    pub local: u64,
    /// How many were sent over NATS.
    pub remote: u64,
    /// Those of either that failed.
    pub errors: Errors,
}

/// One connection of a host.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NatsStats {
    /// `control` or `calls`.
    pub name: String,
    /// Whether it is connected now.
    pub is_up: bool,
    /// How often it has connected again.
    pub reconnects: u64,
    /// What has come in.
    pub received_bytes: u64,
    /// What has gone out.
    pub sent_bytes: u64,
}

/// The time, in microseconds, that the part `share` of the calls in `latency` stayed within. It is an estimate.
pub fn quantile(latency: &[u64], share: f64) -> Option<f64> {
    let mut rank = share * latency.iter().map(|count| *count as f64).sum::<f64>();
    let mut low = 0.0;
    for (class, count) in latency.iter().map(|count| *count as f64).enumerate() {
        let high = LATENCY_BOUNDS.get(class).map_or(low, |bound| *bound as f64);
        if count > 0.0 && rank <= count {
            return Some(low + (high - low) * rank / count);
        }
        rank -= count;
        low = high;
    }
    None
}

#[test]
fn a_quantile_lies_within_its_class() {
    assert_eq!(quantile(&[0, 10, 10], 0.25), Some(175.0));
    assert_eq!(quantile(&[0, 10, 10], 1.0), Some(500.0));
    assert_eq!(quantile(&[0; 17], 0.5), None);
    assert_eq!(quantile(&[[0; 16].as_slice(), &[1]].concat(), 0.5), Some(10_000_000.0));
}
