//! HTTP requests a second into a fresh instance: an actor on `wash`, and a component on
//! `wasmtime serve`. Both give the same response, and `wrk` loads them in turn.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, value_parser};
use serde_json::Value;

use crate::shell::{command, read, release_wash, root};
use crate::{guests, tools};

const BODY: &str = "Hello from Espalier!\n";
/// Makes `wrk` end with one line of JSON.
const SUMMARY: &str = r#"
done = function(run, latency)
  local e = run.errors
  print(string.format('{"rate": %f, "p50": %d, "p99": %d, "errors": %d}', run.requests * 1e6 / run.duration,
    latency:percentile(50), latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout))
end
"#;

#[derive(Args)]
pub struct Bench {
    /// How many times each server is measured
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// The length of one measurement
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u16).range(1..))]
    seconds: u16,
    /// How many connections wrk keeps open
    #[arg(long, default_value_t = 32, value_parser = value_parser!(u16).range(1..))]
    connections: u16,
    /// The wasmtime program [default: a pinned release]
    #[arg(long)]
    wasmtime: Option<PathBuf>,
}

/// A process that is killed on drop.
struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

struct Contender {
    name: String,
    port: u16,
    runs: Vec<Value>,
    _servers: Vec<Server>,
}

impl Contender {
    /// One figure from every run, in ascending order.
    fn sorted(&self, figure: &str) -> Vec<f64> {
        let mut values: Vec<f64> = self.runs.iter().filter_map(|run| run[figure].as_f64()).collect();
        values.sort_by(f64::total_cmp);
        values
    }

    fn median(&self, figure: &str) -> f64 {
        self.sorted(figure)[self.runs.len() / 2]
    }
}

impl Bench {
    pub fn run(self) -> Result<()> {
        let (wrk, scratch) = (tools::wrk()?, tempfile::tempdir()?);
        let wasmtime = self.wasmtime.clone().map_or_else(tools::wasmtime, Ok)?;
        let script = scratch.path().join("summary.lua");
        fs::write(&script, SUMMARY)?;
        let mut contenders =
            [espalier(scratch.path(), self.connections)?, wasmtime_serve(&wasmtime, scratch.path())?];
        let load = |port: u16, seconds: u16| -> Result<Value> {
            let options = ["-t1".to_owned(), format!("-c{}", self.connections), format!("-d{seconds}s")];
            let printed = read(
                command(&wrk).args(options).arg("-s").arg(&script).arg(format!("http://127.0.0.1:{port}/")),
            )?;
            serde_json::from_str(printed.lines().last().unwrap_or_default()).context("wrk gave no summary")
        };
        for contender in &contenders {
            until(&contender.name, || check_response(contender.port))?;
            load(contender.port, 1)?;
        }
        for round in 1..=self.rounds {
            eprintln!("Round {round} of {}", self.rounds);
            for contender in &mut contenders {
                contender.runs.push(load(contender.port, self.seconds)?);
            }
        }
        self.report(&contenders)
    }

    fn report(&self, contenders: &[Contender; 2]) -> Result<()> {
        let (Self { rounds, seconds, connections, .. }, cores) =
            (self, std::thread::available_parallelism()?);
        println!(
            "Medians of {rounds} rounds of `wrk -t1 -c{connections} -d{seconds}s`, which shares the {cores} cores\n"
        );
        println!(
            "{:38}{:>11}{:>18}{:>9}{:>9}{:>8}",
            "Fresh instance per request", "requests/s", "range", "p50 ms", "p99 ms", "errors"
        );
        for contender in contenders {
            let (name, rates, errors) =
                (&contender.name, contender.sorted("rate"), contender.sorted("errors").iter().sum::<f64>());
            let range = format!("{:.0} to {:.0}", rates[0], rates[rates.len() - 1]);
            let [rate, p50, p99] = ["rate", "p50", "p99"].map(|figure| contender.median(figure));
            println!("{name:38}{rate:>11.0}{range:>18}{:>9.2}{:>9.2}{errors:>8}", p50 / 1e3, p99 / 1e3);
        }
        println!(
            "\nRatio: {:.2} (goal: at least 1)",
            contenders[0].median("rate") / contenders[1].median("rate")
        );
        Ok(())
    }
}

fn espalier(scratch: &Path, count: u16) -> Result<Contender> {
    let (program, nats_port, port) = (release_wash()?, free_port()?.to_string(), free_port()?);
    let wash = || {
        let mut wash = command(&program);
        wash.env_clear().env("WASH_HOME", scratch).env("NATS_PORT", &nats_port).current_dir(scratch);
        wash
    };
    let mut nats = command(tools::nats_server()?);
    let nats = spawn(
        nats.args(["-a", "127.0.0.1", "-p", &nats_port, "-js", "-sd"]).arg(scratch),
        &scratch.join("nats.log"),
    )?;
    until("nats-server", || read(wash().args(["get", "hosts"])))?;
    let host = spawn(wash().args(["host", "--allow-file-load"]), &scratch.join("host.log"))?;
    until("the host", || read(wash().args(["get", "inventory"])))?;
    read(
        wash()
            .args(["claims", "sign", "-q", "-d", "hello_s.wasm"])
            .arg(root().join("wash-cli/guests/hello.wasm")),
    )?;
    read(wash().args(["start", "actor", "hello_s.wasm", "--count", &count.to_string()]))?;
    read(wash().args(["start", "provider", "builtin://httpserver"]))?;
    read(wash().args([
        "link",
        "put",
        "hello",
        "httpserver",
        "wasmcloud:httpserver",
        &format!("PORT={port}"),
    ]))?;
    Ok(Contender {
        name: format!("{}, actor", read(wash().arg("--version"))?),
        port,
        runs: Vec::new(),
        _servers: vec![host, nats],
    })
}

fn wasmtime_serve(wasmtime: &Path, scratch: &Path) -> Result<Contender> {
    let module = guests::build("tests/guests", &["--package=hello-component"])?.join("hello_component.wasm");
    let (component, port) = (scratch.join("component.wasm"), free_port()?);
    read(command(tools::wasm_tools()?).args(["component", "new"]).arg(module).arg("-o").arg(&component))?;
    let version = read(command(wasmtime).arg("--version"))?;
    let name = format!("wasmtime {} serve, component", version.split(' ').nth(1).unwrap_or_default());
    let mut serve = command(wasmtime);
    let server = spawn(
        serve.args(["serve", "--addr", &format!("127.0.0.1:{port}")]).arg(component),
        &scratch.join("serve.log"),
    )?;
    Ok(Contender { name, port, runs: Vec::new(), _servers: vec![server] })
}

fn spawn(command: &mut Command, log: &Path) -> Result<Server> {
    let log = File::create(log)?;
    Ok(Server(command.stdout(log.try_clone()?).stderr(log).spawn()?))
}

fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

fn check_response(port: u16) -> Result<()> {
    let (mut stream, mut response) = (TcpStream::connect(("127.0.0.1", port))?, String::new());
    stream.write_all(b"GET / HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n")?;
    stream.read_to_string(&mut response)?;
    ensure!(response.starts_with("HTTP/1.1 200") && response.contains(BODY), "it answers {response:?}");
    Ok(())
}

fn until<T>(what: &str, attempt: impl Fn() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Err(error) if started.elapsed() > Duration::from_secs(30) => {
                bail!("{what} is not ready: {error:#}")
            }
            Err(_) => std::thread::sleep(Duration::from_millis(50)),
            ready => return ready,
        }
    }
}
