//! A lattice of the usual size, beside one of ten times that.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::Value;

use super::Bench;
use super::goals::Goal;
use super::lattice::Lattice;
use super::race::{Contender, median, ratio};
use super::servers::{busyness, megabytes};
use super::wrk::Wrk;
use crate::guests;
use crate::shell::read;

/// For each host.
const LINKS: usize = 100;
const APPLICATIONS: usize = 10;
/// It spans a heartbeat.
const IDLE: Duration = Duration::from_secs(30);
/// How much two figures that should be equal may differ on a shared machine.
const NOISE: f64 = 1.1;

struct Grown {
    name: String,
    lattice: Lattice,
    /// Every link is on this port, and the first host serves them all.
    port: u16,
}

fn timed<T>(what: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    let outcome = work()?;
    println!("  {what} in {:.1?}", started.elapsed());
    Ok(outcome)
}

fn grow(scratch: &Path, hosts: usize) -> Result<Grown> {
    let mut lattice = Lattice::start(&scratch.join(hosts.to_string()))?;
    let probe = guests::module("probe");
    let port = lattice.deploy(&probe, "caller", "--warm")?;
    let applications = hosts * APPLICATIONS;
    let name = format!("{hosts} hosts, {} links, {applications} applications", hosts * LINKS);
    println!("\n{name}");
    let [mut links, mut deploy] = [
        lattice.crowd("links", hosts * LINKS - applications, &port.to_string())?,
        lattice.crowd("applications", applications, &port.to_string())?,
    ];
    timed("the links that no application has are put", || read(&mut links))?;
    timed("the other hosts join, one by one,", || (1..hosts).try_for_each(|_| lattice.add_host(None)))?;
    lattice.add_actor(&probe, "callee", 1, "--warm")?;
    timed("the applications are deployed", || read(&mut deploy))?;
    let listed: Value = serde_json::from_str(&timed("`wash get links` answers", || {
        read(&mut lattice.wash("get links -o json"))
    })?)?;
    ensure!(listed["links"].as_array().map(Vec::len) == Some(hosts * LINKS + 1), "links are missing");
    Ok(Grown { name, lattice, port })
}

impl Grown {
    /// Prints what it costs when idle, and gives the bytes of its traffic in a second, for each host.
    fn idle(&self) -> Result<f64> {
        println!("\n{}, idle", self.name);
        let processes = self.lattice.processes();
        let before = self.lattice.traffic()?;
        let percents = busyness(&processes, IDLE)?;
        let after = self.lattice.traffic()?;
        let [messages, bytes] =
            [0, 1].map(|index| (after[index] - before[index]) / IDLE.as_secs_f64() / processes.len() as f64);
        let memory: Vec<f64> =
            processes.iter().map(|host| megabytes(*host, "VmRSS")).collect::<Result<_>>()?;
        println!(
            "  NATS takes and delivers {messages:.1} messages and {bytes:.0} bytes a second for each host"
        );
        for (figures, unit) in [(percents, "% of a core"), (memory, " MB")] {
            let most = figures.iter().copied().fold(0.0, f64::max);
            println!("  a host uses {:.2}{unit} at the median, and {most:.2} at most", median(figures));
        }
        Ok(bytes)
    }
}

impl Bench {
    pub(super) fn growth(&self, scratch: &Path) -> Result<Vec<Goal>> {
        let usual = grow(scratch, 10)?;
        let large = grow(scratch, 100)?;
        let wrk = &Wrk::new(scratch, 1, "")?;
        let mut goals = Vec::new();
        for (what, path) in [("within a host", "/say/hi"), ("between hosts", "/call/callee/say/hi")] {
            let contenders = [&usual, &large].map(|Grown { name, lattice, port }| {
                Some(Contender::new(name, lattice.processes()[..1].to_vec(), move |seconds| {
                    wrk.run(*port, path, seconds)
                }))
            });
            let [usual, large] = self.race(&format!("One call at a time, {what}"), contenders)?;
            let what = format!("A call's p50 {what}, at ten times the size");
            goals.push(Goal::at_most(&what, ratio(large, usual, |run| run.p50), NOISE));
        }
        // This comes last, when the hosts have also got ready to take over each other's work.
        let traffic = large.idle()? / usual.idle()?;
        goals.push(Goal::at_most("Control traffic for each host, at ten times the size", traffic, NOISE));
        Ok(goals)
    }
}
