//! Manifests, however they were saved. Each gives an application that can be stored and read again, or says why not.

#![no_main]

use espalier_manifest::{Builtin, ReadContext, read, text_of};
use espalier_protocol::text;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| check(bytes));

fn check(bytes: &[u8]) {
    let Ok(text) = text::decode(bytes) else { return };
    let reading = read(&text, &Host);
    assert!(!reading.manifests.is_empty() || !reading.is_sound());
    if reading.is_sound() {
        let sets = reading.sets.iter().map(|set| set.document(|_, values| values.clone()));
        let documents: Vec<_> =
            reading.manifests.iter().map(|manifest| manifest.document.clone()).chain(sets).collect();
        let stored = read(&text_of(&documents), &Host);
        assert!(stored.is_sound(), "{:?}", stored.problems);
    }
}

struct Host;

impl ReadContext for Host {
    fn builtin(&self, reference: &str) -> Option<Builtin> {
        let key = "VAG3QITQQ2ODAOWB5TTQSDJ53XK3SHBEIFNK4AYJ5RKAX2UNSCAPHA5M";
        reference.starts_with("builtin://").then_some(Builtin {
            key,
            contract: "wasmcloud:httpserver",
            values: &["PORT"],
        })
    }
}
