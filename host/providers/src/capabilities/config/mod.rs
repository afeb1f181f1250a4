//! Configuration, which every guest can read without a claim or a link.

mod guest;

use crate::Capability;

/// The descriptor.
pub const CAPABILITY: Capability =
    Capability::new(&[]).with_guest(&guest::GuestSide).with_wit(include_str!("config.wit"));
