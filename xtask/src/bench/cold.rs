//! How long a guest takes to answer for the first time, from a command and from the start of its host.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::goals::Goal;
use super::lattice::Lattice;
use super::race::median;
use super::servers::{Server, check_hello, until};
use crate::shell::{dist_wash, read};
use crate::{components, guests};

pub fn run(scratch: &Path, rounds: u16) -> Result<Vec<Goal>> {
    let guests = [
        ("component", components::build(&dist_wash()?, "hello-rust")?),
        ("classic actor", guests::module("classic_echo")),
    ];
    println!("\n{:46}{:>20}{:>20}", "To the first reply, in ms", "cached (worst)", "uncached (worst)");
    let mut goals = Vec::new();
    for (index, (kind, guest)) in guests.iter().enumerate() {
        let mut lattice = Lattice::start(&scratch.join(index.to_string()))?;
        let port = lattice.deploy(guest, "hello", "")?;
        let what = format!("From a scale command, {kind}");
        let time = compare(&lattice, &what, rounds, || from_scale(&lattice, port))?;
        goals.push(Goal::at_most(&format!("{what}, in ms"), time, 50.0));

        lattice.hosts.clear();
        let manifest =
            json!({ "actors": ["./hello.wasm"], "capabilities": [{ "image_ref": "builtin://httpserver" }] });
        fs::write(lattice.home.join("host.json"), manifest.to_string())?;
        let what = format!("From `wash host`, {kind}");
        let time = compare(&lattice, &what, rounds, || from_launch(&lattice, port))?;
        goals.push(Goal::at_most(&format!("{what}, in ms"), time, 200.0));
    }
    Ok(goals)
}

/// Prints what `time` gives with and without compiled code, and gives the median with.
fn compare(lattice: &Lattice, what: &str, rounds: u16, time: impl Fn() -> Result<f64>) -> Result<f64> {
    let mut cached = Vec::new();
    let mut uncached = Vec::new();
    for _ in 0..rounds {
        fs::read_dir(lattice.home.join("cache/code"))?.try_for_each(|file| fs::remove_file(file?.path()))?;
        uncached.push(time()?);
        cached.push(time()?);
    }
    let [with, without] = [&cached, &uncached].map(|times| {
        format!("{:.1} ({:.1})", median(times.iter().copied()), times.iter().copied().fold(0.0, f64::max))
    });
    println!("{what:46}{with:>20}{without:>20}");
    Ok(median(cached))
}

fn first_reply(port: u16, since: Instant) -> Result<f64> {
    until("the first reply", || check_hello(port)).map(|()| since.elapsed().as_secs_f64() * 1e3)
}

/// The actor is stopped first, which lets go of its code.
fn from_scale(lattice: &Lattice, port: u16) -> Result<f64> {
    let host = &lattice.hosts[0].0;
    let file = lattice.home.join("hello.wasm");
    read(&mut lattice.wash(&format!("stop actor hello --host-id {host}")))?;
    ensure!(check_hello(port).is_err(), "the actor has not stopped");
    let mut nats = TcpStream::connect(format!("127.0.0.1:{}", lattice.nats_port))?;
    let command: Value =
        json!({ "actor_ref": format!("file://{}", file.display()), "count": 1, "host_id": host });
    let body = command.to_string();
    let started = Instant::now();
    let text =
        format!("CONNECT {{}}\r\nPUB wasmbus.ctl.default.cmd.{host}.scale {}\r\n{body}\r\n", body.len());
    nats.write_all(text.as_bytes())?;
    first_reply(port, started)
}

/// The lattice has the link already, as it would for a host that is restarted.
fn from_launch(lattice: &Lattice, port: u16) -> Result<f64> {
    let started = Instant::now();
    let _host = Server::spawn(
        &mut lattice.wash("host --allow-file-load --manifest host.json"),
        &lattice.home.join("host.log"),
    )?;
    first_reply(port, started)
}
