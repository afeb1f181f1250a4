//! How long an application is away after its host is killed.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::goals::Goal;
use super::lattice::Lattice;
use super::servers::{check_hello, free_port, until};
use crate::shell::{read, root};

/// Kills the host of the `hello` actor and its HTTP server, `rounds` times as the leader and as often as a follower.
pub fn run(scratch: &Path, rounds: u16) -> Result<Vec<Goal>> {
    let mut lattice = Lattice::empty(scratch)?;
    let port = free_port()?;
    read(
        lattice
            .wash("claims sign --http_server -d hello_s.wasm")
            .arg(root().join("wash-cli/guests/hello.wasm")),
    )?;
    let link = json!({ "type": "linkdef", "properties": { "target": "web", "values": { "PORT": port } } });
    let components = json!([
        { "name": "hello", "type": "actor", "properties": { "image": "./hello_s.wasm" }, "traits": [link] },
        { "name": "web", "type": "capability", "properties": { "image": "builtin://httpserver" } },
    ]);
    let manifest = json!({
        "apiVersion": "core.oam.dev/v1beta1", "kind": "Application", "metadata": { "name": "hello" },
        "spec": { "components": components },
    });
    std::fs::write(scratch.join("hello.json"), manifest.to_string())?;

    let mut times = [Vec::new(), Vec::new()];
    for attempt in 0.. {
        if times.iter().all(|times: &Vec<Duration>| times.len() >= rounds.into()) {
            break;
        }
        ensure!(
            attempt < 20 * u32::from(rounds),
            "the leader and the server have not been together, and apart, often enough"
        );
        while lattice.hosts.len() < 3 {
            lattice.add_host(None)?;
        }
        let deployed: Value =
            serde_json::from_str(&read(&mut lattice.wash("app deploy hello.json -o json"))?)?;
        let hosts: Value = serde_json::from_str(&read(&mut lattice.wash("get hosts -o json"))?)?;
        let serves = |host: &&Value| {
            deployed["status"]["components"][1]["hosts"]
                .get(host["friendly_name"].as_str().unwrap_or_default())
                .is_some()
        };
        let victim =
            &hosts["hosts"].as_array().into_iter().flatten().find(serves).context("no host serves")?["id"];
        let leader = &deployed["status"]["leader"];
        if victim != leader && times[0].len() >= rounds.into() {
            // The host that serves may be the next to lead.
            read(lattice.wash("stop host").arg(leader.as_str().unwrap_or_default()))?;
            lattice.hosts.retain(|(id, _)| leader != id);
            continue;
        }
        let killed = Instant::now();
        lattice.hosts.retain(|(id, _)| victim != id);
        until("the application", || check_hello(port))?;
        times[usize::from(victim == leader)].push(killed.elapsed());
    }
    println!("\nAfter its host is killed, an application answers again in");
    let worst = times.iter().flatten().max().map(Duration::as_secs_f64);
    for (role, mut times) in ["a follower", "the leader"].into_iter().zip(times) {
        times.sort();
        let kills = times.len();
        let median = times[times.len() / 2];
        let slowest = times[times.len() - 1];
        println!("  {median:.1?} at the median and {slowest:.1?} at worst, in {kills} kills of {role}");
    }
    Ok(vec![Goal::at_most("The slowest healing, in s", worst, 5.0)])
}
