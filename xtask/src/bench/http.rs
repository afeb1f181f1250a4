//! HTTP into a component and a classic actor, beside `wasmtime serve`, wasmCloud, and hyper with no guest.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::Bench;
use super::classic::Classic;
use super::goals::Goal;
use super::lattice::Lattice;
use super::race::{Contender, Run, ratio};
use super::servers::{Server, check_hello, free_port, load_program, request, until};
use super::wrk::Wrk;
use crate::shell::{command, dist_wash, read, root};
use crate::{components, guests, tools};

const SPINNERS: u16 = 16;
const SAMPLES: usize = 50;
/// The fastest settings of Wasmtime's pool that are known.
const POOLED: &str = "-Opooling-allocator=y,pooling-memory-keep-resident=2097152,pooling-table-keep-resident=65536,\
                      pooling-pagemap-scan=auto,pooling-decommit-batch-size=32";

/// A server that answers.
struct Site {
    name: &'static str,
    port: u16,
    processes: Vec<u32>,
    _running: Box<dyn Send>,
}

impl Site {
    fn new(name: &'static str, port: u16, processes: Vec<u32>, running: impl Send + 'static) -> Result<Self> {
        until(name, || check_hello(port))?;
        Ok(Self { name, port, processes, _running: Box::new(running) })
    }

    /// The `program` for a free port.
    fn of(name: &'static str, scratch: &Path, program: impl FnOnce(u16) -> Command) -> Result<Self> {
        let port = free_port()?;
        let server = Server::spawn(&mut program(port), &scratch.join(format!("{port}.log")))?;
        Self::new(name, port, vec![server.id()], server)
    }

    fn under<'a>(&'a self, wrk: &'a Wrk) -> Contender<'a> {
        Contender::new(self.name, self.processes.clone(), |seconds| wrk.run(self.port, "/", seconds))
    }
}

/// `path`, if it is there. Otherwise this says that the peer `name` is not.
fn peer(name: &str, flag: &str, path: Option<PathBuf>) -> Option<PathBuf> {
    let version = path.as_ref().and_then(|path| read(command(path).arg("--version")).ok());
    match &version {
        Some(version) => println!("A peer is {version}"),
        None => println!("{name} is ABSENT; give its program with {flag}"),
    }
    version.and(path)
}

impl Bench {
    pub(super) fn http(&self, scratch: &Path) -> Result<Vec<Goal>> {
        let component = components::build(&dist_wash()?, "hello-rust")?;
        let actor = guests::module("classic_echo");
        let bare = load_program("bare")?;
        println!();
        let wasmtime =
            peer("Wasmtime", "--wasmtime", self.wasmtime.clone().or_else(|| tools::wasmtime().ok()));
        let wasmcloud = peer("wasmCloud", "--wasmcloud", self.wasmcloud.clone());
        let ours = |name: &'static str, guest: &Path, flags: &str| {
            let lattice = Lattice::start(&scratch.join(name.replace([',', ' '], "")))?;
            let port = lattice.deploy(guest, "hello", &format!("--count {} {flags}", self.connections))?;
            Site::new(name, port, lattice.processes(), lattice).map(Some)
        };
        let serve = |name: &'static str, flags: &[&str]| {
            let start = |wasmtime: &PathBuf| {
                Site::of(name, scratch, |port| {
                    let mut program = command(wasmtime);
                    program
                        .args(["serve", "--addr", &format!("127.0.0.1:{port}")])
                        .args(flags)
                        .arg(&component);
                    program
                })
            };
            wasmtime.as_ref().map(start).transpose()
        };
        let classic = |(host, provider): (&PathBuf, &PathBuf)| {
            let classic = Classic::start(&scratch.join("classic"), host, provider, &actor, self.connections)?;
            Site::new("wasmCloud, echo actor", classic.port, classic.processes(), classic)
        };
        let sites = [
            ours("wash, component, fresh", &component, "")?,
            serve("wasmtime serve", &[])?,
            serve("wasmtime serve, pool tuned", &[POOLED])?,
            ours("wash, component, warm", &component, "--warm")?,
            serve("wasmtime serve, reusing instances", &[POOLED, "--max-instance-reuse-count=10000"])?,
            Some(Site::of("hyper, no guest", scratch, |port| {
                let mut program = command(&bare);
                program.args(["http", &port.to_string()]);
                program
            })?),
            ours("wash, echo actor, fresh", &actor, "")?,
            wasmcloud.as_ref().zip(self.wasmcloud_http.as_ref()).map(classic).transpose()?,
            ours("wash, echo actor, warm", &actor, "--warm")?,
        ];
        let wrk = Wrk::new(scratch, self.connections, "")?;
        let runs =
            self.race("HTTP requests", sites.each_ref().map(|site| Some(site.as_ref()?.under(&wrk))))?;
        let [fresh, plain, pooled, warm, reusing, hyper, echo, wasmcloud, _] =
            std::array::from_fn(|index| sites[index].as_ref().zip(runs[index]));
        let pairs = [
            ("A fresh component, to wasmtime serve", fresh, plain, 2.0),
            ("A fresh component, to wasmtime serve with its pool tuned", fresh, pooled, 1.3),
            ("A warm component, to wasmtime serve reusing instances", warm, reusing, 1.0),
            ("A fresh classic actor, to wasmCloud 0.82", echo, wasmcloud, 10.0),
        ];
        let rates = |ours: Entry<'_>, theirs: Entry<'_>| Some(ours?.1.rate / theirs?.1.rate);
        let mut goals = Vec::new();
        for (what, ours, theirs, wanted) in pairs {
            goals.push(Goal::at_least(what, rates(ours, theirs), wanted));
            goals.push(Goal::at_most(
                "  p99 at the same offered load",
                self.tails(scratch, ours, theirs)?,
                1.0,
            ));
        }
        goals.push(Goal::at_least("A warm component, to hyper with no guest", rates(warm, hyper), 0.65));
        goals.push(beside_spinners(&Lattice::start(&scratch.join("spinners"))?)?);
        Ok(goals)
    }

    /// The ratio of two servers' p99, when each is offered half of what the slower can take.
    fn tails(&self, scratch: &Path, ours: Entry<'_>, theirs: Entry<'_>) -> Result<Option<f64>> {
        let Some(((ours, our_top), (theirs, their_top))) = ours.zip(theirs) else { return Ok(None) };
        let rate = (our_top.rate.min(their_top.rate) / 2.0).round();
        let wrk = Wrk::steady(scratch, self.connections, rate)?;
        let [ours, theirs] = self
            .race(&format!("Offered {rate} a second"), [ours, theirs].map(|site| Some(site.under(&wrk))))?;
        Ok(ratio(ours, theirs, |run| run.p99))
    }
}

/// A server and its best, unless it is absent.
type Entry<'a> = Option<(&'a Site, Run)>;

/// Times requests to one actor, one after another, while another actor of its host loops.
fn beside_spinners(lattice: &Lattice) -> Result<Goal> {
    let port = lattice.deploy(&root().join("wash-cli/guests/hello.wasm"), "hello", "")?;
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
    let median = times[SAMPLES / 2];
    let slowest = times[SAMPLES - 1];
    println!(
        "\nWhile {SPINNERS} calls spin, {SAMPLES} requests to another actor take {median:.1?} at the median"
    );
    Ok(Goal::at_most("The slowest request beside spinning calls, in ms", slowest.as_secs_f64() * 1e3, 250.0))
}
