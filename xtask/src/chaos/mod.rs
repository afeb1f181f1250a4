//! A production lattice on one machine, with faults injected or under long churn.
//!
//! Each run is this program again, inside namespaces of its own. Nothing in it can reach the machine's network, and
//! every process in it ends with it.

mod application;
mod bank;
mod faults;
mod figures;
mod history;
mod load;
mod rig;
mod soak;
mod trial;
mod wire;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand, ValueEnum};

use self::faults::Fault;
use self::history::History;
use crate::shell::{command, dist_wash, own_program, read, run, target};
use crate::{guests, tools};

#[derive(Args)]
pub struct Chaos {
    /// Decides the order of the faults, their victims and their lengths
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Run this many seeds, counting up
    #[arg(long, default_value_t = 1)]
    seeds: u64,
    /// How many of them at once. Each needs about half a core
    #[arg(long, default_value_t = 1)]
    jobs: u8,
    /// Inject only these, joined by commas [default: each once]
    #[arg(long, value_delimiter = ',')]
    faults: Vec<Fault>,
    /// Inject only this many of them, chosen by the seed
    #[arg(long)]
    count: Option<usize>,
    /// Only check these histories of earlier runs
    #[arg(long, value_name = "FILE", num_args = 1.., conflicts_with = "seed")]
    check: Vec<PathBuf>,
    /// The `wash` to try [default: a fully optimised build]
    #[arg(long)]
    wash: Option<PathBuf>,
}

#[derive(Args)]
pub struct Soak {
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u64).range(1..=600))]
    minutes: u64,
    /// The `wash` to try [default: a fully optimised build]
    #[arg(long)]
    wash: Option<PathBuf>,
}

/// What runs inside the namespaces.
#[derive(Args)]
pub struct Inside {
    wash: PathBuf,
    directory: PathBuf,
    #[command(subcommand)]
    job: Job,
}

#[derive(Subcommand)]
enum Job {
    Chaos { seed: u64, count: usize, faults: Vec<Fault> },
    Soak { minutes: u64 },
}

impl Inside {
    pub fn run(self) -> Result<()> {
        ensure!(std::process::id() == 1, "this is only for `cargo xtask chaos` and `soak` to run");
        let rig = rig::Rig::start(self.wash, self.directory)?;
        match self.job {
            Job::Chaos { seed, count, faults } => trial::run(rig, seed, faults, count),
            Job::Soak { minutes } => soak::run(rig, minutes),
        }
    }
}

impl Chaos {
    /// Three faults of different kinds, for CI.
    pub fn short(wash: PathBuf) -> Self {
        let faults = vec![Fault::HubKilled, Fault::LeafCutOff, Fault::HostKilledInPull];
        Self { seed: 1, seeds: 1, jobs: 1, faults, count: None, check: Vec::new(), wash: Some(wash) }
    }

    pub fn run(self) -> Result<()> {
        let files = if self.check.is_empty() { self.record()? } else { self.check };
        let mut histories = Vec::new();
        let mut failures = 0;
        for file in &files {
            let history = History::read(file).with_context(|| format!("cannot read {}", file.display()));
            let breaches = history.as_ref().map_or_else(|error| vec![format!("{error:#}")], History::check);
            let summary = history.as_ref().map(History::summary).unwrap_or_default();
            println!(
                "{} {}: {summary}",
                if breaches.is_empty() { "kept  " } else { "BROKEN" },
                file.display()
            );
            breaches.iter().take(10).for_each(|breach| println!("  {breach}"));
            failures += usize::from(!breaches.is_empty());
            histories.extend(history);
        }
        println!("\n{}", figures::table(&histories));
        ensure!(
            failures == 0,
            "{failures} of {} runs broke a promise; their logs are beside their histories",
            files.len()
        );
        Ok(())
    }

    fn record(&self) -> Result<Vec<PathBuf>> {
        let wash = prepare(self.wash.clone())?;
        let seeds = self.seed..self.seed.saturating_add(self.seeds);
        let directory = |seed: u64| target().join(format!("chaos/seed-{seed}"));
        let faults = self.faults.iter().filter_map(ValueEnum::to_possible_value);
        let faults: Vec<String> = faults.map(|fault| fault.get_name().to_owned()).collect();
        let left = Mutex::new(seeds.clone());
        let count = self.count.unwrap_or(usize::MAX).to_string();
        let work = || {
            while let Some(seed) = left.lock().ok().and_then(|mut left| left.next()) {
                // A run that fails leaves no history, or one that says why.
                let outcome = isolated(&wash, &directory(seed))
                    .and_then(|mut job| run(job.args(["chaos", &seed.to_string(), &count]).args(&faults)));
                let _ = outcome.inspect_err(|error| eprintln!("seed {seed}: {error:#}"));
            }
        };
        std::thread::scope(|scope| (0..self.jobs.max(1)).for_each(|_| drop(scope.spawn(work))));
        Ok(seeds.map(|seed| directory(seed).join(history::FILE)).collect())
    }
}

impl Soak {
    pub fn run(self) -> Result<()> {
        run(isolated(&prepare(self.wash)?, &target().join("chaos/soak"))?
            .args(["soak", &self.minutes.to_string()]))
    }
}

/// Gets all that a run needs, since it will have no network. Gives `wash`.
fn prepare(wash: Option<PathBuf>) -> Result<PathBuf> {
    tools::nats_server()?;
    tools::registry()?;
    tools::ip()?;
    tools::libfaketime()?;
    guests::build("tests/guests", &["--workspace", "--exclude=component"])?;
    wash.map_or_else(dist_wash, |wash| Ok(wash.canonicalize()?))
}

fn isolated(wash: &Path, directory: &Path) -> Result<Command> {
    let namespaces =
        ["--map-root-user", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"];
    read(command("unshare").args(namespaces).arg("true"))
        .context("this needs Linux, with user namespaces allowed")?;
    let _ = fs::remove_dir_all(directory);
    fs::create_dir_all(directory)?;
    let mut job = command("unshare");
    job.env("CARGO_MANIFEST_DIR", crate::shell::root().join("xtask"));
    job.args(namespaces).arg(own_program()).arg("inside").args([wash, directory]);
    Ok(job)
}
