//! What passes between a host and a native provider, besides calls.

use bytes::Bytes;
use data_encoding::BASE64;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Link, StringMap, invocation};

/// The subject, under the provider's own, that gives it a link.
pub const PUT_LINK: &str = "linkdefs.put";
/// The subject that takes a link away.
pub const DELETE_LINK: &str = "linkdefs.del";
/// The subject that asks for its [`Health`].
pub const HEALTH: &str = "health";
/// The subject that asks it to exit, with a [`Shutdown`] in JSON.
pub const SHUTDOWN: &str = "shutdown";
/// How a provider's refusal of a call from an actor that it has no link to begins.
pub const UNLINKED: &str = "unlinked actor";

/// Everything that a provider is told when it starts. It holds secrets, and so has no `Debug`.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct HostData {
    /// The host's id.
    pub host_id: String,
    /// The provider's key.
    pub provider_key: String,
    /// The link name that it serves.
    pub link_name: String,
    /// Names this run of it.
    pub instance_id: String,
    /// The lattice.
    pub lattice_rpc_prefix: String,
    /// The NATS address to connect to.
    pub lattice_rpc_url: String,
    /// The JWT to log in with, or empty.
    pub lattice_rpc_user_jwt: String,
    /// The seed to log in with, or empty.
    pub lattice_rpc_user_seed: String,
    /// The seed to sign calls with.
    pub invocation_seed: String,
    /// The keys whose calls to believe.
    pub cluster_issuers: Vec<String>,
    /// The links that exist now.
    pub link_definitions: Vec<Link>,
    /// Always empty; classic readers require it.
    pub env_values: StringMap,
    /// The configuration that came with the command to start.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub config_json: Option<String>,
    /// How long to wait for an actor.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default_rpc_timeout_ms: Option<u64>,
    /// Whether to log in JSON.
    pub structured_logging: bool,
    /// Where to send traces. Providers built for wasmCloud 0.82 require it.
    pub otel_config: serde_json::Map<String, serde_json::Value>,
}

impl HostData {
    /// The line that a provider reads from its standard input.
    pub fn to_line(&self) -> String {
        BASE64.encode(&serde_json::to_vec(self).expect("strings and numbers always encode")) + "\r\n"
    }

    /// The reverse of [`Self::to_line`].
    pub fn from_line(line: &str) -> Option<Self> {
        serde_json::from_slice(&BASE64.decode(line.trim().as_bytes()).ok()?).ok()
    }
}

/// A provider's word on itself.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Health {
    /// Whether it can do its work.
    pub healthy: bool,
    /// Why not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
}

/// Asks the copy of a provider on one host to exit.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Shutdown {
    /// That host. If it is empty, every copy exits.
    pub host_id: String,
}

/// A [`Link`] or [`Health`] as it travels.
pub fn encode(message: &impl Serialize) -> Bytes {
    invocation::encode(message)
}

/// The reverse of [`encode`].
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    invocation::decode(bytes).ok()
}
