//! Random values from the host.

use std::ops::RangeInclusive;

use espalier_contracts::numbergen::{CONTRACT, GENERATE_GUID, RANDOM_32, RANDOM_IN_RANGE, RangeLimit};

use crate::Result;
use crate::call::call;

/// A version 4 UUID, with dashes.
pub fn uuid() -> Result<String> {
    call("", CONTRACT, GENERATE_GUID, &())
}

/// Any 32-bit number.
pub fn u32() -> Result<u32> {
    call("", CONTRACT, RANDOM_32, &())
}

/// A number within `range`, which must not be empty.
pub fn in_range(range: RangeInclusive<u32>) -> Result<u32> {
    call("", CONTRACT, RANDOM_IN_RANGE, &RangeLimit { min: *range.start(), max: *range.end() })
}
