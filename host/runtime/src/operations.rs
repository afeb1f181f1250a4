//! From a call to the code that serves its operation, and back.

use espalier_contracts::{Operation, decode, encode};
use espalier_protocol::CallErrorKind::{BadRequest, Failed};
use espalier_protocol::text::excerpt;
use espalier_protocol::{Call, CallError, CallResult};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::HostCall;

/// Serves `$call`, a `Call` or a `HostCall`, with the arm for its operation. `$format` reads the argument and
/// writes the result.
#[macro_export]
macro_rules! operations {
    ($call:expr, $format:expr; $($operation:expr => |$argument:pat_param| $result:expr),+ $(,)?) => {{
        use $crate::operations::Request as _;
        let call = &$call;
        let format = $format;
        $(if call.operation == $operation.name() {
            let $argument = format.argument($operation, &call.body)?;
            let result = $result;
            return format.result($operation, &result);
        })+
        Err($crate::operations::no_such_operation(call.contract(), &call.operation))
    }};
}

/// What [`operations!`] can serve.
pub trait Request {
    /// The contract that its operation should belong to.
    fn contract(&self) -> &str;
}

impl Request for Call {
    fn contract(&self) -> &str {
        &self.target.contract_id
    }
}

impl Request for HostCall {
    fn contract(&self) -> &str {
        &self.namespace
    }
}

/// The format of most contracts.
#[derive(Clone, Copy)]
pub struct Msgpack;

impl Msgpack {
    /// Reads the argument of `operation`.
    pub fn argument<A: DeserializeOwned, R>(
        self,
        operation: Operation<A, R>,
        body: &[u8],
    ) -> Result<A, CallError> {
        decode(body).map_err(|error| bad_argument(operation.name(), error))
    }

    /// Writes its result.
    pub fn result<A, R: Serialize>(self, _: Operation<A, R>, result: &R) -> CallResult {
        encode(result).map(Into::into).map_err(|error| Failed.because(error.to_string()))
    }
}

/// The error for an argument that cannot be read.
pub fn bad_argument(operation: &str, error: impl ToString) -> CallError {
    BadRequest
        .because(format!("the argument of {operation} is not valid\n{}", excerpt(&error.to_string(), 200)))
}

/// The error for an operation that `contract` lacks.
pub fn no_such_operation(contract: &str, operation: &str) -> CallError {
    BadRequest.because(format!("{contract} has no operation {:?}", excerpt(operation, 100)))
}
