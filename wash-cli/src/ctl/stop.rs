//! `wash stop`.

use anyhow::{Result, bail};
use clap::Subcommand;
use espalier_protocol::command::{Adjust, StopHost, StopProvider};
use espalier_protocol::program::StopProgram;
use espalier_protocol::{DEFAULT_LINK_NAME, Inventory};
use serde_json::{Value, json};

use super::Names;
use super::connect::CommandArgs;
use super::hosts::Hosts;
use crate::output::Report;

/// Stop an actor, a program, a provider or a host. Calls in flight finish first
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash stop actor hello")]
pub enum Command {
    /// Stop an actor
    #[command(
        override_usage = "wash stop actor [OPTIONS] <ACTOR>\n       wash stop actor [OPTIONS] <HOST> <ACTOR>"
    )]
    #[command(
        after_help = "Examples:\n  wash stop actor hello\n  wash stop actor ripe-quince-0412 hello --count 2"
    )]
    Actor {
        /// The actor's key or name, after its host's if need be
        #[arg(required = true, num_args = 1..=2, value_name = "ACTOR")]
        words: Vec<String>,
        /// Lower its count by this many [default: stop it altogether]
        #[arg(long, default_value_t = 0, hide_default_value = true)]
        count: u32,
        #[command(flatten)]
        hosts: Hosts,
        #[command(flatten)]
        command: CommandArgs,
    },
    /// Stop a job or a service at once, or forget one that has ended
    #[command(visible_aliases = ["job", "service"], after_help = "Example:\n  wash stop program ticker")]
    Program {
        /// Its name
        name: String,
        #[command(flatten)]
        hosts: Hosts,
        #[command(flatten)]
        command: CommandArgs,
    },
    /// Stop a provider
    #[command(
        override_usage = "wash stop provider [OPTIONS] <PROVIDER> [CONTRACT] [LINK_NAME]\n       wash stop provider [OPTIONS] <HOST> <PROVIDER> <LINK_NAME> <CONTRACT>"
    )]
    #[command(
        after_help = "Examples:\n  wash stop provider httpserver\n  wash stop provider ripe-quince-0412 httpserver default wasmcloud:httpserver"
    )]
    Provider {
        /// The provider's key or name, with the other words of either usage
        #[arg(required = true, num_args = 1..=4, value_name = "PROVIDER")]
        words: Vec<String>,
        /// The link name that it serves, if the words do not give it
        #[arg(short, long, default_value = DEFAULT_LINK_NAME)]
        link_name: String,
        #[command(flatten)]
        hosts: Hosts,
        #[command(flatten)]
        command: CommandArgs,
    },
    /// Stop a host
    #[command(after_help = "Example:\n  wash stop host ripe-quince-0412")]
    Host {
        /// The host's id or name
        host: String,
        /// How long calls in flight may take [default: as long as any call]
        #[arg(long, value_name = "MS")]
        host_timeout: Option<u64>,
        #[command(flatten)]
        command: CommandArgs,
    },
}

impl Command {
    pub async fn run(self) -> Result<Report> {
        let (Self::Actor { command, .. }
        | Self::Program { command, .. }
        | Self::Provider { command, .. }
        | Self::Host { command, .. }) = &self;
        let client = command.connect().await?;
        let names = Names::new(&client);
        let mut lines = Vec::new();
        let mut done = |waited: bool, what: String, host: &str| {
            lines.push(if waited { what } else { format!("Host {host} accepted the command") });
        };
        let (mut json, hosts): (Value, Vec<String>) = match self {
            Self::Actor { mut words, count, hosts, .. } => {
                let actor = names.actor(&words.pop().unwrap_or_default()).await?;
                let runs = |inventory: &Inventory| inventory.actors.iter().any(|running| running.id == actor);
                let hosts = hosts.find(&names, words.first(), &format!("the actor {actor}"), runs).await?;
                for host in &hosts {
                    let command = Adjust {
                        host_id: host.clone(),
                        actor_ref: actor.clone(),
                        count,
                        ..Adjust::default()
                    };
                    let amount = if count == 0 { String::new() } else { format!("up to {count} of ") };
                    done(
                        client.stop_actor(command).await?.is_some(),
                        format!("Stopped {amount}actor {actor} on host {host}"),
                        host,
                    );
                }
                (json!({ "actor_id": actor }), hosts)
            }
            Self::Program { name, hosts, .. } => {
                let runs =
                    |inventory: &Inventory| inventory.programs.iter().any(|program| program.name == name);
                let hosts = hosts.find(&names, None, &format!("a program called {name}"), runs).await?;
                for host in &hosts {
                    let stopped = client
                        .stop_program(StopProgram { host_id: host.clone(), name: name.clone() })
                        .await?;
                    done(stopped.is_some(), format!("Stopped program {name} on host {host}"), host);
                }
                (json!({ "name": name }), hosts)
            }
            Self::Provider { words, link_name, hosts, .. } => {
                let (host, provider, contract, link_name) = match &words[..] {
                    [host, provider, link_name, contract] => {
                        (Some(host), provider, Some(contract), link_name)
                    }
                    [provider, rest @ ..] => {
                        (None, provider, rest.first(), rest.get(1).unwrap_or(&link_name))
                    }
                    [] => bail!("name the provider to stop"),
                };
                let provider = names.provider(provider).await?;
                contract.map_or(Ok(()), |contract| super::link::check_contract(&provider, contract))?;
                let runs = |inventory: &Inventory| {
                    inventory
                        .providers
                        .iter()
                        .any(|running| running.id == provider && running.link_name == *link_name)
                };
                let what = format!("the provider {provider} with the link name {link_name:?}");
                let hosts = hosts.find(&names, host, &what, runs).await?;
                for host in &hosts {
                    let command = StopProvider {
                        host_id: host.clone(),
                        provider_ref: provider.clone(),
                        link_name: link_name.clone(),
                        contract_id: contract.cloned().unwrap_or_default(),
                    };
                    done(
                        client.stop_provider(command).await?.is_some(),
                        format!("Stopped provider {provider} on host {host}"),
                        host,
                    );
                }
                (json!({ "provider_id": provider, "link_name": link_name }), hosts)
            }
            Self::Host { host, host_timeout, .. } => {
                let host = names.host(&host).await?;
                let stopped =
                    client.stop_host(StopHost { host_id: host.clone(), timeout: host_timeout }).await?;
                done(stopped.is_some(), format!("Stopped host {host}"), &host);
                (json!({}), vec![host])
            }
        };
        let result = lines.join("\n");
        json["result"] = json!(result);
        json["host_id"] = json!(hosts.first());
        json["host_ids"] = json!(hosts);
        Ok(Report::new(result, json))
    }
}
