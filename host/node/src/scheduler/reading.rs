//! Reading a manifest on a host.

use std::sync::Arc;

use espalier_manifest::{Manifest, ReadContext, Set};
use espalier_protocol::capability::ProviderInfo;
use espalier_protocol::limits::Limits;
use espalier_registry::Source;

use crate::supervisor::Loader;

/// How many of a manifest's problems one reply tells.
const MAX_PROBLEMS: usize = 10;

impl ReadContext for Loader {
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

    fn providers(&self) -> Vec<ProviderInfo> {
        self.capabilities.providers().copied().collect()
    }

    fn provider(&self, reference: &str) -> Option<ProviderInfo> {
        Loader::builtin(self, reference).map(|builtin| builtin.info)
    }

    fn limits(&self) -> Arc<Limits> {
        self.environment.limits().clone()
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
