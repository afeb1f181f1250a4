//! The contract's two encodings. A reply, and each later chunk, takes that of its request.
//!
//! Interface crates before 0.8 send `0x7f` and then CBOR, in which a struct is an array of its fields.
//! A time there is two bare integers that the array's length counts as one, so no general CBOR
//! library can read or write it.

use espalier_contracts::Operation;
use espalier_contracts::blobstore::*;
use espalier_protocol::{CallError, CallResult};
use espalier_runtime::operations::{Msgpack, bad_argument};
use minicbor::data::Type;
use minicbor::decode::Error;
use minicbor::{Decoder, Encoder};
use serde::Serialize;
use serde::de::DeserializeOwned;

const CBOR_MARK: u8 = 0x7f;
const MSGPACK_MARK: u8 = 0xc1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    Msgpack,
    Cbor,
}

impl Format {
    pub fn of(body: &[u8]) -> Self {
        if matches!(body, [CBOR_MARK, _, ..]) { Self::Cbor } else { Self::Msgpack }
    }

    pub fn argument<A: DeserializeOwned + Cbor, R>(
        self,
        operation: Operation<A, R>,
        body: &[u8],
    ) -> Result<A, CallError> {
        match body {
            [CBOR_MARK, cbor @ ..] if self == Self::Cbor => {
                A::read(&mut Decoder::new(cbor)).map_err(|error| bad_argument(operation.name(), error))
            }
            [MSGPACK_MARK, body @ ..] | body => Msgpack.argument(operation, body),
        }
    }

    pub fn result<A, R: Serialize + Cbor>(self, operation: Operation<A, R>, result: &R) -> CallResult {
        if self == Self::Msgpack {
            return Msgpack.result(operation, result);
        }
        let mut encoder = Encoder::new(vec![CBOR_MARK]);
        result.write(&mut encoder).expect("a vector takes any bytes");
        let bytes = encoder.into_writer();
        Ok(if bytes.len() == 1 { Vec::new() } else { bytes }.into())
    }
}

type Written = Result<(), minicbor::encode::Error<std::convert::Infallible>>;

pub(super) trait Cbor: Sized {
    fn read(decoder: &mut Decoder<'_>) -> Result<Self, Error>;
    fn write(&self, encoder: &mut Encoder<Vec<u8>>) -> Written;
}

macro_rules! plain {
    ($($type:ty: |$decoder:pat_param| $read:expr, |$value:pat_param, $encoder:pat_param| $write:expr;)+) => {$(
        impl Cbor for $type {
            fn read($decoder: &mut Decoder<'_>) -> Result<Self, Error> {
                $read
            }

            fn write(&self, $encoder: &mut Encoder<Vec<u8>>) -> Written {
                let $value = self;
                $write.map(drop)
            }
        }
    )+};
}

plain! {
    (): |_| Ok(()), |(), _| Written::Ok(());
    bool: |d| d.bool(), |value, e| e.bool(*value);
    u32: |d| d.u32(), |value, e| e.u32(*value);
    u64: |d| d.u64(), |value, e| e.u64(*value);
    String: |d| d.str().map(str::to_owned), |value, e| e.str(value);
    Vec<u8>: |d| d.bytes().map(<[u8]>::to_vec), |value, e| e.bytes(value);
    Time: |d| Ok(Time { sec: d.i64()?, nsec: d.u32()? }), |value, e| e.i64(value.sec)?.u32(value.nsec);
}

impl<T: Cbor> Cbor for Option<T> {
    fn read(decoder: &mut Decoder<'_>) -> Result<Self, Error> {
        if decoder.datatype()? == Type::Null {
            decoder.null().map(|()| None)
        } else {
            T::read(decoder).map(Some)
        }
    }

    fn write(&self, encoder: &mut Encoder<Vec<u8>>) -> Written {
        match self {
            Some(value) => value.write(encoder),
            None => encoder.null().map(drop),
        }
    }
}

impl<T: Cbor> Cbor for Vec<T> {
    fn read(decoder: &mut Decoder<'_>) -> Result<Self, Error> {
        (0..definite(decoder.array()?)?).map(|_| T::read(decoder)).collect()
    }

