//! From a project's sources to the file that its compiler makes.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::toolchain::{Missing, read, run};
use super::{Project, Recipe, Target};

/// What a compiler or a command made.
pub(super) struct Compiled {
    pub file: PathBuf,
    /// The directories of the packages that Cargo took by their paths.
    pub packages: Vec<PathBuf>,
}

impl Project {
    pub(super) async fn compile(&self) -> Result<Compiled> {
        let module = self.output.join("compiled.wasm");
        match &self.recipe {
            Recipe::Rust { cargo, target_directory, is_debug } => {
                let mut cargo = self.cargo_build(cargo.as_deref()).await?;
                cargo
                    .arg("--message-format=json-render-diagnostics")
                    .args((!is_debug).then_some("--release"));
                cargo.envs(target_directory.iter().map(|directory| ("CARGO_TARGET_DIR", directory)));
                let messages = read(&mut cargo).await?;
                let file = cargo_artifact(&messages, &self.directory)?;
                return Ok(Compiled { file, packages: messages.lines().filter_map(local_package).collect() });
            }
            Recipe::Go(go) => {
                let mut go = self.compiler("go", go.as_deref())?;
                // Only a library's exports can be called.
                let mode = (self.is_classic || self.world.is_some()).then_some("-buildmode=c-shared");
                go.envs([("GOOS", "wasip1"), ("GOARCH", "wasm")])
                    .args(["build", "-buildvcs=false"])
                    .args(mode);
                run(go.arg("-o").arg(&module).arg(".")).await?;
            }
            Recipe::TinyGo(tinygo) => {
                let mut tinygo = self.compiler("tinygo", tinygo.as_deref())?;
                tinygo.args(["build", "-no-debug", "-o"]).arg(&module);
                match (self.target, &self.world) {
                    (Some(Target::Preview2) | None, Some(world)) => {
                        tinygo.args(["-target=wasip2", "-wit-world", world, "-wit-package"]).arg(&self.wit)
                    }
                    (Some(Target::Preview2), None) => tinygo.arg("-target=wasip2"),
                    _ => tinygo.arg("-target=wasip1").args(self.is_classic.then_some("-scheduler=none")),
                };
                run(tinygo.arg(".")).await?;
            }
            Recipe::Command { line, artifact } => {
                if let Err(error) = run(self.command("/bin/sh").arg("-c").arg(line)).await {
                    let mut absent = line
                        .split(|c: char| c.is_whitespace() || ";&|(".contains(c))
                        .filter(|word| self.find(word).is_none());
                    // That is the shell's status for a program that it cannot find.
                    let missing =
                        absent.find_map(Missing::known).filter(|_| error.to_string().ends_with(": 127)"));
                    return Err(missing.map_or(error, Into::into));
                }
                ensure!(
                    artifact.is_file(),
                    "its command did not make {}; name the file that it makes",
                    artifact.display()
                );
                return Ok(Compiled { file: artifact.clone(), packages: Vec::new() });
            }
        }
        Ok(Compiled { file: module, packages: Vec::new() })
    }
}

/// The directory of the package that one of Cargo's messages is about, unless that came from a registry or from Git.
fn local_package(line: &str) -> Option<PathBuf> {
    let message: Value = serde_json::from_str(line).ok()?;
    let is_local = message["package_id"].as_str()?.contains("path+file://");
    let directory = Path::new(message["manifest_path"].as_str()?).parent()?;
    // With build-std, the standard library is such a package too.
    (is_local && !directory.iter().any(|part| part == "rustlib")).then(|| directory.to_owned())
}

/// The WebAssembly file in Cargo's `messages`: the only one, or that of the package in `directory`.
fn cargo_artifact(messages: &str, directory: &Path) -> Result<PathBuf> {
    let artifact = |line: &str| {
        let message: Value = serde_json::from_str(line).ok()?;
        let file = message["filenames"]
            .as_array()?
            .iter()
            .filter_map(Value::as_str)
            .find(|file| file.ends_with(".wasm"))?;
        Some((PathBuf::from(file), Path::new(message["manifest_path"].as_str()?).parent() == Some(directory)))
    };
    let mut artifacts: Vec<(PathBuf, bool)> = messages.lines().filter_map(artifact).collect();
    if artifacts.iter().any(|(_, is_own)| *is_own) {
        artifacts.retain(|(_, is_own)| *is_own);
    }
    ensure!(
        artifacts.len() < 2,
        "cargo made several WebAssembly files; choose one with build_command and build_artifact"
    );
    let (file, _) = artifacts.pop().context(
        r#"cargo made no WebAssembly file; put crate-type = ["cdylib"] under [lib] in Cargo.toml"#,
    )?;
    Ok(file)
}
