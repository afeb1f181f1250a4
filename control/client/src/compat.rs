//! The public items of earlier releases, which keep working.

/// The former name of [`crate::CapacityOffer`].
#[deprecated = "renamed to `CapacityOffer`"]
pub type Room = crate::CapacityOffer;

/// The former name of [`crate::ReservedSlot`].
#[deprecated = "renamed to `ReservedSlot`"]
pub type Vacancy = crate::ReservedSlot;
