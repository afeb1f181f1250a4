//! Reading a manifest on a host.

use espalier_manifest::{Builtin, Manifest, Set, Surroundings};
use espalier_registry::Source;

use crate::supervisor::Loader;

/// How many of a manifest's problems one reply tells.
const MAX_PROBLEMS: usize = 10;

/// What the reader of a manifest needs to know of a built-in provider.
pub fn builtin_facts(builtin: &espalier_providers::Builtin) -> Builtin {
    Builtin { key: builtin.key, contract: builtin.contract, values: builtin.values }
}

impl Surroundings for Loader {
    fn image(&self, given: &str) -> Result<String, String> {
        if self.builtin(given).is_none() {
            given.parse::<Source>().map_err(|error| match given.starts_with("file://") {
                true => "only `wash app` of this version can send a file along; use that, or push the file"
                    .to_owned(),
                false => error.to_string(),
            })?;
        }
        Ok(given.to_owned())
    }

    fn builtin(&self, reference: &str) -> Option<Builtin> {
        Loader::builtin(self, reference).map(builtin_facts)
    }
}

/// The one application in `text`, the sets beside it, and its warnings in words.
pub(super) fn read(text: &str, loader: &Loader) -> Result<(Manifest, Vec<Set>, String), String> {
    let mut reading = espalier_manifest::read(text, loader);
    let is_sound = reading.is_sound();
    let problems = reading.problems.iter().filter(|problem| is_sound || problem.is_error).take(MAX_PROBLEMS);
    let problems = problems.map(|problem| problem.describe("manifest")).collect::<Vec<_>>().join("\n");
    match reading.manifests.pop() {
        _ if !is_sound => Err(problems),
        Some(manifest) if reading.manifests.is_empty() => Ok((manifest, reading.sets, problems)),
        _ => Err("a request holds one application; send each by itself, as `wash app put` does".to_owned()),
    }
}
