//! The built-in capabilities. Each folder has the descriptor in `mod.rs`, what guests see in `guest`, and its back ends.
//!
//! A `guest` module uses nothing of this crate. It reaches its provider only by calls, as that may be on another host.

pub mod blobstore;
pub mod config;
pub mod eventsourcing;
pub mod httpclient;
pub mod httpserver;
pub mod keyvalue;
pub mod logging;
pub mod messaging;
pub mod numbergen;

pub(crate) const ALL: &[crate::Capability] = &[
    httpserver::CAPABILITY,
    httpclient::CAPABILITY,
    keyvalue::CAPABILITY,
    messaging::CAPABILITY,
    blobstore::CAPABILITY,
    eventsourcing::CAPABILITY,
    config::CAPABILITY,
    logging::CAPABILITY,
    numbergen::CAPABILITY,
];
