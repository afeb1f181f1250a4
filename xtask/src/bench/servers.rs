//! The servers that are measured, each on loopback and killed on drop.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::shell::{cargo, command, read, release_wash, run, target};
use crate::tools;

const BODY: &str = "Hello from ";

pub struct Server(Child);

impl Server {
    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn spawn(command: &mut Command, log: &Path) -> Result<Self> {
        let log = File::create(log)?;
        Ok(Self(command.stdout(log.try_clone()?).stderr(log).spawn()?))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Hosts with default settings, on a NATS server of their own.
pub struct Lattice {
    program: PathBuf,
    home: PathBuf,
    pub nats_port: String,
    /// Each with its id.
    pub hosts: Vec<(String, Server)>,
    _nats: Server,
}

impl Lattice {
    pub fn empty(home: &Path) -> Result<Self> {
        fs::create_dir_all(home)?;
        let (program, nats_port) = (release_wash()?, free_port()?.to_string());
        let mut nats = command(tools::nats_server()?);
        nats.args(["-a", "127.0.0.1", "-p", &nats_port, "-js", "-sd"]).arg(home);
        let _nats = Server::spawn(&mut nats, &home.join("nats.log"))?;
        let lattice = Self { program, home: home.to_owned(), nats_port, hosts: Vec::new(), _nats };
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
        let mut lattice = Self::empty(home)?;
        lattice.add_host(None)?;
        read(&mut lattice.wash("start provider builtin://httpserver"))?;
        Ok(lattice)
    }

    pub fn wash(&self, line: &str) -> Command {
        let mut wash = self.in_home(command(&self.program));
        wash.args(line.split_whitespace());
        wash
    }

    fn in_home(&self, mut command: Command) -> Command {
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

    /// That of the latest host.
    pub fn log(&self) -> Result<String> {
        Ok(fs::read_to_string(self.home.join("host.log"))?)
    }
}

/// The program that does what a host does, without the host.
pub fn bare() -> Result<PathBuf> {
    run(cargo().args(["build", "--release", "--locked", "--package=espalier-bare", "--example=bare"]))?;
    Ok(target().join("release/examples/bare"))
}

pub fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

pub fn request(port: u16, path: &str) -> Result<TcpStream> {
    let mut stream = TcpStream::connect(("127.0.0.1", port))?;
    stream.write_all(
        format!("GET {path} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n").as_bytes(),
    )?;
    Ok(stream)
}

/// Fails unless `port` answers as the hello examples do.
pub fn check_hello(port: u16) -> Result<()> {
    let mut response = String::new();
    request(port, "/")?.read_to_string(&mut response)?;
    ensure!(response.starts_with("HTTP/1.1 200") && response.contains(BODY), "it answers {response:?}");
    Ok(())
}

pub fn until<T>(what: &str, attempt: impl Fn() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Err(error) if started.elapsed() > Duration::from_secs(30) => {
                bail!("{what} is not ready: {error:#}")
            }
            Err(_) => std::thread::sleep(Duration::from_millis(10)),
            ready => return ready,
        }
    }
}
