//! Links, which join an actor to a provider, or to the actor that serves one of its imports.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::lenient::nullable;
use crate::values::Source;
use crate::{Entity, InvalidName, StringMap, check_key, check_token, hex_sha256};

/// The link name that applies when none is given.
pub const DEFAULT_LINK_NAME: &str = "default";
/// The contracts that the classic protocol keeps for providers.
const CLASSIC_CONTRACTS: [&str; 5] = [
    "wasmcloud:blobstore",
    "wasmcloud:httpclient",
    "wasmcloud:httpserver",
    "wasmcloud:keyvalue",
    "wasmcloud:messaging",
];

/// An empty link name stands for the default.
pub fn link_name_or_default(given: &str) -> &str {
    if given.is_empty() { DEFAULT_LINK_NAME } else { given }
}

/// Lets an actor and a provider call each other, and configures the provider for that actor.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Link {
    /// The actor's key.
    #[serde(deserialize_with = "nullable")]
    pub actor_id: String,
    /// The provider's key, or that of the actor that serves the import.
    #[serde(deserialize_with = "nullable")]
    pub provider_id: String,
    /// Tells apart links of one actor and contract.
    #[serde(deserialize_with = "nullable")]
    pub link_name: String,
    /// Such as `wasmcloud:keyvalue`. Between actors, it is an interface or a package, with no version.
    #[serde(deserialize_with = "nullable")]
    pub contract_id: String,
    /// The provider's settings. They may be secret, so `Debug` leaves them out.
    #[serde(deserialize_with = "nullable")]
    pub values: StringMap,
    /// Further settings, which `values` override. Only Espalier hosts read these.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sources: Vec<Source>,
    /// The application for which the scheduler put it, or empty.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub application: String,
}

/// What makes a link unique: an actor has one provider per contract and link name.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LinkKey {
    /// The actor's key.
    pub actor_id: String,
    /// Such as `wasmcloud:keyvalue`.
    pub contract_id: String,
    /// Tells apart links of one actor and contract.
    pub link_name: String,
}

impl LinkKey {
    /// The id under which the link is stored and announced.
    pub fn id(&self) -> String {
        hex_sha256(&[self.actor_id.as_bytes(), self.contract_id.as_bytes(), self.link_name.as_bytes()])
    }
}

impl Link {
    /// What makes this link unique.
    pub fn key(&self) -> LinkKey {
        LinkKey {
            actor_id: self.actor_id.clone(),
            contract_id: self.contract_id.clone(),
            link_name: self.link_name.clone(),
        }
    }

    /// The provider's end of the link.
    pub fn provider(&self) -> Entity {
        if self.joins_actors() {
            return Entity::actor(&self.provider_id);
        }
        Entity::provider(&self.provider_id, &self.contract_id, &self.link_name)
    }

    /// Whether an actor is in the provider's place.
    pub fn joins_actors(&self) -> bool {
        self.provider_id.starts_with('M')
    }

    /// Checks that the link names both ends, and is safe to build subjects from.
    pub fn check(&self) -> Result<(), InvalidName> {
        check_key("actor_id", &self.actor_id, 'M')?;
        check_key("provider_id", &self.provider_id, if self.joins_actors() { 'M' } else { 'V' })?;
        check_token("link_name", &self.link_name)?;
        self.sources.iter().filter_map(Source::reference).try_for_each(|reference| reference.set.check())?;
        let contract = &self.contract_id;
        if contract.is_empty() || contract.len() > 256 || contract.contains(char::is_control) {
            return Err(InvalidName::new(
                "contract_id",
                contract,
                "expected a name such as wasmcloud:httpserver",
            ));
        }
        let is_served_by_hosts = |name: &str| {
            name.starts_with("wasi:") || CLASSIC_CONTRACTS.contains(&crate::shape::Name::new(name).package())
        };
        if self.joins_actors() && (contract.contains('@') || is_served_by_hosts(contract)) {
            let rule = "between actors, expected an interface of your own with no version, such as example:shop/prices; \
                 hosts and providers serve the standard ones, whose resources a link cannot carry";
            return Err(InvalidName::new("contract_id", contract, rule));
        }
        Ok(())
    }

    /// The value called `name`, in any case.
    pub fn value(&self, name: &str) -> Option<&str> {
        self.values.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Link")
            .field("key", &self.key())
            .field("provider_id", &self.provider_id)
            .finish_non_exhaustive()
    }
}

/// The reply to `get.links`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct LinkList {
    /// Every link of the lattice.
    pub links: Vec<Link>,
}

/// How one provider on one host fares with one link.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkStatus {
    /// Which link.
    #[serde(flatten)]
    pub key: LinkKey,
    /// Whether the provider serves it.
    pub ready: bool,
    /// What the provider does for the link, or why it cannot.
    pub detail: String,
}

/// One host's reply to `espalier.links.status`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct LinkReport {
    /// The reporting host.
    pub host_id: String,
    /// The links that its providers were given.
    pub links: Vec<LinkStatus>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_id_matches_the_classic_construction() {
        let key = LinkKey {
            actor_id: "MBCFOPM6JW2APJLXJD3Z5O4CN7CPYJ2B4FTKLJUR5YR5MITIU7HD3WD5".into(),
            contract_id: "wasmcloud:httpserver".into(),
            link_name: "default".into(),
        };
        assert_eq!(key.id(), "EC986307FC72C45DBA4699F5AD52702B09800138ACA24BC53339B929423947B6");
    }

    #[test]
    fn debug_output_hides_values() {
        let link = Link { values: [("URL".into(), "hunter2".into())].into(), ..Link::default() };
        assert!(!format!("{link:?}").contains("hunter2"));
    }
}
