//! End-to-end tests: the real `wash`, against real NATS servers, a registry, Redis and a
//! browser, all on loopback.
//!
//! `cargo xtask test` installs what they need.

#![allow(clippy::unwrap_used, reason = "a helper that cannot do its part fails the test")]

mod blobstore;
mod calls;
mod capabilities;
mod chat;
mod control;
mod draining;
mod hostile_guests;
mod http;
mod httpclient;
mod images;
mod keyvalue;
mod launching;
mod messaging;
mod proofs;
mod signing;
mod sites;
mod state;
mod support;
mod trust;
