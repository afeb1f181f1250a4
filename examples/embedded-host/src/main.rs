//! A host inside a program of your own, with one more capability than `wash host` has.
//!
//! It joins the lattice at `NATS_PORT` on this machine, and signs its calls with `WASMCLOUD_CLUSTER_SEED`.

mod tickets;

use std::env;

use anyhow::{Context, Result};
use espalier_claims::KeyKind;
use espalier_node::{Config, Host};
use espalier_protocol::{DEFAULT_CONTROL_PREFIX, Subjects};
use espalier_providers::Capabilities;

#[tokio::main]
async fn main() -> Result<()> {
    let seed = env::var("WASMCLOUD_CLUSTER_SEED")
        .context("set WASMCLOUD_CLUSTER_SEED to the lattice's cluster seed")?;
    let cache = env::home_dir().context("set HOME")?.join(".cache/embedded-host");
    let mut config =
        Config::new(Subjects::new("default", DEFAULT_CONTROL_PREFIX)?, KeyKind::Cluster.load(&seed)?, cache);
    if let Ok(port) = env::var("NATS_PORT") {
        config.control.port = port.parse().context("NATS_PORT must be a number")?;
        config.rpc.port = config.control.port;
    }
    config.registry.allow_file_load = true;
    config.capabilities = Capabilities::builtin().with(tickets::CAPABILITY);

    let host = Host::start(config).await?;
    println!("Host {} is running", host.summary().id);
    let timeout = tokio::select! {
        timeout = host.stop_requested() => timeout,
        _ = tokio::signal::ctrl_c() => None,
    };
    host.stop(timeout).await;
    Ok(())
}
