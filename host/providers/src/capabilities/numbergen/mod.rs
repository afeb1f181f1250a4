//! Random numbers and ids, which every classic actor has without a claim or a link.

mod guest;

use crate::Capability;

/// The descriptor.
pub const CAPABILITY: Capability = Capability::new(&[]).with_guest(&guest::GuestSide);
