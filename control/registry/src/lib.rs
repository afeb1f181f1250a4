//! Artifacts in OCI registries and files, and the digest-keyed cache in front of the registries.
//!
//! ```
//! use espalier_registry::Source;
//!
//! let Source::Image(image) = "oci://localhost:5000/echo:0.1".parse()? else { unreachable!() };
//! assert_eq!(image.registry(), "localhost:5000");
//! # Ok::<(), espalier_registry::Error>(())
//! ```

mod cache;
mod compat;
mod credentials;
mod error;
mod file;
mod helper;
mod manifest;
mod pull;
mod push;
mod registries;
mod session;
mod source;
mod token;

pub use error::Error;
pub use file::read_file;
pub use pull::Artifact;
pub use push::Layout;
pub use registries::{Options, Progress, Registries};
pub use source::{Image, Source};

/// The OCI digest of `bytes`.
pub fn digest(bytes: &[u8]) -> String {
    use sha2::Digest;
    format!("sha256:{}", data_encoding::HEXLOWER.encode(&sha2::Sha256::digest(bytes)))
}

/// Runs file or hashing work where it cannot hold up calls.
async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop this future too.
        Err(_) => std::future::pending().await,
    }
}
