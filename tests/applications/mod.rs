//! Manifests, and the scheduler that keeps them running.

mod chat;
mod healing;
mod manifests;
mod rollouts;
mod scheduling;
mod secrets;
mod versions;