    fn write(&self, encoder: &mut Encoder<Vec<u8>>) -> Written {
        encoder.array(self.len() as u64)?;
        self.iter().try_for_each(|item| item.write(encoder))
    }
}

fn definite(length: Option<u64>) -> Result<u64, Error> {
    length.ok_or_else(|| Error::message("an array or map must give its length"))
}

/// Lists each struct's fields in their order on the wire, with the names that they have in a map.
macro_rules! structs {
    ($($type:ty { $($field:ident $name:literal),+ })+) => {$(
        impl Cbor for $type {
            fn read(decoder: &mut Decoder<'_>) -> Result<Self, Error> {
                let mut value = Self::default();
                let is_map = decoder.datatype()? == Type::Map;
                let mut in_order = [$($name),+].into_iter();
                for _ in 0..definite(if is_map { decoder.map()? } else { decoder.array()? })? {
                    match if is_map { decoder.str()? } else { in_order.next().unwrap_or_default() } {
                        $($name => value.$field = Cbor::read(decoder)?,)+
                        _ => decoder.skip()?,
                    }
                }
                Ok(value)
            }

            fn write(&self, encoder: &mut Encoder<Vec<u8>>) -> Written {
                encoder.array([$($name),+].len() as u64)?;
                $(self.$field.write(encoder)?;)+
                Ok(())
            }
        }
    )+};
}

structs! {
    Container { container_id "containerId", created_at "createdAt" }
    ObjectName { container_id "containerId", object_id "objectId" }
    Object {
        object_id "objectId", container_id "containerId", content_length "contentLength", last_modified "lastModified",
        content_type "contentType", content_encoding "contentEncoding"
    }
    ListObjectsRequest {
        container_id "containerId", start_with "startWith", continuation "continuation", end_with "endWith",
        end_before "endBefore", max_items "maxItems"
    }
    ObjectPage { objects "objects", is_last "isLast", continuation "continuation" }
    RemoveObjectsRequest { container_id "containerId", objects "objects" }
    ItemResult { key "key", success "success", error "error" }
    Chunk { object_id "objectId", container_id "containerId", bytes "bytes", offset "offset", is_last "isLast" }
    PutObjectRequest { chunk "chunk", content_type "contentType", content_encoding "contentEncoding" }
    PutObjectResponse { stream_id "streamId" }
    PutChunkRequest { chunk "chunk", stream_id "streamId", cancel_and_remove "cancelAndRemove" }
    GetObjectRequest { object_id "objectId", container_id "containerId", range_start "rangeStart", range_end "rangeEnd" }
    GetObjectResponse {
        success "success", error "error", initial_chunk "initialChunk", content_length "contentLength",
        content_type "contentType", content_encoding "contentEncoding"
    }
    ChunkResponse { cancel_download "cancelDownload" }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn a_struct_is_also_read_from_a_map() {
        let body = b"\x7f\xa3\x68objectId\x61o\x64more\x82\x01\x02\x6bcontainerId\x61c";
        assert_eq!(Format::of(body).argument(OBJECT_EXISTS, body), Ok(ObjectName::new("c", "o")));
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn either_format_reads_what_it_wrote_and_no_part_of_it(
            object_id in ".{0,8}", content_length: u64, time in any::<Option<(i64, u32)>>(), content_type in any::<Option<String>>(),
            format in prop::sample::select(&[Format::Cbor, Format::Msgpack]), cut: prop::sample::Index,
        ) {
            let last_modified = time.map(|(sec, nsec)| Time { sec, nsec });
            let objects = vec![Object { object_id, content_length, last_modified, content_type, ..Object::default() }; 2];
            let echo = Operation::<Vec<Object>, Vec<Object>>::new("Echo");
            let bytes = format.result(echo, &objects).unwrap();
            prop_assert_eq!(Format::of(&bytes).argument(echo, &bytes), Ok(objects));
            let part = &bytes[..cut.index(bytes.len())];
            prop_assert!(Format::of(part).argument(echo, part).is_err());
        }
    }
}
