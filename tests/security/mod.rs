//! Whose code runs, who may call it, and what stays secret.

mod garbage;
mod hostile_guests;
mod permissions;
mod proofs;
mod secrecy;
mod trust;
