//! Loading several servers in turn, and saying how they compare.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Deserialize;

use super::Bench;
use crate::shell::{command, read};
use crate::tools;

/// Makes `wrk` end with one line of JSON.
const SUMMARY: &str = r#"
done = function(run, latency)
  local e = run.errors
  print(string.format('{"rate": %f, "p50": %d, "p99": %d, "errors": %d}', run.requests * 1e6 / run.duration,
    latency:percentile(50), latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout))
end
"#;

/// One measurement. Its latencies are in microseconds.
#[derive(Deserialize)]
pub struct Run {
    pub rate: f64,
    pub p50: f64,
    pub p99: f64,
    errors: u64,
}

impl Run {
    /// From the last line that a load tool has printed.
    pub fn read(printed: &str) -> Result<Self> {
        serde_json::from_str(printed.lines().last().unwrap_or_default())
            .context("the load tool gave no summary")
    }
}

/// `wrk`, with one thread.
pub struct Wrk {
    program: PathBuf,
    script: PathBuf,
    connections: u16,
}

impl Wrk {
    /// `setup` is Lua that prepares its request.
    pub fn new(scratch: &Path, connections: u16, setup: &str) -> Result<Self> {
        let script = scratch.join("wrk.lua");
        fs::write(&script, format!("{setup}{SUMMARY}"))?;
        Ok(Self { program: tools::wrk()?, script, connections })
    }

    pub fn run(&self, port: u16, path: &str, seconds: u16) -> Result<Run> {
        let options = [
            "-t1".to_owned(),
            format!("-c{}", self.connections),
            format!("-d{seconds}s"),
            "--timeout=10s".to_owned(),
        ];
        Run::read(&read(
            command(&self.program)
                .args(options)
                .arg("-s")
                .arg(&self.script)
                .arg(format!("http://127.0.0.1:{port}{path}")),
        )?)
    }
}

pub struct Contender<'a> {
    name: String,
    /// The processes whose memory counts.
    processes: Vec<u32>,
    /// Measures it for this many seconds.
    load: Box<dyn Fn(u16) -> Result<Run> + 'a>,
}

impl<'a> Contender<'a> {
    pub fn new(name: &str, processes: Vec<u32>, load: impl Fn(u16) -> Result<Run> + 'a) -> Self {
        Self { name: name.to_owned(), processes, load: Box::new(load) }
    }

    /// The sum of its processes' peaks, in megabytes.
    fn memory(&self) -> Option<u64> {
        let peak = |process: &u32| {
            let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
            status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse::<u64>().ok()
        };
        self.processes.iter().map(peak).sum::<Option<u64>>().map(|kibibytes| kibibytes * 1024 / 1_000_000)
    }
}

/// A ratio of two rates, and the least that it should be.
pub struct Goal(pub &'static str, pub f64, pub f64);

impl Bench {
    /// Prints a table, and gives each contender's median rate.
    pub(super) fn race<const N: usize>(
        &self,
        title: &str,
        contenders: [Contender<'_>; N],
    ) -> Result<[f64; N]> {
        let mut runs: [Vec<Run>; N] = std::array::from_fn(|_| Vec::new());
        contenders.iter().try_for_each(|contender| (contender.load)(1).map(drop))?;
        for round in 1..=self.rounds {
            eprintln!("{title}: round {round} of {}", self.rounds);
            for (contender, runs) in contenders.iter().zip(&mut runs) {
                runs.push((contender.load)(self.seconds)?);
            }
        }
        println!(
            "\n{title:42}{:>11}{:>18}{:>9}{:>9}{:>8}{:>9}",
            "a second", "range", "p50 ms", "p99 ms", "errors", "peak MB"
        );
        Ok(std::array::from_fn(|index| {
            let sorted = |figure: fn(&Run) -> f64| {
                let mut values: Vec<f64> = runs[index].iter().map(figure).collect();
                values.sort_by(f64::total_cmp);
                values
            };
            let (rates, middle) = (sorted(|run| run.rate), runs[index].len() / 2);
            let (p50, p99) = (sorted(|run| run.p50)[middle] / 1e3, sorted(|run| run.p99)[middle] / 1e3);
            let (range, errors) = (
                format!("{:.0} to {:.0}", rates[0], rates[rates.len() - 1]),
                runs[index].iter().map(|run| run.errors).sum::<u64>(),
            );
            let memory = contenders[index].memory().map_or("?".to_owned(), |megabytes| megabytes.to_string());
            println!(
                "{:42}{:>11.0}{range:>18}{p50:>9.2}{p99:>9.2}{errors:>8}{memory:>9}",
                contenders[index].name, rates[middle]
            );
            rates[middle]
        }))
    }
}
