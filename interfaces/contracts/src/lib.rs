//! The operations and payloads of the standard capability contracts, for guests and hosts alike.
//!
//! ```
//! use espalier_contracts::httpserver::HttpResponse;
//! use espalier_contracts::{decode, encode};
//!
//! let response = HttpResponse::text(200, "hello");
//! assert_eq!(decode::<HttpResponse>(&encode(&response)?)?, response);
//! # Ok::<(), espalier_contracts::PayloadError>(())
//! ```

pub mod blobstore;
pub mod eventsourcing;
pub mod httpclient;
pub mod httpserver;
pub mod keyvalue;
pub mod logging;
pub mod messaging;
pub mod numbergen;
mod operation;
mod payload;

pub use operation::Operation;
pub use payload::{PayloadError, decode, encode};
