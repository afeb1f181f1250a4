//! The project file of wash 2: `.wash/config.yaml`, or the same in JSON or TOML.

use std::path::Path;

use anyhow::{Result, bail};

use super::section::Section;
use super::{dev, resolve};
use crate::project::{Project, Recipe};

pub fn read(mut root: Section, directory: &Path) -> Result<Project> {
    let mut project = Project::plain(directory);

    let mut build = root.table("build")?;
    project.variables = build.values("env")?;
    project.recipe = match (build.text("command")?, build.text("component_path")?) {
        (Some(line), Some(artifact)) => Recipe::Command { line, artifact: resolve(directory, &artifact) },
        (None, None) if directory.join("Cargo.toml").exists() => Recipe::default(),
        _ => bail!("it needs both build.command and build.component_path, the file that the command makes"),
    };
    build.finish();

    let mut wit = root.table("wit")?;
    project.sources = wit.values("sources")?;
    project.skips_fetch = wit.flag("skip_fetch")?;
    project.wit = wit.text("wit_dir")?.map_or(project.wit, |path| resolve(directory, &path));
    wit.finish();

    project.dev = dev::read(root.table("dev")?, directory)?;
    let mut workload = root.table("workload")?;
    let mut environment = workload.table("environment")?;
    project.dev.variables.extend(environment.values("config")?);
    project.dev.config.extend(workload.values("config")?);
    environment.finish();
    workload.finish();

    // These say which wash wrote the file, and how its template was set up.
    root.take("version");
    root.take("new");
    root.finish();
    Ok(project)
}
