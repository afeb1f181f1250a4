//! End-to-end tests: the real `wash`, against real NATS servers, a registry, Redis, Prometheus
//! and a browser, all on loopback.
//!
//! `cargo xtask test` installs what they need.

#![allow(clippy::unwrap_used, reason = "a helper that cannot do its part fails the test")]

mod applications;
mod calls;
mod capabilities;
mod commands;
mod lattice;
mod monitoring;
mod security;
mod support;
