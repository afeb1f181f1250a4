//! Measurements beside peers, which are loaded in turn in one run.

mod classic;
mod cold;
mod commands;
mod counting;
mod density;
mod goals;
mod growth;
mod healing;
mod hosts;
mod http;
mod lattice;
mod overload;
mod proportion;
mod race;
mod servers;
mod wrk;

pub use self::servers::megabytes;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueEnum, value_parser};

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
    #[arg(long, value_name = "PATH")]
    wasmtime: Option<PathBuf>,
    /// The host program of wasmCloud 0.82
    #[arg(long, value_name = "PATH", requires = "wasmcloud_http")]
    wasmcloud: Option<PathBuf>,
    /// The program of its HTTP server provider
    #[arg(long, value_name = "PATH", requires = "wasmcloud")]
    wasmcloud_http: Option<PathBuf>,
    /// A release build of wash from before it counted calls
    #[arg(long, value_name = "PATH")]
    baseline: Option<PathBuf>,
    /// Measure only these
    #[arg(long, value_delimiter = ',')]
    only: Vec<Part>,
    /// Draw the ratios of throughput into this SVG file
    #[arg(long, value_name = "PATH")]
    plot: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    Http,
    Calls,
    SpillOver,
    Commands,
    Counting,
    Density,
    ColdStart,
    Growth,
    Healing,
    Overload,
    Proportion,
}

impl Bench {
    pub fn run(self) -> Result<()> {
        guests::build("tests/guests", &["--package=probe", "--package=classic-echo"])?;
        let Self { rounds, seconds, connections, .. } = &self;
        let cores = std::thread::available_parallelism()?;
        println!(
            "Medians of {rounds} rounds of {seconds} s, with {connections} callers that share the {cores} cores"
        );
        let mut goals = Vec::new();
        for part in
            Part::value_variants().iter().filter(|part| self.only.is_empty() || self.only.contains(part))
        {
            let scratch = tempfile::tempdir()?;
            goals.extend(match part {
                Part::Http => self.http(scratch.path())?,
                Part::Calls => self.calls(scratch.path())?,
                Part::SpillOver => self.spill_over(scratch.path())?,
                Part::Commands => self.commands(scratch.path())?,
                Part::Counting => self.counting(scratch.path())?,
                Part::Density => density::run(scratch.path())?,
                Part::ColdStart => cold::run(scratch.path(), self.rounds)?,
                Part::Growth => self.growth(scratch.path())?,
                Part::Overload => overload::run(scratch.path())?,
                Part::Proportion => proportion::run(scratch.path())?,
                Part::Healing => healing::run(scratch.path(), self.rounds)?,
            });
        }
        println!();
        goals.iter().for_each(|goal| println!("{goal}"));
        self.plot.map_or(Ok(()), |file| Ok(std::fs::write(file, goals::plot(&goals))?))
    }
}
