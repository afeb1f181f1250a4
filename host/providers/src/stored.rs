//! The records that providers keep in JetStream.

use espalier_contracts::{decode, encode};
use espalier_protocol::CallError;
use espalier_protocol::CallErrorKind::Unreachable;
use espalier_store::StoreError;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) fn unreachable(error: StoreError) -> CallError {
    Unreachable.because(error.to_string())
}

/// The version of every record that providers store.
const FORMAT: u8 = 1;

/// A record as it is stored: its format's number, and then msgpack.
pub(crate) fn to_stored(record: &impl Serialize) -> bytes::Bytes {
    [&[FORMAT][..], &encode(record).expect("records hold only strings and numbers")].concat().into()
}

pub(crate) fn from_stored<T: DeserializeOwned>(stored: &[u8]) -> Result<T, CallError> {
    let record = stored.strip_prefix(&[FORMAT]).and_then(|record| decode(record).ok());
    record.ok_or_else(|| {
        Unreachable.because("a stored record is not one that this version can read; upgrade this host")
    })
}
