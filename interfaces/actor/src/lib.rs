//! Write an Espalier actor as plain functions.
//!
//! List the operations that the actor serves in [`actor!`], and build the crate as a `cdylib` for
//! `wasm32-unknown-unknown`. Each capability has a module with a typed client. Built natively, those
//! clients talk to the in-memory host in [`testing`].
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
pub mod blobstore;
mod call;
mod error;
pub mod eventsourcing;
pub mod httpclient;
pub mod keyvalue;
pub mod log;
pub mod messaging;
pub mod random;
mod serve;
#[cfg(not(target_family = "wasm"))]
pub mod testing;

pub use call::{Actor, Provider};
pub use error::{Error, Result};
pub use espalier_contracts::{Operation, decode, encode, httpserver};

/// What [`actor!`] expands to. It is not for direct use.
#[doc(hidden)]
pub mod __macro_support {
    #[cfg(target_family = "wasm")]
    pub use crate::abi::guest_call;
    pub use crate::serve::{handle, unhandled};
}
