//! Measurements beside peers, which are loaded in turn in one run.

mod healing;
mod hosts;
mod http;
mod race;
mod servers;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueEnum, value_parser};

use self::race::Goal;
use crate::guests;

#[derive(Args)]
pub struct Bench {
    /// How many times each server is measured
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// The length of one measurement
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u16).range(1..))]
    seconds: u16,
    /// How many connections wrk keeps open
    #[arg(long, default_value_t = 32, value_parser = value_parser!(u16).range(1..))]
    connections: u16,
    /// The wasmtime program [default: a pinned release]
    #[arg(long)]
    wasmtime: Option<PathBuf>,
    /// Measure only these
    #[arg(long, value_delimiter = ',')]
    only: Vec<Part>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    Http,
    Calls,
    SpillOver,
    Healing,
}

impl Bench {
    pub fn run(self) -> Result<()> {
        guests::build("tests/guests", &["--package=probe"])?;
        let (Self { rounds, seconds, connections, .. }, cores) =
            (&self, std::thread::available_parallelism()?);
        println!(
            "Medians of {rounds} rounds of {seconds} s, with {connections} callers that share the {cores} cores"
        );
        let mut goals = Vec::new();
        for part in
            Part::value_variants().iter().filter(|part| self.only.is_empty() || self.only.contains(part))
        {
            let scratch = tempfile::tempdir()?;
            match part {
                Part::Http => goals.extend(self.http(scratch.path())?),
                Part::Calls => goals.extend(self.calls(scratch.path())?),
                Part::SpillOver => goals.extend(self.spill_over(scratch.path())?),
                Part::Healing => healing::run(scratch.path(), self.rounds)?,
            }
        }
        println!();
        for Goal(what, ratio, goal) in goals {
            println!(
                "{what:56}{ratio:>6.2}   goal {goal:.2}, {}",
                if ratio >= goal { "met" } else { "MISSED" }
            );
        }
        Ok(())
    }
}
