//! The public items of earlier releases, which keep working.

#![expect(deprecated)]

/// What the reader of a manifest needs to know of a built-in provider.
#[deprecated = "a manifest's reader takes the provider's `ProviderInfo` as it is"]
pub fn builtin_facts(builtin: &espalier_providers::Builtin) -> espalier_manifest::Builtin {
    espalier_manifest::Builtin { key: builtin.key, contract: builtin.contract, values: builtin.values }
}
