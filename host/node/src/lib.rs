//! A host: it joins a lattice, runs the actors and providers that it is told to, and routes calls.
//!
//! Control requests go to a supervisor, the one owner of what runs. Calls go through a router,
//! which reads only snapshots, so no command can hold up a call.

mod compat;
mod config;
mod config_service;
mod control;
mod events;
mod host;
mod identity;
mod lattice;
mod leaf;
mod logs;
mod machine;
mod policy;
mod router;
mod scheduler;
mod supervisor;
mod telemetry;

#[expect(deprecated)]
pub use compat::builtin_facts;
pub use config::{CallLimits, Config, PolicyService, ProviderLimits, Traces, Trust};
pub use host::{Host, StartError};
pub use identity::check_label;
