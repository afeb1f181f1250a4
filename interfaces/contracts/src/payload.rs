//! The encoding of payloads: msgpack with structs as maps, and no bytes at all for "nothing".

use std::fmt;

use serde::{Deserialize, Serialize};

const NIL: &[u8] = &[0xc0];
/// Keeps a hostile payload from exhausting the stack.
const MAX_NESTING: usize = 64;

/// A value that cannot be encoded, or bytes that are not the expected value.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PayloadError(String);

impl fmt::Display for PayloadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for PayloadError {}

/// The payload that carries `value`.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, PayloadError> {
    let mut bytes = Vec::with_capacity(256);
    rmp_serde::encode::write_named(&mut bytes, value).map_err(|error| PayloadError(error.to_string()))?;
    if bytes == NIL {
        bytes.clear();
    }
    Ok(bytes)
}

/// The value that `payload` carries.
pub fn decode<'de, T: Deserialize<'de>>(payload: &'de [u8]) -> Result<T, PayloadError> {
    let mut reader = rmp_serde::Deserializer::from_read_ref(if payload.is_empty() { NIL } else { payload });
    reader.set_max_depth(MAX_NESTING);
    T::deserialize(&mut reader).map_err(|error| PayloadError(error.to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_is_no_bytes_in_both_directions() {
        assert_eq!(encode(&()), Ok(Vec::new()));
        assert_eq!(decode::<()>(b""), Ok(()));
        assert_eq!(decode::<Option<u32>>(b""), Ok(None));
    }

    #[test]
    fn deep_nesting_is_an_error() {
        assert!(decode::<serde::de::IgnoredAny>(&[0x91; 100_000]).is_err());
    }
}
