//! Who makes and takes calls.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::lenient::nullable;

/// One end of a call: an actor, or a provider under one link name.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct Entity {
    /// The actor's or provider's key.
    #[serde(deserialize_with = "nullable")]
    pub public_key: String,
    /// Empty for an actor.
    #[serde(deserialize_with = "nullable")]
    pub link_name: String,
    /// Empty for an actor.
    #[serde(deserialize_with = "nullable")]
    pub contract_id: String,
}

impl Entity {
    /// The actor with this key.
    pub fn actor(key: &str) -> Self {
        Self { public_key: key.to_owned(), ..Self::default() }
    }

    /// The provider with this key, serving `contract_id` under `link_name`.
    pub fn provider(key: &str, contract_id: &str, link_name: &str) -> Self {
        Self {
            public_key: key.to_owned(),
            link_name: link_name.to_owned(),
            contract_id: contract_id.to_owned(),
        }
    }

    /// Only the key decides this, because an actor's other fields are not signed.
    pub fn is_actor(&self) -> bool {
        self.public_key.starts_with(['M', 'm'])
    }

    /// The form in which an invocation's token names this entity.
    pub fn url(&self) -> String {
        if self.is_actor() {
            return format!("wasmbus://{}", self.public_key);
        }
        let contract = self.contract_id.to_lowercase().replace(' ', "_").replace(':', "/");
        let link = self.link_name.to_lowercase().replace(' ', "_");
        format!("wasmbus://{contract}/{link}/{}", self.public_key)
    }
}

impl fmt::Display for Entity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_actor() {
            write!(f, "actor {}", self.public_key)
        } else {
            write!(f, "provider {} (link name {:?})", self.public_key, self.link_name)
        }
    }
}
