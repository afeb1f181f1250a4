//! What a host asks a policy service, and what it hears.

use serde::{Deserialize, Serialize};

use crate::StringMap;

/// What a host is about to do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Action {
    /// Start an actor, raise its count or update it.
    StartActor,
    /// Start a provider.
    StartProvider,
    /// Run a call to an actor.
    PerformInvocation,
}

/// Who calls. For a start, every field is empty.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Source {
    /// The caller's key.
    pub public_key: Option<String>,
    /// The contract of a provider.
    pub contract_id: Option<String>,
    /// The link name of a provider.
    pub link_name: Option<String>,
    /// The contracts that an actor may use.
    pub capabilities: Vec<String>,
    /// The account that signed it, if the lattice has its claims.
    pub issuer: Option<String>,
    /// When it was signed. Stored claims do not say.
    pub issued_on: Option<String>,
    /// When its token expires. Stored claims do not say.
    pub expires_at: Option<u64>,
    /// Whether that time has passed.
    pub expired: bool,
}

/// What is started or called.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Target {
    /// Its key.
    pub public_key: String,
    /// The account that signed it; `builtin` or `unsigned` if none did.
    pub issuer: String,
    /// The contract of a provider.
    pub contract_id: Option<String>,
    /// The link name of a provider.
    pub link_name: Option<String>,
}

/// The host that asks.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Host {
    /// Its id.
    pub public_key: String,
    /// Its lattice.
    pub lattice_id: String,
    /// Its labels.
    pub labels: StringMap,
    /// The cluster keys whose calls it accepts.
    pub cluster_issuers: Vec<String>,
    /// The cluster key that it signs with.
    pub issuer: String,
}

/// The part of a request that its answer is remembered by.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Question {
    /// What is to be done.
    pub action: Action,
    /// By whom.
    pub source: Source,
    /// To whom.
    pub target: Target,
}

/// A request to the policy topic.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Request {
    /// Names this request in a later change to its answer.
    pub request_id: String,
    /// What is asked.
    #[serde(flatten)]
    pub question: Question,
    /// Who asks.
    pub host: Host,
}

/// The reply to a [`Request`]. On the changes topic, it replaces an earlier one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Answer {
    /// The request that it answers.
    #[serde(default, alias = "request_id")]
    pub request_id: String,
    /// Whether the host may go ahead.
    pub permitted: bool,
    /// Why not.
    #[serde(default)]
    pub message: Option<String>,
}
