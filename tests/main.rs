//! End-to-end tests: the real `wash`, against real NATS servers, a registry, Redis, Prometheus
//! and a browser, all on loopback.
//!
//! `cargo xtask test` installs what they need.

#![allow(clippy::unwrap_used, reason = "a helper that cannot do its part fails the test")]

mod applications;
mod archives;
mod bank;
mod blobstore;
mod brokers;
mod calls;
mod capabilities;
mod chat;
mod classic_clients;
mod component_capabilities;
mod component_examples;
mod component_http;
mod connections;
mod control;
mod dashboard;
mod deployment;
mod developing;
mod direct_calls;
mod doctor;
mod draining;
mod event_sourcing;
mod faults;
mod full_stores;
mod garbage;
mod growth;
mod healing;
mod hostile_guests;
mod housekeeping;
mod http;
mod httpclient;
mod images;
mod keyvalue;
mod large_bodies;
mod launching;
mod limits;
mod logins;
mod manifests;
mod messaging;
mod metrics;
mod names;
mod native_providers;
mod overload;
mod permissions;
mod programs;
mod proofs;
mod rollouts;
mod running;
mod saved_files;
mod secrecy;
mod secrets;
mod services;
mod settings;
mod signing;
mod sites;
mod spying;
mod state;
mod support;
mod traces;
mod trust;
mod typed_calls;
mod updates;
mod versions;
mod warm;
