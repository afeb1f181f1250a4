//! The project's chores.

mod bench;
mod dist;
mod examples;
mod guests;
mod shell;
mod tools;

use anyhow::Result;
use clap::Parser;

use crate::shell::{cargo, run};

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install what the tests need, and run them
    Test {
        /// Run only the tests whose names hold one of these
        names: Vec<String>,
    },
    /// Check formatting, and run clippy on everything
    Lint,
    /// Rebuild the example actors that `wash demo` embeds
    Examples,
    /// Compare HTTP throughput with `wasmtime serve`
    Bench(bench::Bench),
    /// Make an archive of the release binary in dist/
    Dist,
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::Test { names } => test(&names),
        Task::Lint => lint(),
        Task::Examples => examples::rebuild(),
        Task::Bench(bench) => bench.run(),
        Task::Dist => dist::make(),
    }
}

fn test(names: &[String]) -> Result<()> {
    tools::nats_server()?;
    tools::registry()?;
    guests::build("tests/guests", &["--package=probe", "--package=classic"])?;
    run(cargo().args(["test", "--workspace", "--locked", "--no-fail-fast", "--"]).args(names))?;
    run(cargo().args(["test", "--manifest-path", "examples/Cargo.toml", "--locked", "--"]).args(names))
}

fn lint() -> Result<()> {
    for manifest in ["Cargo.toml", "examples/Cargo.toml", "tests/guests/Cargo.toml"] {
        run(cargo().args(["fmt", "--manifest-path", manifest, "--all", "--check"]))?;
    }
    for manifest in ["Cargo.toml", "examples/Cargo.toml"] {
        let clippy = ["clippy", "--manifest-path", manifest, "--workspace", "--all-targets", "--locked"];
        run(cargo().args(clippy).args(["--", "-D", "warnings"]))?;
    }
    // These have code that exists only in WebAssembly.
    guests::lint(".", &["--package=espalier-actor"])?;
    guests::lint("tests/guests", &[])
}
