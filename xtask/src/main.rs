//! The project's chores.

mod bench;
mod chaos;
mod components;
mod dist;
mod examples;
mod fuzz;
mod guests;
mod javascript;
mod licences;
mod shell;
mod tools;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use crate::shell::{cargo, run, target};

const NATIVE_WORKSPACES: [&str; 3] = ["Cargo.toml", "examples/Cargo.toml", "tests/oracles/Cargo.toml"];

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install what the tests need, and run them
    Test {
        /// Run only the tests whose names hold one of these
        names: Vec<String>,
    },
    /// Check formatting and the dependencies' licences, and run clippy on everything
    Lint,
    /// Rebuild the example actors that `wash demo` embeds
    Examples,
    /// Measure speed beside peers, and density, growth and healing
    Bench(bench::Bench),
    /// Inject faults into a lattice under load, and check that it keeps its promises
    Chaos(chaos::Chaos),
    /// Scale, update and relink under load, and check that nothing grows
    Soak(chaos::Soak),
    #[command(hide = true)]
    Inside(chaos::Inside),
    /// Fuzz the parsers
    Fuzz(fuzz::Fuzz),
    /// Make an archive of the release binary in dist/
    Dist,
}

fn main() -> ExitCode {
    // Returning the error would print a backtrace, which pushes the failed task's own output out of sight.
    perform(Task::parse()).map_or_else(
        |error| {
            eprintln!("Error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn perform(task: Task) -> Result<()> {
    match task {
        Task::Test { names } => test(&names),
        Task::Lint => lint(),
        Task::Examples => examples::rebuild(),
        Task::Bench(bench) => bench.run(),
        Task::Chaos(chaos) => chaos.run(),
        Task::Soak(soak) => soak.run(),
        Task::Inside(inside) => inside.run(),
        Task::Fuzz(fuzz) => fuzz.run(),
        Task::Dist => dist::make(),
    }
}

fn test(names: &[String]) -> Result<()> {
    tools::nats_server()?;
    tools::registry()?;
    tools::redis()?;
    tools::browser()?;
    tools::prometheus()?;
    tools::wasmtime()?;
    guests::build("tests/guests", &["--workspace", "--exclude=component"])?;
    build("tests/oracles/Cargo.toml", "--bins")?;
    let wash = debug_wash()?;
    components::build_all(&wash)?;
    let test = |manifest: &str| {
        let options =
            ["test", "--manifest-path", manifest, "--workspace", "--locked", "--no-fail-fast", "--"];
        run(cargo().args(options).args(names))
    };
    // The end-to-end tests come last, so that what they say of a failure is near the end of the output.
    let outcomes: Vec<Result<()>> = NATIVE_WORKSPACES.into_iter().rev().map(test).collect();
    outcomes.into_iter().collect::<Result<()>>()?;
    if names.is_empty() { chaos::Chaos::short(wash).run() } else { Ok(()) }
}

/// Builds `programs`, which the end-to-end tests run. Selecting the tests too keeps the features as they will be.
fn build(manifest: &str, programs: &str) -> Result<()> {
    run(cargo().args(["build", "--manifest-path", manifest, "--workspace", "--locked", "--tests", programs]))
}

fn debug_wash() -> Result<PathBuf> {
    build("Cargo.toml", "--examples").map(|()| target().join("debug/wash"))
}

fn lint() -> Result<()> {
    // These are what users get or copy.
    ["Cargo.toml", "examples/Cargo.toml", "examples/components/Cargo.toml"]
        .into_iter()
        .try_for_each(licences::check)?;
    javascript::lint()?;
    for manifest in NATIVE_WORKSPACES.into_iter().chain([
        fuzz::MANIFEST,
        "tests/guests/Cargo.toml",
        "examples/components/Cargo.toml",
    ]) {
        run(cargo().args(["fmt", "--manifest-path", manifest, "--all", "--check"]))?;
    }
    for manifest in NATIVE_WORKSPACES {
        let clippy = ["clippy", "--manifest-path", manifest, "--workspace", "--all-targets", "--locked"];
        run(cargo().args(clippy).args(["--", "-D", "warnings"]))?;
    }
    let clippy =
        ["clippy", "--manifest-path", fuzz::MANIFEST, "--all-targets", "--locked", "--no-default-features"];
    run(cargo().args(clippy).args(["--", "-D", "warnings"]))?;
    // These have code that exists only in WebAssembly.
    guests::lint(".", &["--package=espalier-actor"])?;
    guests::lint("tests/guests", &[])?;
    components::fetch_wit(&debug_wash()?)?;
    guests::lint(components::DIRECTORY, &[])
}
