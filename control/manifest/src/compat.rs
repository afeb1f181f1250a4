//! The public items of earlier releases, which keep working.

#![expect(deprecated)]

use std::collections::BTreeMap;

use espalier_protocol::capability::{Contract, LinkValue, ProviderInfo, SCHEME};
use parking_lot::Mutex;

use crate::ReadContext;

/// What a reader knows of a provider that is part of every host.
#[deprecated = "use `espalier_protocol::capability::ProviderInfo`"]
#[derive(Debug, Clone, Copy)]
pub struct Builtin {
    /// The key that links name.
    pub key: &'static str,
    /// The contract that it serves.
    pub contract: &'static str,
    /// The link values that it reads.
    pub values: &'static [&'static str],
}

const fn info(
    reference: &'static str,
    id: &'static str,
    interfaces: &'static [&'static str],
) -> ProviderInfo {
    ProviderInfo::new(reference, "", Contract { id, interfaces }, "")
}

const KEYS: &[&str] = &["wasi:keyvalue/store", "wasi:keyvalue/atomics", "wasi:keyvalue/batch"];
const BLOBS: &[&str] = &["wasi:blobstore/blobstore", "wasi:blobstore/container"];
const MESSAGES: &[&str] = &["wasmcloud:messaging/consumer", "wasmcloud:messaging/handler"];
const BUCKET: &[LinkValue] = &[LinkValue::new("BUCKET", "")];

/// What the reader assumed before its [`ReadContext`] could tell it.
pub(crate) const PROVIDERS: &[ProviderInfo] = &[
    info("builtin://httpserver", "wasmcloud:httpserver", &["wasi:http/incoming-handler"])
        .with_values(&[LinkValue::new("DEFAULTS", ""), LinkValue::new("DEFAULT_ADDRESS", "")]),
    info("builtin://httpclient", "wasmcloud:httpclient", &["wasi:http/outgoing-handler"]),
    info("builtin://keyvalue", "wasmcloud:keyvalue", KEYS).with_backend("nats").with_values(BUCKET),
    info("builtin://redis", "wasmcloud:keyvalue", KEYS).with_backend("redis"),
    info("builtin://blobstore", "wasmcloud:blobstore", BLOBS).with_backend("nats").with_values(BUCKET),
    info("builtin://blobstore-fs", "wasmcloud:blobstore", BLOBS).with_backend("filesystem"),
    info("builtin://messaging", "wasmcloud:messaging", MESSAGES).with_backend("nats"),
];

pub(crate) fn provider(surroundings: &(impl ReadContext + ?Sized), reference: &str) -> Option<ProviderInfo> {
    /// Each list of names is converted once, so what is leaked is bounded by the program's constants.
    static VALUES: Mutex<BTreeMap<&[&str], &[LinkValue]>> = Mutex::new(BTreeMap::new());
    let Builtin { key, contract, values } = surroundings.builtin(reference)?;
    let convert = || &*Vec::from_iter(values.iter().map(|name| LinkValue::new(name, ""))).leak();
    let mut provider =
        info(SCHEME, contract, &[]).with_values(VALUES.lock().entry(values).or_insert_with(convert));
    provider.reference = "the built-in provider";
    provider.key = key;
    Some(provider)
}

/// The former name of [`crate::LinkSpec`].
#[deprecated = "renamed to `LinkSpec`"]
pub type Joint = crate::LinkSpec;

/// The former name of [`crate::ParsedFile`].
#[deprecated = "renamed to `ParsedFile`"]
pub type Reading = crate::ParsedFile;

/// The former name of [`ReadContext`].
#[deprecated = "renamed to `ReadContext`"]
pub use crate::ReadContext as Surroundings;
