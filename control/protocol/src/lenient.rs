//! Readers for fields that classic peers encode in more than one way.

use std::fmt;

use bytes::Bytes;
use serde::de::{Deserialize, Deserializer, Error, SeqAccess, Visitor};

/// Reads null as the type's default.
pub(crate) fn nullable<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de> + Default,
{
    Ok(Option::deserialize(deserializer)?.unwrap_or_default())
}

/// Reads a body sent as bytes, as a string, as an array of numbers or as nil.
pub(crate) fn body<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Bytes, D::Error> {
    struct Body;

    impl<'de> Visitor<'de> for Body {
        type Value = Bytes;

        fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
            formatter.write_str("a body as bytes")
        }

        fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<Bytes, E> {
            Ok(Bytes::copy_from_slice(bytes))
        }

        fn visit_str<E: Error>(self, text: &str) -> Result<Bytes, E> {
            self.visit_bytes(text.as_bytes())
        }

        fn visit_unit<E: Error>(self) -> Result<Bytes, E> {
            Ok(Bytes::new())
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Bytes, A::Error> {
            std::iter::from_fn(|| items.next_element::<u8>().transpose()).collect()
        }
    }

    deserializer.deserialize_any(Body)
}
