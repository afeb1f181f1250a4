//! The example components, which `wash build` builds as it would for a user.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::shell::{command, read, root, sha256, target};
use crate::{guests, tools};

pub const DIRECTORY: &str = "examples/components";
const TEST_GUESTS: [&str; 2] = ["tests/guests/component", "tests/guests/fetch-event"];

/// Fetches the WIT that the Rust projects need before they compile.
pub fn fetch_wit(wash: &Path) -> Result<()> {
    let mut with_wit = projects()?.into_iter().filter(|project| project.join("wit").exists());
    with_wit.try_for_each(|project| read(command(wash).args(["wit", "fetch"]).arg(project)).map(drop))
}

/// Builds every project into `components/` in the target directory. Only `slow` tests need those with an interpreter.
pub fn build_all(wash: &Path, slow: bool) -> Result<()> {
    let compilers = tools::guest_compilers()?;
    for project in projects()?.into_iter().chain(TEST_GUESTS.map(|guest| root().join(guest))) {
        if !slow && script(&project).is_some() {
            continue;
        }
        let mut wash = command(wash);
        let path = env::var_os("PATH").unwrap_or_default();
        wash.env("PATH", env::join_paths(compilers.iter().cloned().chain(env::split_paths(&path)))?);
        wash.env("PYTHONPATH", target().join("tools/python"));
        build_with(wash, &project)?;
    }
    Ok(())
}

/// Builds one example in Rust, and says where it is.
pub fn build(wash: &Path, name: &str) -> Result<PathBuf> {
    build_with(command(wash), &root().join(DIRECTORY).join(name))
}

fn build_with(mut wash: Command, project: &Path) -> Result<PathBuf> {
    let name = project.file_name().unwrap_or_default().to_string_lossy();
    let [result, mark] =
        ["wasm", "sources"].map(|ending| target().join(format!("components/{name}.{ending}")));
    // These compilers take long, and keep nothing for the next time.
    let sources = script(project).map(|script| {
        let files = [script, "wasi-http.js", "wasmcloud.toml", "wit/world.wit"]
            .map(|file| fs::read(project.join(file)).unwrap_or_default());
        sha256(&files.concat()) + &[tools::PYTHON_PACKAGES, tools::NODE_PACKAGES].concat().join(" ")
    });
    if sources.is_some() && fs::read_to_string(&mark).ok() == sources {
        return Ok(result);
    }
    eprintln!("Building {name}");
    guests::install_toolchain()?;
    read(
        wash.args(["build", "--build-only"])
            .arg(project)
            .env("CARGO_TARGET_DIR", target().join("components/target")),
    )?;
    fs::create_dir_all(target().join("components"))?;
    fs::copy(project.join(format!("build/{name}.wasm")), &result)?;
    fs::write(mark, sources.unwrap_or_default())?;
    Ok(result)
}

fn script(project: &Path) -> Option<&'static str> {
    ["app.py", "app.js"].into_iter().find(|script| project.join(script).exists())
}

fn projects() -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(root().join(DIRECTORY))?.flatten().map(|entry| entry.path());
    let mut projects: Vec<PathBuf> = entries.filter(|path| path.join("wasmcloud.toml").exists()).collect();
    projects.sort();
    Ok(projects)
}
