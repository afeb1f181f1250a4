//! What the tokens of actors, providers, accounts and operators say.

use espalier_protocol::{ClaimsRecord, StringMap};
use serde::{Deserialize, Serialize};

use crate::{Claims, human_time};

/// What an account says about an actor.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ActorClaims {
    /// A name for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The digest of the module without its token. Signing a module fills it in.
    pub hash: String,
    /// Free labels.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tags: Option<Vec<String>>,
    /// The contracts that it may use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caps: Option<Vec<String>>,
    /// Rises with each release.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rev: Option<i32>,
    /// A version for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ver: Option<String>,
    /// The name by which other actors call it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub call_alias: Option<String>,
    /// Always false; the oldest readers require it.
    #[serde(default)]
    pub prov: bool,
}

impl Claims<ActorClaims> {
    /// These claims as the lattice stores them.
    pub fn record(&self) -> ClaimsRecord {
        let details = &self.details;
        // A stored list is joined by commas, so an item with a comma would read back as two.
        let list = |items: &Option<Vec<String>>| {
            items.iter().flatten().filter(|item| !item.is_empty() && !item.contains(',')).cloned().collect()
        };
        ClaimsRecord {
            subject: self.subject.clone(),
            issuer: self.issuer.clone(),
            name: details.name.clone().unwrap_or_default(),
            version: details.ver.clone().unwrap_or_default(),
            revision: details.rev.unwrap_or_default().to_string(),
            capabilities: list(&details.caps),
            tags: list(&details.tags),
            call_alias: details.call_alias.clone().unwrap_or_default(),
            ..ClaimsRecord::default()
        }
    }
}

impl<T> Claims<T> {
    /// When the claims start being valid, for people.
    pub fn not_before_human(&self) -> String {
        self.not_before.map_or_else(|| "immediately".to_owned(), human_time)
    }

    /// When the claims stop being valid, for people.
    pub fn expires_human(&self) -> String {
        self.expires.map_or_else(|| "never".to_owned(), human_time)
    }
}

/// What an account says about a provider.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProviderClaims {
    /// A name for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The contract that it serves.
    pub capid: String,
    /// Who makes it.
    pub vendor: String,
    /// Rises with each release.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rev: Option<i32>,
    /// A version for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ver: Option<String>,
    /// The digest of its executable for each `<arch>-<os>`.
    pub target_hashes: StringMap,
    /// The JSON schema of its configuration.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config_schema: Option<serde_json::Value>,
}

impl Claims<ProviderClaims> {
    /// These claims as the lattice stores them.
    pub fn record(&self) -> ClaimsRecord {
        let details = &self.details;
        ClaimsRecord {
            subject: self.subject.clone(),
            issuer: self.issuer.clone(),
            name: details.name.clone().unwrap_or_default(),
            version: details.ver.clone().unwrap_or_default(),
            revision: details.rev.unwrap_or_default().to_string(),
            contract_id: details.capid.clone(),
            config_schema: details.config_schema.as_ref().map(ToString::to_string).unwrap_or_default(),
            ..ClaimsRecord::default()
        }
    }
}

/// What an operator says about an account, or about itself.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AuthorityClaims {
    /// A name for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Further keys that may sign in its name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_signers: Option<Vec<String>>,
}

/// An alias as classic signers store it, which is how callers must spell it.
pub fn normalise_alias(alias: &str) -> String {
    let ascii = alias.trim().chars().filter(char::is_ascii);
    ascii.map(|c| if matches!(c, ' ' | '-' | '.') { '_' } else { c.to_ascii_lowercase() }).collect()
}
