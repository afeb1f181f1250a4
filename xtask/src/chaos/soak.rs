//! Scaling, updates and relinking under load, for long enough that a leak shows.

use std::fs;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::application::Application;
use super::history::History;
use super::load::{self, Load};
use super::rig::{Program, Rig};
use crate::bench::megabytes;

const FIGURES: [&str; 3] = ["memory in MB", "threads", "descriptors"];
/// How far each may grow between the second quarter of the run and the last, on top of a tenth.
const SLACK: [f64; 3] = [4.0, 2.0, 4.0];

/// The [`FIGURES`] of each host.
type Sample = [[f64; 3]; 3];

pub fn run(rig: Rig, minutes: u64) -> Result<()> {
    let mut application = Application::start(rig.operator.clone())?;
    let spare = application.publish("spare", 1)?;
    let load = Load::start(rig.operator.clone(), &[]);
    let end = Instant::now() + Duration::from_secs(60 * minutes);
    let served = AtomicU64::new(0);
    let failed = AtomicU64::new(0);
    let press = |host: usize| {
        for instruction in ["call/near/say/x", "call/back/say/x", "send/back/20000"]
            .iter()
            .cycle()
            .take_while(|_| Instant::now() < end)
        {
            let outcome = load::ask(host, instruction)
                .inspect_err(|error| eprintln!("{instruction} on the host {host}: {error:#}"));
            if outcome.is_ok() { &served } else { &failed }.fetch_add(1, Relaxed);
            std::thread::sleep(Duration::from_millis(2));
        }
    };
    let mut samples = Vec::new();
    let mut rounds = 0;
    std::thread::scope(|scope| {
        (0..3).for_each(|host| drop(scope.spawn(move || press(host))));
        while Instant::now() < end {
            rounds += 1;
            churn(&rig, &mut application, &spare, rounds)?;
            samples.push(sample(&rig)?);
        }
        anyhow::Ok(())
    })?;
    let history = super::trial::finish(&rig.operator, load, History::default())?;
    let served = served.into_inner();
    let failed = failed.into_inner();
    let breaches = history.check();
    println!("{rounds} rounds, {served} calls served and {failed} failed; {}", history.summary());
    let grown = report(&samples)?;
    ensure!(grown.is_empty(), "these have grown: {grown:?}");
    ensure!(breaches.is_empty() && failed == 0, "calls have failed, or promises were broken: {breaches:?}");
    Ok(())
}

/// A rollout of new code with a new count, and an actor that is started, linked and removed by hand.
fn churn(rig: &Rig, application: &mut Application, spare: &str, round: u32) -> Result<()> {
    application.prepare_update()?;
    application.count = 8 + round * 37 % 100;
    application.deploy(round as usize % 3)?;
    let lines = [
        format!("start actor {spare}"),
        format!("link put spare httpserver wasmcloud:httpserver PORT={}", 9000 + round % 50),
        format!("link put spare keyvalue wasmcloud:keyvalue BUCKET=spare-{round}"),
        "link del spare wasmcloud:httpserver".to_owned(),
        "link del spare wasmcloud:keyvalue".to_owned(),
        "stop actor spare".to_owned(),
    ];
    lines.iter().try_for_each(|line| rig.operator.ask(round as usize % 3, line).map(drop))?;
    application.settle()
}

fn sample(rig: &Rig) -> Result<Sample> {
    let of = |host: usize| {
        let process = rig.process(Program::Host(host))?;
        let count = |directory: &str| {
            anyhow::Ok(fs::read_dir(format!("/proc/{process}/{directory}"))?.count() as f64)
        };
        anyhow::Ok([megabytes(process, "VmRSS")?, count("task")?, count("fd")?])
    };
    Ok([of(0)?, of(1)?, of(2)?])
}

/// Prints the median of each quarter, and gives what has grown.
fn report(samples: &[Sample]) -> Result<Vec<String>> {
    ensure!(samples.len() >= 4, "there were too few rounds to compare");
    let mut grown = Vec::new();
    for (figure, host) in (0..3).flat_map(|figure| (0..3).map(move |host| (figure, host))) {
        let medians = [0, 1, 2, 3].map(|quarter| {
            let part = &samples[samples.len() * quarter / 4..samples.len() * (quarter + 1) / 4];
            let mut values: Vec<f64> = part.iter().map(|sample| sample[host][figure]).collect();
            values.sort_by(f64::total_cmp);
            values[values.len() / 2]
        });
        let name = format!("{} of the host {host}", FIGURES[figure]);
        println!("{name}, by quarter: {medians:.0?}");
        grown.extend((medians[3] > medians[1] * 1.1 + SLACK[figure]).then_some(name));
    }
    Ok(grown)
}
