//! Finding and reading a project's file, which is `wasmcloud.toml` or a `config` file in `.wash`.

mod dev;
mod section;
mod syntax;
mod wash_config;
mod wasmcloud_toml;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use self::section::Section;
use super::{Identity, Project};
use crate::args;

/// The first of these that exists is read.
const FILES: [&str; 5] =
    ["wasmcloud.toml", ".wash/config.yaml", ".wash/config.yml", ".wash/config.json", ".wash/config.toml"];

impl Project {
    /// The project in `given`, which is its directory or its file.
    pub fn read(given: &Path) -> Result<Self> {
        let given = given.canonicalize().with_context(|| format!("cannot read {}", given.display()))?;
        let mut candidates = [given.clone()].into_iter().chain(FILES.map(|file| given.join(file)));
        let Some(file) = candidates.find(|file| file.is_file()) else {
            bail!(
                "{} has neither {} nor {}; `wash new` makes a project",
                given.display(),
                FILES[0],
                FILES[1]
            );
        };
        let text = args::text_file(&file)?;
        let project = parse(&file, &text).with_context(|| format!("cannot read {}", file.display()))?;
        let name = &project.identity.name;
        ensure!(
            !name.is_empty() && !name.contains(['/', '\0']),
            "{name:?} cannot name a file; give {} another name",
            file.display()
        );
        Ok(Self { file, ..project })
    }

    fn plain(directory: &Path) -> Self {
        let identity = Identity::named(&directory.file_name().unwrap_or_default().to_string_lossy());
        Self {
            directory: directory.into(),
            output: directory.join("build"),
            wit: directory.join("wit"),
            identity,
            ..Self::default()
        }
    }
}

fn parse(file: &Path, text: &str) -> Result<Project> {
    let is_toml = file.extension().is_some_and(|extension| extension == "toml");
    let root = Section::root(if is_toml { syntax::toml(text)? } else { syntax::yaml(text)? })?;
    let directory = file.parent().unwrap_or(file);
    if is_toml && !file.ends_with(".wash/config.toml") {
        return wasmcloud_toml::read(root, directory);
    }
    wash_config::read(root, directory.parent().filter(|_| directory.ends_with(".wash")).unwrap_or(directory))
}

/// The path that a setting names, which starts from `directory` or, after `~`, from the user's home.
fn resolve(directory: &Path, given: &str) -> PathBuf {
    let at_home =
        Path::new(given).strip_prefix("~").ok().and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    at_home.unwrap_or_else(|| directory.join(given))
}
