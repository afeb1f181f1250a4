//! The machines: three hub nodes, three hosts that each have a leaf node, and a registry, as `deploy/` sets them up.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::wire::{Machine, Wire, address};
use crate::shell::{command, read, root};
use crate::tools;

pub const HUBS: [Machine; 3] = [0, 1, 2];
pub const HOSTS: [Machine; 3] = [3, 4, 5];
pub const REGISTRY: Machine = 6;
/// This program. Its paths never fail, so that it sees what a client on each machine would.
const OBSERVER: Machine = 7;
pub const MONITOR_PORT: u16 = 8222;
/// How long anything may take before it counts as never.
const PATIENCE: Duration = Duration::from_secs(90);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Program {
    Hub(usize),
    Leaf(usize),
    Host(usize),
    Registry,
}

/// `wash`, as someone on one of the hosts' machines runs it.
#[derive(Clone)]
pub struct Operator {
    wash: PathBuf,
    pub directory: PathBuf,
}

impl Operator {
    pub fn command(&self, host: usize, line: &str) -> Command {
        let mut wash = self.on(HOSTS[host], &self.wash);
        wash.env("WASH_HOME", self.directory.join("operator")).args(line.split_whitespace());
        wash
    }

    pub fn ask(&self, host: usize, line: &str) -> Result<Value> {
        Ok(serde_json::from_str(&read(self.command(host, line).args(["-o", "json"]))?)?)
    }

    fn on(&self, machine: Machine, program: impl AsRef<OsStr>) -> Command {
        let mut command = command("nsenter");
        command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").current_dir(&self.directory);
        command.arg(format!("--net=/run/netns/m{machine}")).arg(program);
        command
    }
}

pub struct Rig {
    pub operator: Operator,
    pub wire: Arc<Wire>,
    /// How many seconds the clock of the next host to start is off.
    pub skew: i32,
    cluster_seed: String,
    running: BTreeMap<Program, Child>,
}

impl Rig {
    /// The hosts start with everything else, and so before NATS is ready.
    pub fn start(wash: PathBuf, directory: PathBuf) -> Result<Self> {
        let operator = Operator { wash, directory };
        read(command("mount").args(["-t", "tmpfs", "tmpfs", "/run"]))?;
        let wire = Wire::lay(OBSERVER + 1)?;
        let ip = tools::ip()?;
        for machine in 0..=OBSERVER {
            let mut lines = vec![
                format!("address add {}/24 dev wire{machine}", address(machine)),
                "link set lo up".to_owned(),
            ];
            lines.push(format!("link set wire{machine} mtu 9000 up"));
            if machine != OBSERVER {
                read(command(&ip).args(["netns", "add", &format!("m{machine}")]))?;
                read(command(&ip).args([
                    "link",
                    "set",
                    &format!("wire{machine}"),
                    "netns",
                    &format!("m{machine}"),
                ]))?;
            }
            for line in lines {
                read(
                    if machine == OBSERVER { command(&ip) } else { operator.on(machine, &ip) }
                        .args(line.split(' ')),
                )?;
            }
        }
        wire.start();
        let cluster_seed =
            operator.ask(0, "keys gen cluster")?["seed"].as_str().context("no seed was made")?.to_owned();
        let mut rig = Self { operator, wire, skew: 0, cluster_seed, running: BTreeMap::new() };
        for hub in 0..3 {
            fs::create_dir(Self::disk(hub))?;
            read(command("mount").args(["-t", "tmpfs", "-o", "size=256m", "tmpfs"]).arg(Self::disk(hub)))?;
        }
        rig.revive().map(|()| rig)
    }

    /// Where a hub node keeps its store.
    pub fn disk(hub: usize) -> PathBuf {
        format!("/run/hub-{hub}").into()
    }

    /// Starts all that is not running.
    pub fn revive(&mut self) -> Result<()> {
        let all = [Program::Hub, Program::Leaf, Program::Host].into_iter().flat_map(|kind| (0..3).map(kind));
        all.chain([Program::Registry]).try_for_each(|program| self.spawn(program))
    }

