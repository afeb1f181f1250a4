//! The `config` and `secrets` lists of wadm 1.x.

use std::collections::BTreeMap;

use espalier_protocol::StringMap;
use espalier_protocol::capability::ProviderInfo;
use espalier_protocol::values::{Kind, Reference, SetName, Source};

use crate::field::Field;
use crate::sets;

/// The values that a manifest defines by name. They belong to its version, and not to the lattice.
#[derive(Default)]
pub(super) struct Configs(BTreeMap<String, StringMap>);

impl Configs {
    pub fn defined_in(spec: &Field<'_>) -> Self {
        let mut configs = Self::default();
        configs.gather(spec);
        configs
    }

    fn gather(&mut self, field: &Field<'_>) {
        if field.is_list() {
            return field.items().iter().for_each(|item| self.gather(item));
        }
        for (key, below) in field.is_map().then(|| field.entries()).into_iter().flatten() {
            if !matches!(key, "config" | "source_config" | "target_config") {
                self.gather(&below);
            } else if below.is_list() {
                for item in below.items().iter().filter(|item| item.get("properties").is_some()) {
                    self.0
                        .entry(item.string("name").unwrap_or_default())
                        .or_insert(item.strings("properties"));
                }
            }
        }
    }

    /// The list under `key`. If a built-in provider gets these values, those that it ignores are named.
    pub fn read(&self, owner: &Field<'_>, key: &str, builtin: Option<ProviderInfo>) -> Vec<Source> {
        let source = |item: &Field<'_>| {
            let name = item.expect(&["name", "properties"], &[]).need("name", "settings")?;
            let values = match (item.get("properties"), self.0.get(name.text()?)) {
                (Some(_), _) => item.strings("properties"),
                (None, Some(defined)) => defined.clone(),
                (None, None) => {
                    return Some(Source::Named(name.uses(Reference {
                        set: sets::set_name(&name, Kind::Config)?,
                        ..Reference::default()
                    })));
                }
            };
            item.check_values(&values, builtin);
            sets::literal(item, values)
        };
        owner.list(key).iter().filter_map(source).collect()
    }
}

/// Each takes from the secret that `key` names the value that `field` names, or else its own name.
pub(super) fn secrets(owner: &Field<'_>) -> Vec<Source> {
    let source = |item: &Field<'_>| {
        let name = item.expect(&["name", "properties"], &[]).need("name", "password")?.text()?.to_owned();
        let properties = item.need("properties", "{key: database}")?;
        let unhonoured =
            [("policy", "secrets are the lattice's own"), ("version", "a secret has only its latest values")];
        let set = secret_name(&properties.expect(&["key", "field"], &unhonoured).need("key", "database")?)?;
        let pick = Some((properties.string("field").unwrap_or(name.clone()), name));
        Some(Source::Named(properties.uses(Reference { set, pick, ..Reference::default() })))
    };
    owner.list("secrets").iter().filter_map(source).collect()
}

/// In a store such as Vault, a `key` is a path. The name of a secret has dots in place of its slashes.
fn secret_name(key: &Field<'_>) -> Option<SetName> {
    let given = key.text()?;
    let set = SetName::new(Kind::Secret, &given.trim_matches('/').replace('/', "."));
    key.check(set.check())?;
    if set.name != given {
        key.warn(format!(
            "a name has no '/' here, so this is {set}; `wash secrets put {}` stores it",
            set.name
        ));
    }
    Some(set)
}
