//! The public items of earlier releases, which keep working.

#![expect(deprecated)]

use std::sync::Arc;

use espalier_protocol::capability::LinkValue;

use crate::capabilities::{blobstore, eventsourcing, httpclient, httpserver, keyvalue, messaging};
use crate::{BuiltinProvider, Environment, Provider};

/// A provider that is compiled into the host.
#[deprecated = "use `BuiltinProvider`, from `Capabilities`"]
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
    /// The repositories whose images it stands in for, at any tag.
    pub images: &'static [&'static str],
    /// The link values that it reads.
    pub values: &'static [&'static str],
    provider: BuiltinProvider,
}

const fn names<const N: usize>(values: &[LinkValue]) -> [&'static str; N] {
    let mut names = [""; N];
    let mut index = 0;
    while index < N {
        names[index] = values[index].name;
        index += 1;
    }
    names
}

macro_rules! builtins {
    ($($capability:ident[$index:literal]),+) => {
        &[$({
            const PROVIDER: BuiltinProvider = $capability::CAPABILITY.providers[$index];
            const NAMES: [&str; PROVIDER.info.values.len()] = names(PROVIDER.info.values);
            let info = PROVIDER.info;
            Builtin {
                reference: info.reference,
                name: info.name,
                key: info.key,
                contract: info.contract.id,
                images: info.images,
                values: &NAMES,
                provider: PROVIDER,
            }
        }),+]
    };
}

/// Every built-in provider.
#[deprecated = "use `Capabilities::builtin().providers()`"]
pub const BUILTINS: &[Builtin] = builtins![
    httpserver[0],
    httpclient[0],
    keyvalue[0],
    keyvalue[1],
    messaging[0],
    blobstore[0],
    blobstore[1],
    eventsourcing[0]
];

impl Builtin {
    /// The provider that `reference` starts.
    pub fn find(reference: &str) -> Option<&'static Self> {
        BUILTINS.iter().find(|builtin| builtin.reference == reference)
    }

    /// The provider that does the work of the image `reference`.
    pub fn standing_in_for(reference: &str) -> Option<&'static Self> {
        BUILTINS.iter().find(|builtin| builtin.provider.info.stands_in_for(reference))
    }

    /// A new copy of the provider, with no links. It fails if the configuration cannot be read.
    pub fn start(&self, environment: Environment) -> Result<Arc<dyn Provider>, String> {
        self.provider.start(environment)
    }
}

/// The former name of [`crate::CallOptions`].
#[deprecated = "renamed to `CallOptions`"]
pub type Terms = crate::CallOptions;

/// The former name of [`crate::eventsourcing::DeadLetter`].
#[deprecated = "renamed to `DeadLetter`"]
pub type Letter = crate::eventsourcing::DeadLetter;

// A host's `Config` had these before it held descriptors, which are constants.
impl std::panic::RefUnwindSafe for crate::Capability {}
impl std::panic::UnwindSafe for crate::Capability {}
