//! What an idle host costs, and an idle actor.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::Value;

use super::goals::Goal;
use super::lattice::Lattice;
use super::servers::{busyness, get, megabytes};
use crate::guests;
use crate::shell::read;

const ACTORS: usize = 10_000;
/// How many actors of an ordinary size follow those.
const ORDINARY: usize = 40;
/// It spans a heartbeat, and is longer than any instance is kept.
const IDLE: Duration = Duration::from_secs(30);

/// A host that has been left alone.
struct Idle {
    percent: f64,
    /// In megabytes, with the pages of files that the kernel may take back.
    resident: f64,
    private: f64,
}

impl Idle {
    fn measure(lattice: &Lattice, what: &str) -> Result<Self> {
        let host = lattice.processes()[0];
        let percent = busyness(&[host], IDLE)?[0];
        let idle =
            Self { percent, resident: megabytes(host, "VmRSS")?, private: megabytes(host, "RssAnon")? };
        println!("{what:46}{percent:>11.2}{:>13.1}{:>13.1}", idle.resident, idle.private);
        Ok(idle)
    }

    fn report_growth(&self, before: &Self, actors: usize) {
        let [resident, private] = [self.resident - before.resident, self.private - before.private]
            .map(|growth| growth * 1e3 / actors as f64);
        println!("  each takes {resident:.0} kB, of which {private:.0} kB are private");
    }
}

pub fn run(scratch: &Path) -> Result<Vec<Goal>> {
    let lattice = Lattice::start(scratch)?;
    let probe = guests::module("probe");
    let host = &lattice.hosts[0].0;
    let mut crowd = lattice.crowd("actors", ACTORS, host)?;
    println!("\n{:46}{:>11}{:>13}{:>13}", "An idle host", "% of a core", "resident MB", "private MB");
    let empty = Idle::measure(&lattice, "with the HTTP server")?;
    let port = lattice.deploy(&probe, "caller", "")?;
    let one = Idle::measure(&lattice, "and one actor")?;

    let started = Instant::now();
    read(&mut crowd)?;
    let time = started.elapsed();
    for alias in (0..ACTORS).map(|number| format!("a{number}")) {
        ensure!(get(port, &format!("/call/{alias}/"))? == alias, "the actor {alias} gives another's answer");
    }
    let inventory: Value =
        serde_json::from_str(&read(&mut lattice.wash(&format!("get inventory {host} -o json")))?)?;
    ensure!(inventory.to_string().matches("instance_id").count() > ACTORS, "the inventory is not whole");
    let small = Idle::measure(&lattice, &format!("and {ACTORS} small ones, each called once"))?;
    small.report_growth(&one, ACTORS);
    println!("  signing, compiling and starting them took {time:.0?}");

    let mut code = fs::read(&probe)?;
    let place = code.windows(12).position(|bytes| bytes == b"version-0000").unwrap_or_default();
    for number in 0..ORDINARY {
        let name = format!("version-{:04}", number + 1);
        let file = scratch.join("ordinary.wasm");
        code[place..place + name.len()].copy_from_slice(name.as_bytes());
        fs::write(&file, &code)?;
        lattice.add_actor(&file, &format!("b{number}"), 0, "")?;
        ensure!(get(port, &format!("/call/b{number}/version"))? == name, "{name} gives another's answer");
    }
    let what = format!("and {ORDINARY} of {} kB, each called once", code.len() / 1000);
    Idle::measure(&lattice, &what)?.report_growth(&small, ORDINARY);
    Ok(vec![
        Goal::at_most("An idle host, in % of a core", empty.percent, 1.0),
        Goal::at_most("An idle host, in MB", empty.resident, 50.0),
    ])
}
