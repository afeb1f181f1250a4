//! Loading several servers in turn, and saying how they compare.

use anyhow::{Context, Result};
use serde::Deserialize;

use super::Bench;
use super::servers::megabytes;

/// One measurement. Its latencies are in microseconds.
#[derive(Clone, Copy, Deserialize)]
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
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

impl Bench {
    /// Prints a table, and gives the medians of each contender that is not absent.
    pub(super) fn race<const N: usize>(
        &self,
        title: &str,
        contenders: [Option<Contender<'_>>; N],
    ) -> Result<[Option<Run>; N]> {
        let mut entries = contenders.map(|contender| contender.map(|contender| (contender, Vec::new())));
        entries.iter().flatten().try_for_each(|(contender, _)| (contender.load)(1).map(drop))?;
        for round in 1..=self.rounds {
            eprintln!("{title}: round {round} of {}", self.rounds);
            for (contender, runs) in entries.iter_mut().flatten() {
                runs.push((contender.load)(self.seconds)?);
            }
        }
        println!(
            "\n{title:46}{:>11}{:>18}{:>9}{:>9}{:>8}{:>9}",
            "a second", "range", "p50 ms", "p99 ms", "errors", "peak MB"
        );
        Ok(entries.map(|entry| entry.map(|(contender, runs)| report(&contender, &runs))))
    }
}

fn report(Contender { name, processes, .. }: &Contender<'_>, runs: &[Run]) -> Run {
    let rates = runs.iter().map(|run| run.rate);
    let errors = runs.iter().map(|run| run.errors).sum();
    let range =
        format!("{:.0} to {:.0}", rates.clone().fold(f64::MAX, f64::min), rates.clone().fold(0.0, f64::max));
    let rate = median(rates);
    let p50 = median(runs.iter().map(|run| run.p50));
    let p99 = median(runs.iter().map(|run| run.p99));
    let memory: Result<f64> = processes.iter().map(|process| megabytes(*process, "VmHWM")).sum();
    let memory = memory.map_or("?".to_owned(), |memory| format!("{:.0}", memory.abs()));
    println!("{name:46}{rate:>11.0}{range:>18}{:>9.3}{:>9.3}{errors:>8}{memory:>9}", p50 / 1e3, p99 / 1e3);
    Run { rate, p50, p99, errors }
}

/// One `figure` of two contenders, as a ratio.
pub fn ratio(ours: Option<Run>, theirs: Option<Run>, figure: fn(Run) -> f64) -> Option<f64> {
    Some(figure(ours?) / figure(theirs?))
}
