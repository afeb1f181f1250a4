//! `wasmcloud:builtin:numbergen`: random values. It needs no link and no claim.

use serde::{Deserialize, Serialize};

use crate::Operation;

/// The contract's id.
pub const CONTRACT: &str = "wasmcloud:builtin:numbergen";

/// Gives a version 4 UUID, with dashes.
pub const GENERATE_GUID: Operation<(), String> = Operation::new("NumberGen.GenerateGuid");
/// Gives any 32-bit number.
pub const RANDOM_32: Operation<(), u32> = Operation::new("NumberGen.Random32");
/// Gives a number within a range.
pub const RANDOM_IN_RANGE: Operation<RangeLimit, u32> = Operation::new("NumberGen.RandomInRange");

/// A range that includes both its ends.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct RangeLimit {
    /// The least result.
    pub min: u32,
    /// The greatest result.
    pub max: u32,
}
