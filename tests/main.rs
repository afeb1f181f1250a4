//! End-to-end tests: the real `wash`, against real NATS servers and a real OCI registry, on loopback.
//!
//! `cargo xtask test` installs what they need.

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
