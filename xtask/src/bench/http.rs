//! HTTP into the hello examples, beside `wasmtime serve` and beside hyper with no guest.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::Bench;
use super::race::{Contender, Goal, Wrk};
use super::servers::{Lattice, Server, bare, check_hello, free_port, request, until};
use crate::shell::{command, read, release_wash, root};
use crate::{components, guests, tools};

const SPINNERS: u16 = 16;
const SAMPLES: usize = 50;
/// The fastest settings of Wasmtime's pool that are known.
const POOLED: &str = "-Opooling-allocator=y,pooling-memory-keep-resident=2097152,pooling-table-keep-resident=65536,\
                      pooling-pagemap-scan=auto,pooling-decommit-batch-size=32";

impl Bench {
    pub(super) fn http(&self, scratch: &Path) -> Result<Vec<Goal>> {
        let (wrk, wasmtime) = (
            Wrk::new(scratch, self.connections, "")?,
            self.wasmtime.clone().map_or_else(tools::wasmtime, Ok)?,
        );
        let (component, actor) =
            (components::build(&release_wash()?, "hello-rust")?, root().join("wash-cli/guests/hello.wasm"));
        println!("\nThe peer is {}", read(command(&wasmtime).arg("--version"))?);
        let (mut lattices, mut servers, wrk) = (Vec::new(), Vec::new(), &wrk);
        let contender = |name: &str, process: u32, port: u16| {
            until(name, || check_hello(port))
                .map(|()| Contender::new(name, vec![process], move |seconds| wrk.run(port, "/", seconds)))
        };
        let mut ours = |name: &str, guest: &Path, flags: &str| {
            let lattice = Lattice::start(&scratch.join(lattices.len().to_string()))?;
            let made = contender(
                name,
                lattice.hosts[0].1.id(),
                lattice.deploy(guest, "hello", &format!("--count {} {flags}", self.connections))?,
            );
            lattices.push(lattice);
            made
        };
        let mut theirs = |name: &str, flags: Option<&[&str]>| {
            let (port, mut program) =
                (free_port()?, command(if flags.is_some() { wasmtime.clone() } else { bare()? }));
            match flags {
                Some(flags) => program
                    .args(["serve", "--addr", &format!("127.0.0.1:{port}")])
                    .args(flags)
                    .arg(&component),
                None => program.args(["http", &port.to_string()]),
            };
            let server = Server::spawn(&mut program, &scratch.join(format!("{port}.log")))?;
            let made = contender(name, server.id(), port);
            servers.push(server);
            made
        };
        let contenders = [
            ours("wash, component, fresh", &component, "")?,
            theirs("wasmtime serve", Some(&[]))?,
            theirs("wasmtime serve, pool tuned", Some(&[POOLED]))?,
            ours("wash, component, warm", &component, "--warm")?,
            theirs("wasmtime serve, reusing instances", Some(&[POOLED, "--max-instance-reuse-count=10000"]))?,
            theirs("hyper, no guest", None)?,
            ours("wash, classic actor, fresh", &actor, "")?,
            ours("wash, classic actor, warm", &actor, "--warm")?,
        ];
        let [fresh, plain, pooled, warm, reusing, hyper, ..] = self.race("HTTP requests", contenders)?;
        let lattice = Lattice::start(&scratch.join("spinners"))?;
        beside_spinners(&lattice, lattice.deploy(&actor, "hello", "")?)?;
        Ok(vec![
            Goal("A fresh component, to wasmtime serve", fresh / plain, 2.0),
            Goal("The same, with its pool tuned", fresh / pooled, 1.3),
            Goal("A warm component, to wasmtime serve reusing instances", warm / reusing, 1.0),
            Goal("The same, to hyper with no guest", warm / hyper, 0.65),
        ])
    }
}

/// Times requests to `port`, one after another, while another actor of its host loops.
fn beside_spinners(lattice: &Lattice, port: u16) -> Result<()> {
    let spinning = lattice.deploy(&guests::module("probe"), "probe", &format!("--count {SPINNERS}"))?;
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
