//! What travels over a lattice's NATS connection, as plain data with no I/O.
//!
//! Hosts and clients share these types, so one piece of code both prints and parses each subject
//! and message. The feature `call`, which is on by default, adds a call in progress and its streams. Only that needs Tokio.
//!
//! ```
//! use espalier_protocol::{ControlSubject, Subjects};
//!
//! let subjects = Subjects::new("default", "wasmbus.ctl")?;
//! let subject = subjects.control(&ControlSubject::PingHosts);
//! assert_eq!(subject, "wasmbus.ctl.default.ping.hosts");
//! assert_eq!(subjects.parse_control(&subject), Some(ControlSubject::PingHosts));
//! # Ok::<(), espalier_protocol::InvalidName>(())
//! ```

pub mod app;
#[cfg(feature = "call")]
mod call;
mod call_error;
pub mod capability;
mod checkup;
mod claims_record;
pub mod command;
mod compat;
mod entity;
mod event;
mod inventory;
mod invocation;
mod lenient;
pub mod limits;
mod link;
pub mod logs;
mod name;
pub mod policy;
pub mod program;
pub mod provider;
pub mod schedule;
pub mod shape;
pub mod spy;
pub mod stats;
#[cfg(feature = "call")]
pub mod stream;
mod subject;
pub mod text;
mod trace;
mod trace_state;
pub mod values;

#[cfg(feature = "call")]
pub use call::Call;
pub use call_error::{CallError, CallErrorKind, CallResult};
pub use checkup::{Checkup, HostWarning};
pub use claims_record::{ClaimsList, ClaimsRecord};
pub use entity::Entity;
pub use event::Event;
pub use inventory::{
    ActorGroup, ActorSummary, HostSummary, IMPLEMENTATION, Inventory, ProviderState, ProviderStatus,
    ProviderSummary,
};
pub use invocation::{INLINE_BODY, Invocation, InvocationResponse};
pub use link::{DEFAULT_LINK_NAME, Link, LinkKey, LinkList, LinkReport, LinkStatus, link_name_or_default};
pub use name::{InvalidName, check_dotted, check_entity, check_key, check_token, is_bucket_key, is_key};
pub use subject::{ControlSubject, DEFAULT_CONTROL_PREFIX, Subjects, Verb};
pub use trace::{TRACEPARENT, Trace};
pub use trace_state::{TRACESTATE, TraceState};

/// Labels, annotations and link values. Ordered, so that equal maps print equally.
pub type StringMap = std::collections::BTreeMap<String, String>;

/// Whether `map` has every entry of `wanted`.
pub fn includes(map: &StringMap, wanted: &StringMap) -> bool {
    wanted.iter().all(|(name, value)| map.get(name) == Some(value))
}

/// The SHA-256 digest of `parts` joined with no separator, in the protocol's upper-case hex.
pub fn hex_sha256(parts: &[&[u8]]) -> String {
    use sha2::Digest;
    let mut hasher = sha2::Sha256::new();
    for part in parts {
        hasher.update(part);
    }
    data_encoding::HEXUPPER.encode(&hasher.finalize())
}
