//! How hosts describe themselves and what they run.

use serde::{Deserialize, Serialize};

use crate::StringMap;
use crate::lenient::nullable;
use crate::program::ProgramSummary;

/// What Espalier hosts give as their [`HostSummary::implementation`].
pub const IMPLEMENTATION: &str = "espalier";

/// A host's reply to `ping.hosts`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct HostSummary {
    /// The host's key.
    pub id: String,
    /// The cluster key that it signs calls with.
    pub issuer: String,
    /// A name for people.
    pub friendly_name: String,
    /// What auctions match against.
    #[serde(deserialize_with = "nullable")]
    pub labels: StringMap,
    /// Time since it started.
    pub uptime_seconds: u64,
    /// The same, for people.
    #[serde(deserialize_with = "nullable")]
    pub uptime_human: String,
    /// Its version, in semver.
    #[serde(deserialize_with = "nullable")]
    pub version: String,
    /// The cluster keys whose calls it accepts, joined by commas.
    #[serde(deserialize_with = "nullable")]
    pub cluster_issuers: String,
    /// Its JetStream domain.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub js_domain: Option<String>,
    /// The NATS server of its control connection.
    #[serde(deserialize_with = "nullable")]
    pub ctl_host: String,
    /// The NATS server that carries its calls.
    #[serde(deserialize_with = "nullable")]
    pub rpc_host: String,
    /// The lattice, as older clients call it.
    #[serde(deserialize_with = "nullable")]
    pub lattice_prefix: String,
    /// The lattice.
    #[serde(deserialize_with = "nullable")]
    pub lattice: String,
    /// Tells the hosts that serve `espalier.*` requests from classic ones, which leave it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub implementation: Option<String>,
}

impl HostSummary {
    /// Whether it is a host of Espalier, and not a classic one.
    pub fn is_ours(&self) -> bool {
        self.implementation.as_deref() == Some(crate::IMPLEMENTATION)
    }
}

/// Everything that one host runs.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Inventory {
    /// The host's key.
    pub host_id: String,
    /// The cluster key that it signs calls with.
    pub issuer: String,
    /// A name for people.
    pub friendly_name: String,
    /// What auctions match against.
    pub labels: StringMap,
    /// Its actors.
    pub actors: Vec<ActorSummary>,
    /// Its providers.
    pub providers: Vec<ProviderSummary>,
    /// Its programs, with those that ended last.
    pub programs: Vec<ProgramSummary>,
    /// Its version, in semver.
    pub version: String,
    /// Time since it started, for people.
    pub uptime_human: String,
    /// Time since it started.
    pub uptime_seconds: u64,
}

/// One actor on one host.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ActorSummary {
    /// The actor's key.
    pub id: String,
    /// The reference that it was started from, as it was given.
    #[serde(deserialize_with = "nullable")]
    pub image_ref: String,
    /// The name in its claims.
    #[serde(deserialize_with = "nullable")]
    pub name: String,
    /// One entry per set of annotations.
    pub instances: Vec<ActorGroup>,
    /// The digest of the image or file that its code is from. Classic hosts do not say.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub digest: String,
    /// That of its assignment, if it has one.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub fingerprint: String,
    /// Whether its code has trapped or timed out in each of its latest calls.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_trapping: bool,
}

impl ActorSummary {
    /// How many calls the actor may run at once on its host.
    pub fn count(&self) -> u32 {
        self.instances.iter().fold(0, |sum, group| sum.saturating_add(group.count()))
    }
}

/// The share of an actor's count that was asked for under one set of annotations.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ActorGroup {
    /// Names the group in events.
    pub instance_id: String,
    /// The revision in the actor's claims.
    pub revision: i32,
    /// Who asked for this group, and how it is to run.
    #[serde(deserialize_with = "nullable")]
    pub annotations: StringMap,
    /// The reference that the group was started from, as it was given.
    #[serde(deserialize_with = "nullable")]
    pub image_ref: String,
    /// The count, clamped for clients that read 16 bits.
    pub max_concurrent: u16,
    /// The count.
    pub max_instances: u32,
}

impl ActorGroup {
    /// The count, from whichever field the host filled. The oldest hosts list each instance.
    pub fn count(&self) -> u32 {
        self.max_instances.max(self.max_concurrent.into()).max(1)
    }
}

/// One provider under one link name on one host.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ProviderSummary {
    /// The provider's key.
    pub id: String,
    /// The reference that it was started from, as it was given.
    #[serde(deserialize_with = "nullable")]
    pub image_ref: String,
    /// The contract that it serves.
    pub contract_id: String,
    /// The link name that it serves.
    pub link_name: String,
    /// Its name for people.
    #[serde(deserialize_with = "nullable")]
    pub name: String,
    /// Its revision.
    pub revision: i32,
    /// Who asked for it.
    #[serde(deserialize_with = "nullable")]
    pub annotations: StringMap,
    /// Names this run of it in events.
    pub instance_id: String,
    /// The built-in provider that runs in place of the image that `image_ref` names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stand_in: Option<String>,
    /// How it fares. Classic hosts do not say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<ProviderStatus>,
}

/// How a provider fares at one moment.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ProviderStatus {
    /// Where it is in its life.
    pub state: ProviderState,
    /// Why it is not healthy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// The id of its process, while it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pid: Option<u32>,
    /// How often the host has started it again.
    pub restarts: u32,
}

/// Where a provider is in its life.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ProviderState {
    /// It has not answered yet.
    #[default]
    Starting,
    /// It answers, and says that all is well.
    Healthy,
    /// It ended or hung, and the host is starting it again.
    Restarting,
    /// It says that something is wrong, or is late with an answer. It still gets calls.
    #[serde(other)]
    Unhealthy,
}
