//! The signed files that a build writes.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::{Project, Recipe};
use crate::home;

impl Project {
    /// Where the signed guest goes if the compiler or the command made `compiled`. The first is our own name for it.
    ///
    /// wash 1.x names it after the compiled file, in which Cargo has turned each `-` into `_`, and the manifests of
    /// its projects name that file. Writing only our own would leave them to deploy an old one.
    pub(super) fn signed_files(&self, compiled: Option<&Path>) -> Vec<PathBuf> {
        if let Some(destination) = &self.destination {
            return vec![destination.clone()];
        }
        let own = self.output.join(format!("{}_s.wasm", self.identity.name));
        let after_compiled = compiled.and_then(|compiled| {
            let name = format!("{}_s.wasm", compiled.file_stem()?.to_str()?);
            match self.recipe {
                Recipe::Rust { .. } => Some(self.output.join(name)),
                _ => self.signs_beside_artifact.then(|| compiled.with_file_name(name)),
            }
        });
        let other = after_compiled.filter(|other| *other != own);
        [own].into_iter().chain(other).collect()
    }
}

pub(super) fn write_signed(files: &[PathBuf], signed: &[u8]) -> Result<()> {
    files.iter().try_for_each(|file| {
        if let Some(directory) = file.parent() {
            std::fs::create_dir_all(directory)
                .with_context(|| format!("cannot make {}", directory.display()))?;
        }
        home::write(file, signed, 0o666)
    })
}
