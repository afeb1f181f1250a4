//! A lattice to measure.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use super::servers::{Server, free_port, get, load_program, until};
use crate::shell::{command, dist_wash, read};
use crate::tools;

/// Hosts with default settings, on a NATS server of their own.
pub struct Lattice {
    program: PathBuf,
    pub home: PathBuf,
    pub nats_port: String,
    monitor_port: u16,
    /// Each with its id.
    pub hosts: Vec<(String, Server)>,
    _nats: Server,
}

impl Lattice {
    pub fn empty(home: &Path) -> Result<Self> {
        Self::on_jetstream(home, "")
    }

    /// One with no host, whose JetStream has these `settings`.
    pub fn on_jetstream(home: &Path, settings: &str) -> Result<Self> {
        fs::create_dir_all(home)?;
        fs::write(home.join("nats.conf"), format!("jetstream {{ {settings} }}"))?;
        let program = dist_wash()?;
        let nats_port = free_port()?.to_string();
        let mut nats = command(tools::nats_server()?);
        let monitor_port = free_port()?;
        nats.args([
            "-a",
            "127.0.0.1",
            "-p",
            &nats_port,
            "-m",
            &monitor_port.to_string(),
            "-c",
            "nats.conf",
            "-sd",
        ])
        .arg(home)
        .current_dir(home);
        let _nats = Server::spawn(&mut nats, &home.join("nats.log"))?;
        let lattice =
            Self { program, home: home.to_owned(), nats_port, monitor_port, hosts: Vec::new(), _nats };
        until("nats-server", || read(&mut lattice.wash("get hosts")))?;
        Ok(lattice)
    }

    pub fn processes(&self) -> Vec<u32> {
        self.hosts.iter().map(|(_, host)| host.id()).collect()
    }

    /// With a `core`, the host runs only there.
    pub fn add_host(&mut self, core: Option<usize>) -> Result<()> {
        let mut host = self.wash("host --allow-file-load");
        if let Some(core) = core {
            host = self.in_home(command("taskset"));
            host.args(["-c", &core.to_string()]).arg(&self.program).args(["host", "--allow-file-load"]);
        }
        self.attend(host)
    }

    fn attend(&mut self, mut host: Command) -> Result<()> {
        let _ = fs::remove_file(self.home.join("host.log"));
        let host = Server::spawn(&mut host, &self.home.join("host.log"))?;
        let id = || {
            Ok(self
                .log()?
                .split_once("Host ")
                .and_then(|(_, rest)| rest.get(..56))
                .context("it has not said its id")?
                .to_owned())
        };
        self.hosts.push((until("the host", id)?, host));
        Ok(())
    }

    /// One host, with the HTTP server.
    pub fn start(home: &Path) -> Result<Self> {
        Self::start_with(home, &dist_wash()?, "")
    }

    /// The same, but the host is `program` with `flags`.
    pub fn start_with(home: &Path, program: &Path, flags: &str) -> Result<Self> {
        let mut lattice = Self { program: program.to_owned(), ..Self::empty(home)? };
        lattice.attend(lattice.wash(&format!("host --allow-file-load {flags}")))?;
        read(&mut lattice.wash("start provider builtin://httpserver"))?;
        Ok(lattice)
    }

    pub fn wash(&self, line: &str) -> Command {
        let mut wash = self.in_home(command(&self.program));
        wash.args(line.split_whitespace());
        wash
    }

    pub fn in_home(&self, mut command: Command) -> Command {
        command
            .env_clear()
            .env("WASH_HOME", &self.home)
            .env("NATS_PORT", &self.nats_port)
            .current_dir(&self.home);
        command
    }

    /// Signs and starts `module` as the actor `name`, and gives the port on which it answers.
    pub fn deploy(&self, module: &Path, name: &str, flags: &str) -> Result<u16> {
        let port = free_port()?;
        read(self.wash(&format!("claims sign --http_server -n {name} -d {name}.wasm")).arg(module))?;
        read(&mut self.wash(&format!("start actor {name}.wasm {flags}")))?;
        read(&mut self.wash(&format!("link put {name} httpserver wasmcloud:httpserver PORT={port}")))?;
        Ok(port)
    }

    /// Starts `module` with the call alias `name` on the host that is `index`th.
    pub fn add_actor(&self, module: &Path, name: &str, index: usize, flags: &str) -> Result<()> {
        // A module's key goes by the name of its file.
        fs::copy(module, self.home.join(format!("{name}.wasm")))?;
        read(&mut self.wash(&format!("claims sign {name}.wasm -a {name}")))?;
        read(&mut self.wash(&format!("start actor {name}_s.wasm {flags} --host-id {}", self.hosts[index].0)))
            .map(drop)
    }

    /// The command that adds `count` actors, links or applications.
    pub fn crowd(&self, what: &str, count: usize, place: &str) -> Result<Command> {
        let mut crowd = self.in_home(command(load_program("crowd")?));
        crowd.args([&self.nats_port, what, &count.to_string(), place]);
        Ok(crowd)
    }

    /// The messages and the bytes that NATS has taken and delivered so far.
    pub fn traffic(&self) -> Result<[f64; 2]> {
        let counters: Value = serde_json::from_str(&get(self.monitor_port, "/varz")?)?;
        let counter = |name: String| counters[&name].as_f64().with_context(|| format!("NATS has no {name}"));
        let both = |unit: &str| anyhow::Ok(counter(format!("in_{unit}"))? + counter(format!("out_{unit}"))?);
        Ok([both("msgs")?, both("bytes")?])
    }

    /// That of the latest host.
    pub fn log(&self) -> Result<String> {
        Ok(fs::read_to_string(self.home.join("host.log"))?)
    }
}
