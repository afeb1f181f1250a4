//! The way of a call, on one host and between hosts.

mod direct_calls;
mod draining;
mod large_bodies;
mod overload;
mod routing;
mod typed_calls;
mod updates;
mod warm;
