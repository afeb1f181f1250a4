//! What passes between the host that leads the scheduler and the others.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

#[expect(deprecated)]
pub use crate::compat::{Answer, Survey};
use crate::values::Source;
use crate::{Inventory, Link, LinkStatus, StringMap, hex_sha256};

const MANAGED_BY: &str = "wasmcloud.dev/managed-by";
const APPLICATION: &str = "wasmcloud.dev/appspec";
const SCALER: &str = "wasmcloud.dev/scaler";
/// On a provider or program, what it was started as.
pub const FINGERPRINT: &str = "espalier.dev/fingerprint";
/// Failures in a row from which on code counts as broken. Hosts count no further.
pub const CRASH_LOOP: u32 = 3;

/// The annotations of all that the scheduler starts for `application`.
pub fn annotations(application: &str) -> StringMap {
    let pairs = [(MANAGED_BY, "wadm"), (APPLICATION, application), (SCALER, crate::IMPLEMENTATION)];
    pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).into()
}

/// The application for which the scheduler started what has these annotations, if it did.
pub fn application(annotations: &StringMap) -> Option<&str> {
    annotations.get(SCALER).filter(|scaler| *scaler == crate::IMPLEMENTATION)?;
    annotations.get(APPLICATION).map(String::as_str)
}

/// A short text that changes whenever `value` does.
pub fn fingerprint(value: &impl Serialize) -> String {
    let json = serde_json::to_vec(value).expect("messages hold only strings, numbers and maps of them");
    hex_sha256(&[&json])[..24].to_owned()
}

/// Exactly which code a guest is to have, and where its values come from.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Assignment {
    /// The digest that its reference had when it was deployed.
    pub digest: String,
    /// Its environment variables.
    pub env: Vec<Source>,
    /// What it reads through `wasi:config`.
    pub config: Vec<Source>,
    /// Whether an actor's instances are kept between calls.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_warm: bool,
}

/// What an image is started as.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// It serves calls.
    #[default]
    Actor,
    /// It runs by itself.
    Program,
    /// It serves the links of this name.
    Provider(String),
}

/// `get.H.prepare`: has a host fetch, check and compile an image, without starting it.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Prepare {
    /// Where it is.
    pub reference: String,
    /// What it is for.
    pub role: Role,
    /// With an empty digest, the reference is looked up.
    pub assignment: Assignment,
    /// The text that a provider is to be started with, which may be secret.
    pub configuration: Option<String>,
    /// Links that a built-in provider must be able to serve.
    pub links: Vec<Link>,
    /// An application and the id of a version, whose sets count as if they had been written.
    pub sets_of: Option<(String, String)>,
}

/// What an image turned out to be.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Prepared {
    /// The key of its actor or provider.
    pub key: String,
    /// That of the image or file. It is empty for a built-in provider.
    pub digest: String,
    /// The contracts that a guest claims, or the one that a provider serves. `None` if it is unsigned.
    pub contracts: Option<Vec<String>>,
    /// A guest's call alias, or empty.
    pub alias: String,
    /// A component's imports.
    pub imports: Vec<String>,
    /// A component's exports.
    pub exports: Vec<String>,
}

/// `espalier.survey`: the leader asks every host whether it is there, and what has changed.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct StatusRequest {
    /// Repeated in the answers.
    pub round: u64,
    /// The hosts whose latest report has not reached the leader. Every host gets this, so it names no others.
    pub missing: BTreeSet<String>,
    /// The hosts that are leaving, and need not wait any longer.
    pub released: Vec<String>,
}

/// A host's answer to a [`StatusRequest`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StatusReply {
    /// Who answers.
    pub host_id: String,
    /// Which request, or zero from a host that only shows that it is alive.
    pub round: u64,
    /// That of its report.
    pub fingerprint: String,
    /// `None` if this leader has been sent it, or if it is too large to send.
    #[serde(default)]
    pub report: Option<HostReport>,
    /// Whether it is.
    #[serde(default)]
    pub is_too_large: bool,
}

/// All that the scheduler needs to know of a host.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct HostReport {
    /// What it runs, without its uptime.
    pub inventory: Inventory,
    /// How its providers fare with each link that they have tried, by the fingerprint of the stored link.
    pub links: BTreeMap<String, LinkStatus>,
    /// The same for hosts that share their ports.
    pub machine: String,
    /// Whether it is about to stop.
    pub is_leaving: bool,
}
