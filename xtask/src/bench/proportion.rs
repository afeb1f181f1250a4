//! Whether ten times the job takes no more than ten times as long.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::{Value, json};

use super::goals::Goal;
use super::lattice::Lattice;
use super::servers::get;
use crate::guests;
use crate::shell::read;

/// What is counted, how much of it is usual, and how long so much takes.
type Job<'a> = (&'a str, usize, &'a dyn Fn(usize) -> Result<Duration>);

/// The quickest of five tries.
fn time(job: impl Fn() -> Result<String>) -> Result<Duration> {
    (0..5).try_fold(Duration::MAX, |best, _| {
        let began = Instant::now();
        job().map(|_| best.min(began.elapsed()))
    })
}

fn manifest(components: usize) -> String {
    let actor = |number: usize| {
        let link = json!({ "type": "linkdef", "properties": { "target": "web", "values": { "PATH": format!("/{number}") } } });
        json!({ "name": format!("a{number}"), "type": "actor", "properties": { "image": format!("example.com/a{number}:1") }, "traits": [link] })
    };
    let web =
        json!({ "name": "web", "type": "capability", "properties": { "image": "builtin://httpserver" } });
    let spec = json!({ "components": (0..components).map(actor).chain([web]).collect::<Value>() });
    json!({ "apiVersion": "core.oam.dev/v1beta1", "kind": "Application", "metadata": { "name": "a" }, "spec": spec }).to_string()
}

/// A module with this many empty custom sections, the most parts that a size can have.
fn module(sections: usize) -> Vec<u8> {
    [&b"\0asm\x01\0\0\0"[..], &b"\0\x02\x01a".repeat(sections)].concat()
}

pub fn run(scratch: &Path) -> Result<Vec<Goal>> {
    let mut lattice = Lattice::start(scratch)?;
    let port = lattice.deploy(&guests::module("probe"), "probe", "")?;
    lattice.add_host(None)?;
    lattice.add_actor(&guests::module("probe"), "far", 1, "")?;
    let wash = |line: &str| time(|| read(&mut lattice.wash(line)));
    let on_file = |line: &str, name: &str, content: &[u8]| {
        fs::write(scratch.join(name), content).map_err(Into::into).and_then(|()| wash(line))
    };
    let jobs: [Job<'_>; 7] = [
        ("components of a manifest", 60, &|size| {
            on_file("app validate a.json", "a.json", manifest(size).as_bytes())
        }),
        ("keys of a secret", 200, &|size| {
            wash(&(0..size).fold(format!("secrets put s{size}"), |line, key| format!("{line} k{key}=v")))
        }),
        ("sections of a module to sign", 100_000, &|size| {
            on_file("claims sign m.wasm", "m.wasm", &module(size))
        }),
        ("bytes of an archive", 10_000_000, &|size| {
            let _ = fs::remove_file(scratch.join("p.par"));
            fs::write(scratch.join("p"), vec![1; size])?;
            read(&mut lattice.wash("par create -n p -c a:b -v v -b p"))?;
            wash("inspect p.par")
        }),
        ("bytes of a response", 3_000_000, &|size| time(|| get(port, &format!("/repeat/{size}")))),
        ("bytes to another host and back", 2_000_000, &|size| {
            time(|| get(port, &format!("/send/far/{size}")))
        }),
        ("calls that one call makes", 500, &|size| time(|| get(port, &format!("/many/{size}/far")))),
    ];
    println!();
    let compare = |(what, usual, job): Job<'_>| {
        let once = job(usual)?;
        let tenfold = job(10 * usual)?;
        println!("{usual} {what} take {once:.1?}, and ten times as many {tenfold:.1?}");
        // A cost that grew with the square would show as up to a hundred.
        Ok(Goal::at_most(&format!("Ten times the {what}"), tenfold.div_duration_f64(once), 15.0))
    };
    jobs.into_iter().map(compare).collect()
}
