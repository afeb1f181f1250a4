//! From a call to the function that serves its operation, and back.

use espalier_contracts::{Operation, decode, encode};
use espalier_protocol::CallErrorKind::{BadRequest, Failed, Unreachable};
use espalier_protocol::text::excerpt;
use espalier_protocol::{Call, CallError, CallResult};
use espalier_store::StoreError;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Serves `$call` with the arm for its operation. `$format` reads the argument and writes the result.
macro_rules! operations {
    ($call:expr, $format:expr; $($operation:expr => |$argument:pat_param| $result:expr),+ $(,)?) => {{
        let (call, format) = (&$call, $format);
        $(if call.operation == $operation.name() {
            let $argument = format.argument($operation, &call.body)?;
            let result = $result;
            return format.result($operation, &result);
        })+
        Err($crate::wire::no_such_operation(call))
    }};
}
pub(crate) use operations;

/// The format of most contracts.
#[derive(Clone, Copy)]
pub(crate) struct Msgpack;

impl Msgpack {
    pub fn argument<A: DeserializeOwned, R>(
        self,
        operation: Operation<A, R>,
        body: &[u8],
    ) -> Result<A, CallError> {
        decode(body).map_err(|error| bad_argument(operation.name(), error))
    }

    pub fn result<A, R: Serialize>(self, _: Operation<A, R>, result: &R) -> CallResult {
        encode(result).map(Into::into).map_err(|error| Failed.because(error.to_string()))
    }
}

pub(crate) fn bad_argument(operation: &str, error: impl ToString) -> CallError {
    BadRequest
        .because(format!("the argument of {operation} is not valid\n{}", excerpt(&error.to_string(), 200)))
}

pub(crate) fn no_such_operation(call: &Call) -> CallError {
    BadRequest.because(format!(
        "{} has no operation {:?}",
        call.target.contract_id,
        excerpt(&call.operation, 100)
    ))
}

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
