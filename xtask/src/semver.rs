//! Checks with `cargo semver-checks` that a program written against the last release still compiles.
//!
//! The tool is given rustdoc's JSON. Left to itself, it would compile each crate's dependencies anew, twice.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::shell::{cargo, command, root, run, target};

const RELEASED: &str = "5cfa874";
const TOOL: &str = "cargo-semver-checks@0.51.0";

pub fn check() -> Result<()> {
    let tools = target().join("tools/cargo-semver-checks");
    if !tools.exists() {
        run(cargo().args(["install", "--locked", "--debug", TOOL, "--root"]).arg(&tools))?;
    }
    let released = target().join("semver").join(RELEASED);
    if !released.exists() {
        let source = tempfile::tempdir()?;
        let archive = source.path().join("source.tar");
        run(command("git").args(["archive", RELEASED, "--output"]).arg(&archive))?;
        run(command("tar").arg("-xf").arg(&archive).current_dir(&source))?;
        // Under the same version, Cargo would take what it has built from one checkout for the other's.
        let manifest = source.path().join("Cargo.toml");
        fs::write(
            &manifest,
            fs::read_to_string(&manifest)?.replacen("version = \"0.1.0\"", "version = \"0.0.0\"", 1),
        )?;
        fs::create_dir_all(target().join("semver"))?;
        fs::rename(document(source.path())?, &released)?;
    }
    let current = document(root())?;
    let mut outcome = Ok(());
    for entry in fs::read_dir(&released)? {
        let name = entry?.file_name();
        if name.to_string_lossy().ends_with(".json") {
            eprintln!("Comparing {}", name.display());
            let mut tool = command(tools.join("bin/cargo-semver-checks"));
            tool.args(["semver-checks", "--release-type", "minor", "--baseline-rustdoc"])
                .arg(released.join(&name));
            outcome = outcome.and(run(tool.arg("--current-rustdoc").arg(current.join(&name))));
        }
    }
    outcome
}

/// Gives a directory with the JSON of each library in `workspace`.
fn document(workspace: &Path) -> Result<PathBuf> {
    // Only rustdoc may see this variable: build scripts that watch it would have everything compiled again.
    let rustdoc = target().join("tools/unstable-rustdoc");
    fs::write(&rustdoc, "#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc \"$@\"\n")?;
    fs::set_permissions(&rustdoc, Permissions::from_mode(0o755))?;
    let flags = "-Zunstable-options --output-format=json --document-private-items --document-hidden-items --cap-lints=allow";
    let _ = fs::remove_dir_all(target().join("doc"));
    let mut cargo = cargo();
    cargo.current_dir(workspace).env("RUSTDOC", rustdoc).env("RUSTDOCFLAGS", flags);
    run(cargo.args(["doc", "--workspace", "--lib", "--no-deps"]))?;
    Ok(target().join("doc"))
}
