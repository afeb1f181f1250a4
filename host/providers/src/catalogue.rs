//! The list of built-in providers.

use std::sync::Arc;

use crate::{Environment, Provider, blobstore, eventsourcing, httpclient, httpserver, keyvalue, messaging};

/// Every built-in provider.
pub const BUILTINS: &[Builtin] = &[
    httpserver::BUILTIN,
    httpclient::BUILTIN,
    keyvalue::JETSTREAM,
    keyvalue::REDIS,
    messaging::BUILTIN,
    blobstore::JETSTREAM,
    blobstore::FILES,
    eventsourcing::BUILTIN,
];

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
    /// The repositories whose images it stands in for, at any tag.
    pub images: &'static [&'static str],
    /// The link values that it reads.
    pub values: &'static [&'static str],
    pub(crate) start: fn(Environment) -> Arc<dyn Provider>,
}

impl Builtin {
    /// The provider that `reference` starts.
    pub fn find(reference: &str) -> Option<&'static Self> {
        BUILTINS.iter().find(|builtin| builtin.reference == reference)
    }

    /// The provider that does the work of the image `reference`.
    pub fn standing_in_for(reference: &str) -> Option<&'static Self> {
        let reference = reference.to_ascii_lowercase();
        let name = ["oci://", "http://", "https://"]
            .iter()
            .find_map(|scheme| reference.strip_prefix(scheme))
            .unwrap_or(&reference);
        let is_image = |image: &&str| {
            name.strip_prefix(image).is_some_and(|rest| rest.is_empty() || rest.starts_with([':', '@']))
        };
        BUILTINS.iter().find(|builtin| builtin.images.iter().any(is_image))
    }

    /// A new copy of the provider, with no links. It fails if the configuration cannot be read.
    pub fn start(&self, environment: Environment) -> Result<Arc<dyn Provider>, String> {
        environment.settings().map_err(|why| format!("its configuration is not valid: {why}"))?;
        Ok((self.start)(environment))
    }
}

#[test]
fn only_the_listed_repositories_have_stand_ins() {
    let stand_in = |reference| Builtin::standing_in_for(reference).map(|builtin| builtin.name);
    assert_eq!(stand_in("wasmcloud.azurecr.io/httpserver:0.19.1"), Some("httpserver"));
    assert_eq!(stand_in("oci://GHCR.io/wasmcloud/keyvalue-redis@sha256:00"), Some("redis"));
    assert_eq!(stand_in("ghcr.io/wasmcloud/keyvalue-nats"), Some("keyvalue"));
    assert_eq!(stand_in("wasmcloud.azurecr.io/httpserver2:1"), None);
    assert_eq!(stand_in("registry.test/wasmcloud.azurecr.io/httpserver:1"), None);
}
