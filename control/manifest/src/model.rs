//! An application, whichever kind of manifest it came from.

use espalier_protocol::StringMap;
use espalier_protocol::program::Restart;
use espalier_protocol::schedule::Role;
use espalier_protocol::values::{Reference, SetName, Source};
use serde::{Deserialize, Serialize};

/// A requirement under this name is met by a host's id, and not by a label.
pub const HOST_ID: &str = "hostcore.id";

/// What is to run, where, and how it is joined.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Application {
    /// Unique on its lattice.
    pub name: String,
    /// Its actors, providers and programs.
    pub workloads: Vec<Workload>,
    /// Its links.
    pub joints: Vec<LinkSpec>,
    /// Whether a guest's import is also linked to whichever of its actors exports that.
    pub joins_imports: bool,
}

impl Application {
    /// Every list of values in it, one after the other.
    pub fn sources(&self) -> impl Iterator<Item = &Source> {
        let of_guests =
            self.workloads.iter().flat_map(|workload| workload.env.iter().chain(&workload.config));
        of_guests.chain(self.joints.iter().flat_map(|joint| &joint.sources))
    }

    /// Each use that it makes of a named set.
    pub fn references(&self) -> impl Iterator<Item = &Reference> {
        self.sources().filter_map(Source::reference)
    }

    /// Whether it takes values from `set`.
    pub fn uses(&self, set: &SetName) -> bool {
        self.references().any(|reference| reference.set == *set)
    }
}

/// One actor, provider or program.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Workload {
    /// Unique in its application.
    pub name: String,
    /// Where its code is.
    pub image: String,
    /// What it is started as.
    pub kind: Kind,
    /// How much of it runs, and where.
    pub scaling: Scaling,
    /// A guest's environment variables.
    pub env: Vec<Source>,
    /// What a guest reads through `wasi:config`.
    pub config: Vec<Source>,
    /// Whether an actor's instances are kept between calls.
    pub is_warm: bool,
}

impl Workload {
    /// What a host is to check its image for.
    pub fn role(&self) -> Role {
        match &self.kind {
            Kind::Actor => Role::Actor,
            Kind::Provider { link_name, .. } => Role::Provider(link_name.clone()),
            Kind::Program { .. } => Role::Program,
        }
    }
}

/// What a workload is started as.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// It serves calls.
    #[default]
    Actor,
    /// It serves links. A host runs at most one.
    Provider {
        /// The name of those links.
        link_name: String,
        /// The text that it is started with.
        configuration: Option<String>,
    },
    /// It runs by itself. A host runs at most one.
    Program {
        /// Its name on its host, and in `wash logs`.
        name: String,
        /// What follows that name on its command line.
        args: Vec<String>,
        /// What follows its end.
        restart: Restart,
    },
}

/// How much of a workload runs, and where.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Scaling {
    /// The units in all or, for a daemon, on each host.
    pub count: u32,
    /// Whether it runs on every host that a spread allows.
    pub is_daemon: bool,
    /// How many calls one unit of an actor may run at once.
    pub each: u32,
    /// Without any, every host will do.
    pub spreads: Vec<Spread>,
}

impl Default for Scaling {
    fn default() -> Self {
        Self { count: 1, is_daemon: false, each: 1, spreads: Vec::new() }
    }
}

/// A share of a workload, and the hosts that may have it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Spread {
    /// For people.
    pub name: String,
    /// The labels that a host must have.
    pub requirements: StringMap,
    /// Its share, against the weights of the others.
    pub weight: u32,
}

/// A link, whose ends may be known only by name.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LinkSpec {
    /// The actor or program.
    pub actor: End,
    /// The provider, or the actor that serves an import.
    pub target: End,
    /// Empty for whichever contract the provider serves.
    pub contract: String,
    /// Tells apart links of one actor and contract.
    pub link_name: String,
    /// The provider's settings.
    pub sources: Vec<Source>,
    /// Whether it is left out if the guest has no use for the contract.
    pub if_used: bool,
}

/// One end of a [`LinkSpec`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum End {
    /// The workload of this name.
    Workload(String),
    /// Whatever has this key.
    Key(String),
}
