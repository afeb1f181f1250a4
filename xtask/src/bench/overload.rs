//! A host at ten times its capacity. Requests arrive at a steady rate, whether or not earlier ones have been answered.

use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use super::goals::Goal;
use super::lattice::Lattice;
use super::servers::{get, megabytes};
use crate::guests;
use crate::shell::{read, root};

/// Between 10 and 25 ms of computing, by the machine.
const WORK: &str = "/work/12000";
const FLOOD: Duration = Duration::from_secs(20);

/// The calls a second that four patient clients get.
fn capacity(port: u16, time: Duration) -> f64 {
    let began = Instant::now();
    let client = || (0..).take_while(|_| began.elapsed() < time).filter(|_| get(port, WORK).is_ok()).count();
    let served: usize = std::thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(client)).into_iter().filter_map(|client| client.join().ok()).sum()
    });
    served as f64 / began.elapsed().as_secs_f64()
}

/// In milliseconds.
fn p99(mut times: Vec<Duration>) -> f64 {
    times.sort();
    times.get(times.len() * 99 / 100).map_or(f64::NAN, |time| time.as_secs_f64() * 1e3)
}

/// How long `job` takes, each time that it is done during a flood.
fn meanwhile(job: impl Fn() -> Result<String>) -> Result<Vec<Duration>> {
    let began = Instant::now();
    let time = |_| {
        std::thread::sleep(Duration::from_millis(100));
        let asked = Instant::now();
        job().map(|_| asked.elapsed())
    };
    (0..).take_while(|_| began.elapsed() < FLOOD).map(time).collect()
}

pub fn run(scratch: &Path) -> Result<Vec<Goal>> {
    let mut goals = Vec::new();
    for count in [4, 100_000] {
        let lattice = Lattice::start(&scratch.join(count.to_string()))?;
        let port = lattice.deploy(&guests::module("probe"), "busy", &format!("--count {count}"))?;
        let other = lattice.deploy(&root().join("wash-cli/guests/hello.wasm"), "other", "")?;
        let usual = capacity(port, Duration::from_secs(3));
        let host = lattice.processes()[0];
        let began = Instant::now();
        let outcomes = Mutex::new(Vec::new());
        let mut memory = Vec::new();
        let call = || {
            let asked = Instant::now();
            let status = get(port, WORK)
                .map_or_else(|error| if error.to_string().contains(" 503 ") { 503 } else { 0 }, |_| 200);
            outcomes.lock().into_iter().for_each(|mut outcomes| outcomes.push((status, asked.elapsed())));
        };
        let [bystander, commands] = std::thread::scope(|scope| {
            let watchers = [
                scope.spawn(|| meanwhile(|| get(other, "/"))),
                scope.spawn(|| {
                    meanwhile(|| read(&mut lattice.wash(&format!("get inventory {}", lattice.hosts[0].0))))
                }),
            ];
            for due in (0..)
                .map(|number| Duration::from_secs_f64(f64::from(number) / usual / 10.0))
                .take_while(|due| *due < FLOOD)
            {
                std::thread::sleep(due.saturating_sub(began.elapsed()));
                scope.spawn(call);
                if due.as_secs() >= 5 * (memory.len() as u64 + 1) {
                    memory.extend(megabytes(host, "VmRSS"));
                }
            }
            watchers.map(|watcher| watcher.join().unwrap_or_else(|_| Err(anyhow!("a client has panicked"))))
        });
        let length = began.elapsed().as_secs_f64();
        let after = capacity(port, Duration::from_secs(1));
        let outcomes = outcomes.into_inner()?;
        let [served, refused, failed] = [200, 503, 0].map(|wanted| {
            outcomes.iter().filter(|(status, _)| *status == wanted).map(|(_, time)| *time).collect::<Vec<_>>()
        });
        println!(
            "\nWith a count of {count} and a capacity of {usual:.0} calls a second, at ten times that for {FLOOD:?}"
        );
        println!(
            "  {} served, {} refused and {} failed; memory in MB, each 5 s: {memory:.0?}",
            served.len(),
            refused.len(),
            failed.len()
        );
        goals.extend([
            Goal::at_least(
                &format!("Count {count}: served in the flood / capacity"),
                served.len() as f64 / length / usual,
                0.7,
            ),
            Goal::at_least(&format!("Count {count}: the second after / capacity"), after / usual, 0.9),
            Goal::at_most(&format!("Count {count}: p99 of a served call, in ms"), p99(served), 2000.0),
            Goal::at_most(&format!("Count {count}: p99 of a refusal, in ms"), p99(refused), 100.0),
            Goal::at_most(&format!("Count {count}: p99 of another actor, in ms"), p99(bystander?), 100.0),
            Goal::at_most(&format!("Count {count}: p99 of a `wash` command, in ms"), p99(commands?), 1000.0),
        ]);
    }
    Ok(goals)
}
