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
mod semver;
mod shell;
mod tools;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use crate::shell::{cargo, run, target};

const WORKSPACE: &str = "Cargo.toml";
const EXAMPLES: &str = "examples/Cargo.toml";
const ORACLES: &str = "tests/oracles/Cargo.toml";

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install what the tests need, and run them
    Test {
        /// Run only the tests whose names hold one of these
        names: Vec<String>,
        /// Run the second tier: slow tests, the oracles, a short chaos run and `semver`
        #[arg(long)]
        slow: bool,
    },
    /// Check that the public Rust items of the last release are still there
    Semver,
    /// Write the pages of the manual that are made from the code
    Docs,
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
    /// Make an archive of the fully optimised binary in dist/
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
        Task::Test { names, slow } => test(&names, slow),
        Task::Semver => semver::check(),
        Task::Docs => run(cargo()
            .args(["test", "--workspace", "--locked", "--lib", "reference::"])
            .env("UPDATE_DOCS", "1")),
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

fn test(names: &[String], slow: bool) -> Result<()> {
    // Downloads need no core, so they go on beside the builds.
    let downloads = std::thread::spawn(tools::for_tests);
    let wash = debug_wash()?;
    downloads.join().expect("it does not panic")?;
    guests::build("tests/guests", &["--workspace", "--exclude=component"])?;
    components::build_all(&wash, slow)?;
    let test = |manifest: &str, options: &[&str]| {
        let mut cargo = cargo();
        cargo.args(["test", "--manifest-path", manifest, "--workspace", "--locked", "--no-fail-fast"]);
        // Most tests wait for a server most of the time.
        let threads = 2 * std::thread::available_parallelism()?.get();
        cargo.env("RUST_TEST_THREADS", std::env::var("RUST_TEST_THREADS").unwrap_or(threads.to_string()));
        run(cargo.args(options).args(names))
    };
    // The end-to-end tests come last, so that what they say of a failure is near the end of the output.
    if !slow {
        return test(EXAMPLES, &["--"]).and(test(WORKSPACE, &["--"]));
    }
    build(ORACLES, "--bins")?;
    test(ORACLES, &["--"]).and(test(WORKSPACE, &["--tests", "--", "--ignored"]))?;
    if names.is_empty() { chaos::Chaos::short(wash).run().and_then(|()| semver::check()) } else { Ok(()) }
}

/// Builds `programs`, which the end-to-end tests run. Selecting the tests too keeps the features as they will be.
fn build(manifest: &str, programs: &str) -> Result<()> {
    run(cargo().args(["build", "--manifest-path", manifest, "--workspace", "--locked", "--tests", programs]))
}

fn debug_wash() -> Result<PathBuf> {
    build(WORKSPACE, "--examples").map(|()| target().join("debug/wash"))
}

fn lint() -> Result<()> {
    // These are what users get or copy.
    [WORKSPACE, EXAMPLES, "examples/components/Cargo.toml"].into_iter().try_for_each(licences::check)?;
    javascript::lint()?;
    for manifest in [
        WORKSPACE,
        EXAMPLES,
        ORACLES,
        fuzz::MANIFEST,
        "tests/guests/Cargo.toml",
        "examples/components/Cargo.toml",
    ] {
        run(cargo().args(["fmt", "--manifest-path", manifest, "--all", "--check"]))?;
    }
    for manifest in [WORKSPACE, EXAMPLES, ORACLES] {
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
