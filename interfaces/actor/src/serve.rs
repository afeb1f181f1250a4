//! Turns a list of functions into an actor.

use espalier_contracts::{Operation, decode, encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

/// What classic hosts ask every actor, and the reply `{"healthy": true}`.
const HEALTH: (&str, &[u8]) = ("Actor.HealthRequest", b"\x81\xa7healthy\xc3");

/// Makes this crate an actor that serves each [`Operation`] with the function beside it.
///
/// It also defines `pub fn dispatch(operation: &str, payload: &[u8]) -> Result<Vec<u8>>`, which
/// native tests can call.
///
/// ```
/// use espalier_actor::{Operation, Result};
///
/// const DOUBLE: Operation<u8, u16> = Operation::new("Math.Double");
///
/// espalier_actor::actor! { DOUBLE => double }
///
/// fn double(number: u8) -> Result<u16> {
///     Ok(2 * u16::from(number))
/// }
///
/// assert_eq!(dispatch("Math.Double", &[21]), Ok(vec![42]));
/// ```
#[macro_export]
macro_rules! actor {
    ($($operation:expr => $handler:expr),+ $(,)?) => {
        /// Serves one call to this actor.
        pub fn dispatch(operation: &str, payload: &[u8]) -> $crate::Result<::std::vec::Vec<u8>> {
            $(if operation == $operation.name() {
                return $crate::__macro_support::handle($operation, $handler, payload);
            })+
            $crate::__macro_support::unhandled(operation, &[$($operation.name()),+])
        }

        #[cfg(target_family = "wasm")]
        const _: () = {
            #[unsafe(no_mangle)]
            extern "C" fn __guest_call(operation_length: usize, body_length: usize) -> i32 {
                // SAFETY: only the host can name this function, so the lengths are the host's.
                unsafe { $crate::__macro_support::guest_call(operation_length, body_length, dispatch) }
            }

            #[unsafe(no_mangle)]
            extern "C" fn __wasmbus_rpc_version() -> u32 {
                1
            }
        };
    };
}

/// Decodes the argument, runs `handler` and encodes its result.
pub fn handle<A: DeserializeOwned, R: Serialize>(
    operation: Operation<A, R>,
    handler: impl FnOnce(A) -> Result<R>,
    payload: &[u8],
) -> Result<Vec<u8>> {
    let argument = decode(payload)
        .map_err(|error| Error::new(format!("the argument of {} is not valid: {error}", operation.name())))?;
    Ok(encode(&handler(argument)?)?)
}

/// Answers an operation that the actor has no function for.
pub fn unhandled(operation: &str, served: &[&str]) -> Result<Vec<u8>> {
    if operation == HEALTH.0 {
        return Ok(HEALTH.1.to_vec());
    }
    Err(Error::new(format!("this actor has no operation {operation:?}; it serves {}", served.join(", "))))
}
