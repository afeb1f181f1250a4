//! Keys, tokens, signed WebAssembly modules and provider archives, in the formats of classic wasmCloud.
//!
//! ```
//! use espalier_claims::{ActorClaims, Claims, KeyKind, module, unix_now};
//!
//! let (account, actor) = (KeyKind::Account.generate()?, KeyKind::Module.generate()?);
//! let details = ActorClaims { name: Some("echo".into()), ..ActorClaims::default() };
//! let claims = Claims::new(&account, actor.public_key(), details);
//! let signed = module::sign(b"\0asm\x01\0\0\0", claims, &account)?;
//!
//! let verified = module::verify(&signed)?.expect("it was just signed");
//! verified.check_time(unix_now())?;
//! assert_eq!(verified.issuer, account.public_key());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod archive;
mod cluster;
mod compat;
mod details;
mod key_dir;
mod keys;
pub mod module;
#[cfg(feature = "ciphers")]
mod sealing;
#[cfg(feature = "ciphers")]
pub mod session;
mod token;

pub use cluster::{CallContext, Cluster, Proof, ProofError, StreamOffer};
pub use details::{ActorClaims, AuthorityClaims, ProviderClaims, normalise_alias};
pub use key_dir::KeyDir;
pub use keys::{KeyError, KeyKind};
pub use nkeys::KeyPair;
#[cfg(feature = "ciphers")]
pub use sealing::Sealer;
pub use token::{Claims, TokenError, human_time, unix_now};
