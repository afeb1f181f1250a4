//! Building guests for WebAssembly, with whichever toolchain this machine can have.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::shell::{cargo, command, read, root, run, target};
use crate::tools;

const TARGET: &str = "wasm32-unknown-unknown";
/// Debian packages the standard library's source, from which its own compiler can build the target.
const DEBIAN_FILES: [&str; 3] =
    ["/usr/lib/rustlib/src/rust/library/std", "/usr/bin/cargo", "/usr/bin/cargo-clippy"];
/// Where rustup cannot reach its server, it hangs.
const RUSTUP_TIMEOUT: Duration = Duration::from_secs(45);

/// Builds the workspace in `directory`.
pub fn build(directory: &str, options: &[&str]) -> Result<()> {
    run(in_workspace(directory, "build")?.args(options))
}

/// Where [`build`] puts the module called `name`.
pub fn module(name: &str) -> PathBuf {
    target().join(format!("guests/{TARGET}/release/{name}.wasm"))
}

/// Runs clippy on the code that the workspace in `directory` compiles for WebAssembly.
pub fn lint(directory: &str, options: &[&str]) -> Result<()> {
    run(in_workspace(directory, "clippy")?.args(options).args(["--", "-D", "warnings"]))
}

/// Makes sure that some Rust on this machine can build guests.
pub fn install_toolchain() -> Result<()> {
    toolchain("build").map(drop)
}

fn in_workspace(directory: &str, subcommand: &str) -> Result<Command> {
    // A module holds the paths of its sources, for panic messages.
    let mut flags = vec![format!("--remap-path-prefix={}=", root().display())];
    let cargo_home =
        env::var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cargo")));
    let registries = cargo_home.and_then(|home| home.join("registry/src").read_dir().ok());
    let mut registries: Vec<PathBuf> =
        registries.into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    registries.sort();
    flags.extend(
        registries.iter().map(|registry| format!("--remap-path-prefix={}=crates", registry.display())),
    );

    let mut cargo = toolchain(subcommand)?;
    cargo.current_dir(root().join(directory)).args(["--release", "--locked", "--target", TARGET]);
    cargo.env("CARGO_TARGET_DIR", target().join("guests")).env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    Ok(cargo)
}

/// `cargo build` or `cargo clippy`, from a toolchain that has [`TARGET`].
fn toolchain(subcommand: &str) -> Result<Command> {
    let libraries = PathBuf::from(read(command("rustc").args(["--print", "target-libdir"]))?);
    let platform = libraries.parent().context("rustc has no library directory")?;
    let has_debian = DEBIAN_FILES.iter().all(|file| Path::new(file).exists());
    if platform.with_file_name(TARGET).exists() || !has_debian && add_with_rustup() {
        let mut cargo = cargo();
        cargo.arg(subcommand);
        return Ok(cargo);
    }
    if !has_debian {
        tools::install_packages(&["rustc-web", "cargo-web", "rust-web-src", "rust-web-clippy"])
            .with_context(|| {
                format!("there is no WebAssembly toolchain; run `rustup target add {TARGET}`")
            })?;
    }
    // Debian's cargo would find rustup's clippy first.
    let mut cargo = command(if subcommand == "clippy" { "/usr/bin/cargo-clippy" } else { "/usr/bin/cargo" });
    cargo.envs([("CARGO", "/usr/bin/cargo"), ("RUSTC", "/usr/bin/rustc"), ("RUSTC_BOOTSTRAP", "1")]);
    cargo.env("CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER", platform.join("bin/rust-lld"));
    cargo.args([subcommand, "-Zbuild-std=std,panic_abort"]);
    Ok(cargo)
}

fn add_with_rustup() -> bool {
    let Ok(mut rustup) = command("rustup").args(["target", "add", TARGET]).spawn() else { return false };
    let started = Instant::now();
    while matches!(rustup.try_wait(), Ok(None)) && started.elapsed() < RUSTUP_TIMEOUT {
        std::thread::sleep(Duration::from_millis(100));
    }
    let _ = rustup.kill();
    rustup.wait().is_ok_and(|status| status.success())
}
