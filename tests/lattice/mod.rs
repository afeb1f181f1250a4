//! Hosts, their control interface, and the NATS servers under them.

mod brokers;
mod classic_clients;
mod control;
mod deployment;
mod faults;
mod full_stores;
mod growth;
mod limits;
pub mod logins;
mod services;
mod state;
