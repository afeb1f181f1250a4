//! Readers for fields that classic peers encode in more than one way.

use serde::de::{Deserialize, Deserializer};

/// Reads null as the type's default.
pub(crate) fn nullable<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de> + Default,
{
    Ok(Option::deserialize(deserializer)?.unwrap_or_default())
}
