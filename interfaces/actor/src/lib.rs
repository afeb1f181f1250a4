//! Write an Espalier actor as plain functions.
//!
//! List the operations that the actor serves in [`actor!`], and build the crate as a `cdylib` for
//! `wasm32-unknown-unknown`.
//!
//! ```
//! use espalier_actor::httpserver::{HANDLE_REQUEST, HttpRequest, HttpResponse};
//! use espalier_actor::{Actor, Operation, Result};
//!
//! const GREET: Operation<String, String> = Operation::new("Greeter.Greet");
//!
//! espalier_actor::actor! { HANDLE_REQUEST => serve }
//!
//! fn serve(request: HttpRequest) -> Result<HttpResponse> {
//!     let greeting = Actor::new("greeter").call(GREET, &request.query_string)?;
//!     Ok(HttpResponse::text(200, greeting))
//! }
//! # assert!(dispatch("No.Such", b"").is_err());
//! ```

mod abi;
mod call;
mod error;
pub mod log;
pub mod random;
mod serve;

pub use call::Actor;
pub use error::{Error, Result};
pub use espalier_contracts::{Operation, httpserver};

/// What [`actor!`] expands to. It is not for direct use.
#[doc(hidden)]
pub mod __macro_support {
    #[cfg(target_family = "wasm")]
    pub use crate::abi::guest_call;
    pub use crate::serve::{handle, unhandled};
}
