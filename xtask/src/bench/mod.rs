//! HTTP requests a second into a fresh instance: an actor on `wash`, and a component on
//! `wasmtime serve`. Both give the same response, and `wrk` loads them in turn.

mod healing;
mod servers;

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use serde_json::Value;

use self::servers::{Lattice, check_hello, request, until};
use crate::shell::{command, read, release_wash, root};
use crate::{components, guests, tools};

const SPINNERS: u16 = 16;
const SAMPLES: usize = 50;
/// Makes `wrk` end with one line of JSON.
const SUMMARY: &str = r#"
done = function(run, latency)
  local e = run.errors
  print(string.format('{"rate": %f, "p50": %d, "p99": %d, "errors": %d}', run.requests * 1e6 / run.duration,
    latency:percentile(50), latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout))
end
"#;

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
    /// Measure only this
    #[arg(long)]
    only: Option<Part>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Part {
    Speed,
    Healing,
}

struct Contender {
    name: String,
    port: u16,
    runs: Vec<Value>,
}

impl Contender {
    /// One figure from every run, in ascending order.
    fn sorted(&self, figure: &str) -> Vec<f64> {
        let mut values: Vec<f64> = self.runs.iter().filter_map(|run| run[figure].as_f64()).collect();
        values.sort_by(f64::total_cmp);
        values
    }

    fn median(&self, figure: &str) -> f64 {
        self.sorted(figure)[self.runs.len() / 2]
    }
}

impl Bench {
    pub fn run(self) -> Result<()> {
        if self.only.is_none_or(|only| only == Part::Speed) {
            self.speed()?;
        }
        if self.only.is_none_or(|only| only == Part::Healing) {
            healing::run(tempfile::tempdir()?.path(), self.rounds)?;
        }
        Ok(())
    }

    fn speed(&self) -> Result<()> {
        let (wrk, scratch) = (tools::wrk()?, tempfile::tempdir()?);
        let wasmtime = self.wasmtime.clone().map_or_else(tools::wasmtime, Ok)?;
        let script = scratch.path().join("summary.lua");
        fs::write(&script, SUMMARY)?;
        guests::build("tests/guests", &["--package=probe"])?;
        let lattice = Lattice::start(scratch.path())?;
        let ours = lattice.deploy(&root().join("wash-cli/guests/hello.wasm"), "hello", self.connections)?;
        let component = components::build(&release_wash()?, "hello-rust")?;
        let ours_too = lattice.deploy(&component, "component", self.connections)?;
        let (_server, theirs) = servers::wasmtime_serve(&wasmtime, &component, scratch.path())?;
        let peer = read(command(&wasmtime).arg("--version"))?;
        let version = read(&mut lattice.wash("--version"))?;
        let mut contenders = [
            (format!("{version}, classic actor"), ours),
            (format!("{version}, component"), ours_too),
            (format!("wasmtime {} serve, component", peer.split(' ').nth(1).unwrap_or_default()), theirs),
        ]
        .map(|(name, port)| Contender { name, port, runs: Vec::new() });
        let load = |port: u16, seconds: u16| -> Result<Value> {
            let options = ["-t1".to_owned(), format!("-c{}", self.connections), format!("-d{seconds}s")];
            let printed = read(
                command(&wrk).args(options).arg("-s").arg(&script).arg(format!("http://127.0.0.1:{port}/")),
            )?;
            serde_json::from_str(printed.lines().last().unwrap_or_default()).context("wrk gave no summary")
        };
        for contender in &contenders {
            until(&contender.name, || check_hello(contender.port))?;
            load(contender.port, 1)?;
        }
        for round in 1..=self.rounds {
            eprintln!("Round {round} of {}", self.rounds);
            for contender in &mut contenders {
                contender.runs.push(load(contender.port, self.seconds)?);
            }
        }
        self.report(&contenders)?;
        beside_spinners(&lattice, ours)
    }

    fn report(&self, contenders: &[Contender; 3]) -> Result<()> {
        let (Self { rounds, seconds, connections, .. }, cores) =
            (self, std::thread::available_parallelism()?);
        println!(
            "Medians of {rounds} rounds of `wrk -t1 -c{connections} -d{seconds}s`, which shares the {cores} cores\n"
        );
        println!(
            "{:38}{:>11}{:>18}{:>9}{:>9}{:>8}",
            "Fresh instance per request", "requests/s", "range", "p50 ms", "p99 ms", "errors"
        );
        for contender in contenders {
            let (name, rates, errors) =
                (&contender.name, contender.sorted("rate"), contender.sorted("errors").iter().sum::<f64>());
            let range = format!("{:.0} to {:.0}", rates[0], rates[rates.len() - 1]);
            let [rate, p50, p99] = ["rate", "p50", "p99"].map(|figure| contender.median(figure));
            println!("{name:38}{rate:>11.0}{range:>18}{:>9.2}{:>9.2}{errors:>8}", p50 / 1e3, p99 / 1e3);
        }
        let [actor, component, peer] = contenders.each_ref().map(|contender| contender.median("rate"));
        println!(
            "\nRatios: {:.2} for the actor and {:.2} for the component (goal: at least 1)",
            actor / peer,
            component / peer
        );
        Ok(())
    }
}

/// Times requests to `port`, one after another, while another actor of its host loops.
fn beside_spinners(lattice: &Lattice, port: u16) -> Result<()> {
    let spinning = lattice.deploy(&guests::module("probe"), "probe", SPINNERS)?;
    let _spinners = (0..SPINNERS).map(|_| request(spinning, "/spin")).collect::<Result<Vec<_>>>()?;
    until("the spinning actor", || {
        let count = lattice.log()?.matches("spinning").count();
        ensure!(count == usize::from(SPINNERS), "{count} calls spin");
        Ok(())
    })?;
    let time = |_| {
        let start = Instant::now();
        check_hello(port).map(|()| start.elapsed())
    };
    let mut times: Vec<Duration> = (0..SAMPLES).map(time).collect::<Result<_>>()?;
    ensure!(!lattice.log()?.contains("timed out"), "the samples outlasted the spinning calls");
    times.sort();
    let (median, slowest) = (times[SAMPLES / 2], times[SAMPLES - 1]);
    println!(
        "\nWhile {SPINNERS} calls spin, {SAMPLES} requests to another actor take {median:.1?} at the median"
    );
    println!("and {slowest:.1?} at worst (goal: within 250ms)");
    Ok(())
}
