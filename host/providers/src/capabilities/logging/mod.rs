//! A log, which every guest can write to without a claim or a link.

mod guest;

use crate::Capability;

/// The descriptor.
pub const CAPABILITY: Capability =
    Capability::new(&[]).with_guest(&guest::GuestSide).with_wit(include_str!("logging.wit"));
