//! Running the targets in `tests/fuzz`.

use std::fs;

use anyhow::{Context, Result};
use clap::Args;

use crate::shell::{cargo, command, read, root, run, target};

pub const MANIFEST: &str = "tests/fuzz/Cargo.toml";

#[derive(Args)]
pub struct Fuzz {
    /// Run only these targets
    targets: Vec<String>,
    /// How long each runs
    #[arg(long, default_value_t = 180)]
    seconds: u32,
}

impl Fuzz {
    pub fn run(self) -> Result<()> {
        let directory = target().join("fuzz");
        let tools = target().join("tools/cargo-fuzz");
        if !tools.exists() {
            run(cargo().args(["install", "--locked", "--debug", "cargo-fuzz@0.13.2", "--root"]).arg(&tools))?;
        }
        let fuzz = |verb: &str| {
            let mut fuzz = command(tools.join("bin/cargo-fuzz"));
            fuzz.env("CARGO_TARGET_DIR", &directory)
                .args(["fuzz", verb, "--fuzz-dir"])
                .arg(root().join("tests/fuzz"));
            fuzz
        };
        let all: Vec<String> = read(&mut fuzz("list"))?.lines().map(str::to_owned).collect();
        let corpora = directory.join("corpus");
        run(cargo()
            .args(["run", "--manifest-path", MANIFEST, "--locked", "--example", "seeds", "--"])
            .arg(&corpora))?;
        for name in if self.targets.is_empty() { all } else { self.targets } {
            let limits = [
                format!("-max_total_time={}", self.seconds),
                "-timeout=5".to_owned(),
                "-rss_limit_mb=1024".to_owned(),
            ];
            fs::create_dir_all(corpora.join(&name))?;
            // The parsers have no unsafe code for a sanitizer to watch, and without one no nightly compiler is needed.
            let mut job = fuzz("run");
            job.args(["--sanitizer=none", "--codegen-units=16", &name])
                .arg(corpora.join(&name))
                .arg("--")
                .args(limits);
            run(job.args(["-verbosity=0", "-print_final_stats=1"]))
                .with_context(|| format!("the target {name} has failed"))?;
        }
        Ok(())
    }
}
