//! The ways in which a control request fails.

use std::time::Duration;

use espalier_protocol::InvalidName;

use crate::RequestError;

/// Why a control request did not have its effect.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument cannot go into a subject.
    #[error(transparent)]
    InvalidName(#[from] InvalidName),
    /// The lattice has no host.
    #[error(
        "no host answers on the lattice {0:?}; start one with `wash up`, or name another lattice with -x"
    )]
    NoHosts(String),
    /// Nothing serves requests about applications.
    #[error(
        "no scheduler answers on the lattice {0:?}; start a host without --disable-wadm, or name another lattice with -x"
    )]
    NoScheduler(String),
    /// The lattice has no host with this id.
    #[error("the host {0} is not on the lattice; `wash get hosts` lists those that are")]
    NoSuchHost(String),
    /// The request got no reply.
    #[error("the request failed")]
    Request(#[source] RequestError),
    /// The reply is not what a host sends.
    #[error("the reply is not understood")]
    BadReply(#[source] serde_json::Error),
    /// The host said no, for this reason.
    #[error("the host refused: {0}")]
    Refused(String),
    /// The host took the command on and then failed, for this reason.
    #[error("{0}")]
    Failed(String),
    /// The host took the command on, and has not said how it went.
    #[error(
        "the host accepted the command, but reported no outcome within {0:?}; `wash get inventory` shows whether it is done"
    )]
    NoOutcome(Duration),
}
