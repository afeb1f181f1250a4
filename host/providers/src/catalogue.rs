//! The list of built-in providers.

use std::sync::Arc;

use crate::{Provider, httpserver};

/// Every built-in provider.
pub const BUILTINS: &[Builtin] = &[httpserver::BUILTIN];

/// A provider that is compiled into the host.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Builtin {
    /// What starts it, such as `builtin://httpserver`.
    pub reference: &'static str,
    /// Its name for people.
    pub name: &'static str,
    /// The public key that links name.
    pub key: &'static str,
    /// The contract that it serves.
    pub contract: &'static str,
    pub(crate) start: fn() -> Arc<dyn Provider>,
}

impl Builtin {
    /// The provider that `reference` starts.
    pub fn find(reference: &str) -> Option<&'static Self> {
        BUILTINS.iter().find(|builtin| builtin.reference == reference)
    }

    /// A new copy of the provider, with no links.
    pub fn start(&self) -> Arc<dyn Provider> {
        (self.start)()
    }
}
