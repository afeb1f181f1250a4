//! The steps that the leader can take.

use std::fmt;

use espalier_protocol::command::{Scale, StartProvider, StopProvider};
use espalier_protocol::program::{StartProgram, StopProgram};
use espalier_protocol::schedule::Prepare;
use espalier_protocol::{Link, LinkKey};
use serde::Serialize;

/// One step towards what applications want.
#[derive(Clone, PartialEq, Serialize)]
pub enum Action {
    /// The host with this id gets an image ready.
    Prepare(String, Prepare),
    /// Starts, stops, resizes or swaps an actor.
    Scale(Scale),
    /// Starts a provider.
    StartProvider(StartProvider),
    /// Stops one.
    StopProvider(StopProvider),
    /// Starts a program.
    StartProgram(StartProgram),
    /// Stops one, or forgets one that has ended.
    StopProgram(StopProgram),
    /// Stores a link.
    PutLink(Link),
    /// Removes one.
    DeleteLink(LinkKey),
    /// The actor with this key takes the call alias in its claims from whichever has it.
    TakeAlias(String),
    /// Writes the `ConfigMap` and `Secret` documents of one version.
    WriteSets {
        /// The application.
        app: String,
        /// The id of the version.
        id: String,
        /// Tells this from an earlier write of the same.
        turn: u64,
    },
}

impl Action {
    /// The id of the host that carries it out, unless the leader does.
    pub fn host(&self) -> Option<&str> {
        match self {
            Self::Prepare(host_id, _)
            | Self::Scale(Scale { host_id, .. })
            | Self::StartProvider(StartProvider { host_id, .. })
            | Self::StopProvider(StopProvider { host_id, .. })
            | Self::StartProgram(StartProgram { host_id, .. })
            | Self::StopProgram(StopProgram { host_id, .. }) => Some(host_id),
            Self::PutLink(_) | Self::DeleteLink(_) | Self::TakeAlias(_) | Self::WriteSets { .. } => None,
        }
    }
}

/// For a log. It shows no values, which may be secret.
impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Prepare(_, request) => write!(f, "prepare {}", request.reference),
            Self::Scale(command) => write!(f, "scale {} to {}", command.actor_id, command.count),
            Self::StartProvider(command) => write!(f, "start {}", command.provider_ref),
            Self::StopProvider(command) => write!(f, "stop {}", command.provider_ref),
            Self::StartProgram(command) => write!(f, "start the program {}", command.name),
            Self::StopProgram(command) => write!(f, "stop the program {}", command.name),
            Self::PutLink(link) => write!(f, "link {} for {}", link.actor_id, link.contract_id),
            Self::DeleteLink(key) => write!(f, "unlink {} for {}", key.actor_id, key.contract_id),
            Self::WriteSets { .. } => write!(f, "write the configuration and secrets of its manifest"),
            Self::TakeAlias(key) => write!(f, "give {key} its call alias"),
        }?;
        self.host().map_or(Ok(()), |host| write!(f, " on {host}"))
    }
}
