//! Manifests, however they were saved. Each gives an application that can be stored and read again, or says why not.

#![no_main]

use espalier_manifest::{ReadContext, read, text_of};
use espalier_protocol::capability::{LinkValue, ProviderInfo};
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
    fn provider(&self, reference: &str) -> Option<ProviderInfo> {
        const VALUES: &[LinkValue] = &[LinkValue::new("PORT", "")];
        let provider = self.providers().into_iter().find(|provider| provider.reference == reference)?;
        Some(provider.with_values(VALUES))
    }
}
