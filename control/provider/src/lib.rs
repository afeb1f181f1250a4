//! For writing a native provider: a program that a host starts, and that serves one contract.
//!
//! ```no_run
//! use espalier_provider::{Bytes, Host, Provider};
//!
//! struct Echo;
//!
//! impl Provider for Echo {
//!     async fn call(&self, _actor: &str, operation: &str, body: Bytes) -> Result<Bytes, String> {
//!         if operation == "Echo.Say" { Ok(body) } else { Err(format!("there is no operation {operation}")) }
//!     }
//! }
//!
//! # async fn run() -> Result<(), espalier_provider::Error> {
//! Host::connect().await?.serve(Echo).await
//! # }
//! ```

mod host;
mod serve;

pub use bytes::Bytes;
pub use espalier_protocol::{CallError, Link};
pub use host::{Error, Host};

/// What a provider does. Calls run concurrently, and links come and go one at a time.
pub trait Provider: Send + Sync + 'static {
    /// Serves a call from a linked actor. An operation that it does not know must be an error.
    fn call(
        &self,
        actor: &str,
        operation: &str,
        body: Bytes,
    ) -> impl Future<Output = Result<Bytes, String>> + Send;

    /// Starts serving an actor. An error refuses the link, and the host offers it again later.
    fn put_link(&self, _link: &Link) -> impl Future<Output = Result<(), String>> + Send {
        async { Ok(()) }
    }

    /// Stops serving an actor. New values for a link arrive as this, and then [`Self::put_link`].
    fn delete_link(&self, _actor: &str) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// An error says why it cannot do its work at present.
    fn health(&self) -> impl Future<Output = Result<(), String>> + Send {
        async { Ok(()) }
    }
}
