//! End-to-end tests: the real `wash`, against real NATS servers and a real OCI registry, on loopback.
//!
//! `cargo xtask test` installs what they need.

#![allow(clippy::unwrap_used, reason = "a helper that cannot do its part fails the test")]

mod calls;
mod control;
mod draining;
mod hostile_guests;
mod http;
mod images;
mod launching;
mod proofs;
mod signing;
mod state;
mod support;
mod trust;
