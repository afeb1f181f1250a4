//! `wasmcloud.toml`, the project file of wash up to 1.x.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use espalier_protocol::StringMap;

use super::section::Section;
use super::{dev, resolve};
use crate::project::{Identity, Project, Recipe, Target};

pub fn read(mut root: Section, directory: &Path) -> Result<Project> {
    let directory = &path(&mut root, "path", directory)?.unwrap_or_else(|| directory.to_owned());
    let mut project = Project::plain(directory);
    project.wit = path(&mut root, "wit", directory)?.unwrap_or(project.wit);
    project.output = path(&mut root, "build", directory)?.unwrap_or(project.output);

    let mut component = root.table(if root.has("component") { "component" } else { "actor" })?;
    project.identity = Identity {
        name: root.text("name")?.unwrap_or(project.identity.name),
        version: root.text("version")?,
        revision: root.parsed("revision", "a whole number", |text| text.parse().ok())?,
        claims: component.has("claims").then(|| component.texts("claims")).transpose()?,
        alias: component.text("call_alias")?,
        tags: component.texts("tags")?,
        key_directory: path(&mut component, "key_directory", directory)?,
    };
    project.destination = path(&mut component, "destination", directory)?;
    project.world = component.text("wit_world")?;
    project.target =
        component.parsed("wasm_target", "wasm32-wasip2, wasm32-wasip1 or wasm32-unknown-unknown", target)?;
    project.is_classic = match root.text("type")?.map(|kind| kind.to_lowercase()).as_deref() {
        Some("actor") => project.world.is_none() && project.target != Some(Target::Preview2),
        Some("component") | None => false,
        Some(other) => bail!(
            "the type {other:?} is not built here, only actor and component; pack a provider with `wash par create`"
        ),
    };
    project.recipe = recipe(&mut root, &mut component, &project)?;
    if let Recipe::Command { artifact, .. } = &project.recipe {
        project.signs_beside_artifact =
            artifact.strip_prefix(directory).is_ok_and(|rest| !rest.starts_with(".."));
    }
    component.finish();

    project.sources = wit_sources(root.table("registry")?)?;
    project.dev = dev::read(root.table("dev")?, directory)?;
    root.finish();
    Ok(project)
}

fn path(section: &mut Section, key: &str, directory: &Path) -> Result<Option<PathBuf>> {
    Ok(section.text(key)?.map(|given| resolve(directory, &given)))
}

fn target(name: &str) -> Option<Target> {
    match name.strip_prefix("wasm32-")? {
        "unknown-unknown" => Some(Target::Bare),
        "wasip1" | "wasi" | "wasi-preview1" => Some(Target::Preview1),
        "wasip2" | "wasi-preview2" | "preview2" => Some(Target::Preview2),
        _ => None,
    }
}

fn recipe(root: &mut Section, component: &mut Section, project: &Project) -> Result<Recipe> {
    let directory = &project.directory;
    let artifact = path(component, "build_artifact", directory)?;
    if let Some(line) = component.text("build_command")? {
        // The command chooses the compiler and its settings.
        for key in ["language", "rust", "go", "tinygo"] {
            root.take(key);
        }
        let by_name = || directory.join(format!("build/{}.wasm", project.identity.name));
        return Ok(Recipe::Command { line, artifact: artifact.unwrap_or_else(by_name) });
    }
    let language = root.need("language", "rust")?.to_lowercase();
    let mut tool = root.table(&language)?;
    let mut compiler = |key: &str| {
        // A lone word is looked for on the PATH.
        let given = tool.text(if tool.has(key) { key } else { "program" })?;
        anyhow::Ok(given.map(|given| {
            Some(resolve(directory, &given)).filter(|path| path.exists()).unwrap_or(given.into())
        }))
    };
    let recipe = match language.as_str() {
        "rust" => Recipe::Rust {
            cargo: compiler("cargo_path")?,
            target_directory: path(&mut tool, "target_path", directory)?,
            is_debug: tool.flag("debug")?,
        },
        "go" => Recipe::Go(compiler("go_path")?),
        "tinygo" => Recipe::TinyGo(compiler("tinygo_path")?),
        other => {
            bail!("the language {other:?} needs component.build_command; only rust, go and tinygo do not")
        }
    };
    tool.finish();
    Ok(recipe)
}

fn wit_sources(mut registry: Section) -> Result<StringMap> {
    let source = |mut entry: Section| {
        Ok((entry.need("target", "example:pricing")?, entry.need("source", "file://../pricing/wit")?))
    };
    let sources = registry.table("pull")?.tables("sources")?.into_iter().map(source).collect();
    registry.finish();
    sources
}