    pub fn spawn(&mut self, program: Program) -> Result<()> {
        if !self.running.contains_key(&program) {
            let name = format!("{program:?}.log").to_lowercase().replace('(', "-").replace(')', "");
            let log = File::options().create(true).append(true).open(self.operator.directory.join(name))?;
            self.running
                .insert(program, self.command(program)?.stdout(log.try_clone()?).stderr(log).spawn()?);
        }
        Ok(())
    }

    pub fn kill(&mut self, program: Program) {
        if let Some(mut child) = self.running.remove(&program) {
            let _ = (child.kill(), child.wait());
        }
    }

    pub fn process(&self, program: Program) -> Result<u32> {
        Ok(self.running.get(&program).with_context(|| format!("{program:?} is not running"))?.id())
    }

    pub fn signal(&self, program: Program, signal: &str) -> Result<()> {
        read(command("sh").args(["-c", &format!("kill -{signal} {}", self.process(program)?)])).map(drop)
    }

    fn command(&self, program: Program) -> Result<Command> {
        let urls = |login: &str, port: u16, first: usize| {
            json!([0, 1, 2].map(|hub| format!("{login}@{}:{port}", address(HUBS[(first + hub) % 3]))))
                .to_string()
        };
        let nats = |machine: Machine, file: &str| {
            let mut nats = self.operator.on(machine, tools::nats_server()?);
            nats.args(["-m", &MONITOR_PORT.to_string(), "-c"]).arg(root().join("deploy").join(file));
            nats.envs([
                ("HUB_PASSWORD", "one"),
                ("LEAF_PASSWORD", "two"),
                ("LEAF_CLIENTS", "127.0.0.1:4222"),
            ]);
            anyhow::Ok(nats)
        };
        let mut command;
        match program {
            Program::Hub(hub) => {
                command = nats(HUBS[hub], "hub.conf")?;
                command.envs([
                    ("HUB_CLIENTS", "0.0.0.0:4223"),
                    ("HUB_CLUSTER", "0.0.0.0:6222"),
                    ("HUB_LEAVES", "0.0.0.0:7422"),
                ]);
                command
                    .env("HUB_NAME", format!("hub-{hub}"))
                    .env("HUB_ROUTES", urls("nats://hub:one", 6222, 0));
                command.env("HUB_DATA", json!(Self::disk(hub).join("store")).to_string());
            }
            Program::Leaf(host) => {
                command = nats(HOSTS[host], "leaf.conf")?;
                command.env("LEAF_HUBS", urls("nats-leaf://leaf:two", 7422, host));
            }
            Program::Host(host) => {
                let flags =
                    format!("--js-domain hub --js-replicas 3 --allowed-insecure {}:5000", address(REGISTRY));
                command = self.operator.command(host, &format!("host {flags}"));
                command.env("WASH_HOME", self.operator.directory.join(format!("host-{host}")));
                command.env("WASMCLOUD_CLUSTER_SEED", &self.cluster_seed);
                if self.skew != 0 {
                    command
                        .env("LD_PRELOAD", tools::libfaketime()?)
                        .env("FAKETIME", format!("{:+}", self.skew));
                    command.envs([
                        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
                        ("FAKETIME_DISABLE_SHM", "1"),
                        ("NO_FAKE_STAT", "1"),
                    ]);
                }
            }
            Program::Registry => {
                let storage = json!({ "filesystem": { "rootdirectory": "/run/registry" } });
                let settings =
                    json!({ "version": "0.1", "storage": storage, "http": { "addr": "0.0.0.0:5000" } });
                fs::write("/run/registry.yml", settings.to_string())?;
                command = self.operator.on(REGISTRY, tools::registry()?);
                command.args(["serve", "/run/registry.yml"]);
            }
        }
        Ok(command)
    }
}

/// What `attempt` gives once it succeeds.
pub fn until<T>(what: &str, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Err(error) if started.elapsed() > PATIENCE => {
                return Err(error.context(format!("waited {PATIENCE:?} for {what}")));
            }
            Err(_) => std::thread::sleep(Duration::from_millis(100)),
            done => return done,
        }
    }
}
