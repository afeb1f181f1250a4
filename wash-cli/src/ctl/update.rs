//! `wash update`.

use std::time::Duration;

use anyhow::{Context, Result};
use clap::Subcommand;
use espalier_protocol::Inventory;
use espalier_protocol::command::Update;
use serde_json::json;

use super::hosts::Hosts;
use super::{LatticeArgs, Names};
use crate::args;
use crate::output::Report;

/// Replace a running actor's code, without failing a call
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash update actor hello localhost:5000/hello:0.2.0")]
pub enum Command {
    /// Fetch and compile new code for an actor, and then swap it in. If that fails, the old code goes on serving
    #[command(
        override_usage = "wash update actor [OPTIONS] <ACTOR> <REFERENCE>\n       wash update actor [OPTIONS] <HOST> <ACTOR> <REFERENCE>"
    )]
    #[command(
        after_help = "Examples:\n  wash update actor hello ./hello_s.wasm\n  wash update actor hello localhost:5000/hello:0.2.0 --all"
    )]
    Actor {
        /// The actor's key or name, after its host's if need be, and then the new module, signed for the same key
        #[arg(required = true, num_args = 2..=3, value_names = ["ACTOR", "REFERENCE"])]
        words: Vec<String>,
        /// How long to wait for each host
        #[arg(long, default_value_t = 120_000, value_name = "MS")]
        wait_timeout_ms: u32,
        #[command(flatten)]
        hosts: Hosts,
        #[command(flatten)]
        lattice: LatticeArgs,
    },
}

impl Command {
    pub async fn run(self) -> Result<Report> {
        let Self::Actor { mut words, wait_timeout_ms, hosts, lattice } = self;
        let reference = args::reference(&words.pop().unwrap_or_default())?;
        let client = lattice.connect_for(Some(Duration::from_millis(wait_timeout_ms.into()))).await?;
        let names = Names::new(&client);
        let actor = names.actor(&words.pop().unwrap_or_default()).await?;
        let runs = |inventory: &Inventory| inventory.actors.iter().any(|running| running.id == actor);
        let hosts = hosts.find(&names, words.first(), &format!("the actor {actor}"), runs).await?;
        // One at a time, so that the first failure spares the other hosts.
        for (index, host) in hosts.iter().enumerate() {
            let command = Update {
                host_id: host.clone(),
                actor_id: actor.clone(),
                new_actor_ref: reference.clone(),
                ..Update::default()
            };
            client.update_actor(command).await.with_context(|| match index {
                0 => format!("on host {host}"),
                _ => format!("after updating {}, on host {host}", hosts[..index].join(", ")),
            })?;
        }
        let result = format!("Actor {actor} runs {reference} on host {}", hosts.join(", "));
        let json = json!({ "result": result, "actor_id": actor, "actor_ref": reference, "host_id": hosts.first(), "host_ids": hosts });
        Ok(Report::new(result, json))
    }
}
