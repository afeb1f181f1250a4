//! What an operator can see.

mod dashboard;
mod doctor;
mod metrics;
mod spying;
mod traces;
