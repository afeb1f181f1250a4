//! `wash es`.

mod dead_letters;
mod recover;
mod views;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use clap::{Args, Subcommand};
use espalier_contracts::eventsourcing::{Outcome, OutputCommand};
use espalier_providers::eventsourcing::{Kind, Sender, Stores, check_name};
use serde_json::json;

use crate::args;
use crate::ctl::{CommandArgs, LatticeArgs, dial};
use crate::output::Report;

/// Work with event-sourced applications
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash es send account ada deposit '{\"amount\":50}'")]
pub enum Command {
    /// Send a command, and show its outcome. It fails if the command is rejected
    #[command(after_help = "Example:\n  wash es send account ada deposit '{\"amount\":50}'")]
    Send {
        /// The aggregate's name
        #[arg(value_parser = role_name)]
        aggregate: String,
        /// Which one of its kind is meant
        key: String,
        /// The command's type
        command_type: String,
        /// Its data [default: null]
        #[arg(allow_negative_numbers = true)]
        json: Option<String>,
        /// Read the data from this file
        #[arg(short, long, value_name = "FILE", conflicts_with = "json")]
        data: Option<PathBuf>,
        #[command(flatten)]
        command: CommandArgs,
    },
    /// Print a key's state
    #[command(after_help = "Example:\n  wash es state account ada")]
    State(Key),
    /// Print a key's events. It reads the whole log
    #[command(after_help = "Example:\n  wash es events account ada")]
    Events(Key),
    /// Show how far behind each consumer is
    #[command(after_help = "Example:\n  wash es lag")]
    Lag(LatticeArgs),
    #[command(subcommand)]
    Dead(dead_letters::Command),
    /// Make an aggregate's states anew from the log, or have a projector hear it all again
    #[command(after_help = "Examples:\n  wash es rebuild account\n  wash es rebuild balances --projector")]
    Rebuild {
        /// The name in its link
        #[arg(value_parser = role_name)]
        name: String,
        /// It is the projector, if an aggregate has the same name
        #[arg(long)]
        projector: bool,
        /// Go ahead even if events are missing from the log
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        command: CommandArgs,
    },
    Recover(recover::Recover),
    /// Give this lattice the event-sourcing streams of its NATS account, which another lattice has used
    #[command(after_help = "Example:\n  wash es adopt -x production")]
    Adopt(LatticeArgs),
}

#[derive(Args)]
pub struct Key {
    /// The name of an aggregate or a process manager
    #[arg(value_parser = role_name)]
    name: String,
    /// Which one of its kind is meant
    key: String,
    /// It is the process manager, if an aggregate has the same name
    #[arg(long)]
    process: bool,
    #[command(flatten)]
    lattice: LatticeArgs,
}

fn role_name(name: &str) -> Result<String, &'static str> {
    check_name(name).map(|()| name.to_owned())
}

/// Those of the NATS account, whichever lattice they belong to, and the name of this one.
async fn account_stores(lattice: &LatticeArgs) -> Result<(Stores, String)> {
    let client = lattice.connect().await?;
    let stores = Stores::new(dial::jetstream(&client, lattice).await?);
    ensure!(
        stores.has_log().await?,
        "there is no log of events; start builtin://eventsourcing, and link an actor to it"
    );
    Ok((stores, client.subjects().lattice().to_owned()))
}

async fn stores(lattice: &LatticeArgs) -> Result<Stores> {
    let (stores, name) = account_stores(lattice).await?;
    stores.check_owner(&name).await?;
    Ok(stores)
}

/// The role called `name`: an aggregate, unless there is none or the user `insists` on the `other` kind.
async fn kind(stores: &Stores, name: &str, other: Kind, insists: bool) -> Result<Kind> {
    for kind in [Kind::Aggregate, other].into_iter().skip(insists.into()) {
        if stores.knows(kind, name).await? {
            return Ok(kind);
        }
    }
    let other = if other == Kind::Projector { "projector" } else { "process manager" };
    bail!(
        "no {}{other} is called {name:?}; `wash es lag` lists the roles",
        if insists { "" } else { "aggregate or " }
    )
}

impl Command {
    pub async fn run(self) -> Result<Report> {
        match self {
            Self::Send { aggregate, key, command_type, json, data, command } => {
                let json_payload =
                    data.as_deref().map_or(Ok(json.unwrap_or_default()), args::json_file)?.into();
                let message = OutputCommand {
                    aggregate_stream: aggregate,
                    aggregate_key: key,
                    command_type,
                    json_payload,
                };
                send(Sender::start(stores(&command.lattice).await?).await, message, command.wait()).await
            }
            Self::State(key) => views::state(key).await,
            Self::Events(key) => views::events(key).await,
            Self::Lag(lattice) => views::lag(&stores(&lattice).await?).await,
            Self::Dead(command) => command.run().await,
            Self::Recover(recover) => recover.run().await,
            Self::Adopt(lattice) => {
                let (stores, name) = account_stores(&lattice).await?;
                stores.adopt(&name).await?;
                Ok(Report::new(
                    format!("The event-sourcing streams belong to the lattice {name:?}"),
                    json!({ "lattice": name }),
                ))
            }
            Self::Rebuild { name, projector, force, command } => {
                let stores = stores(&command.lattice).await?;
                let kind = kind(&stores, &name, Kind::Projector, projector).await?;
                let gap = if kind == Kind::Aggregate {
                    stores.log_gap().await?
                } else {
                    stores.missing_events().await?
                };
                if let Some(gap) = gap.filter(|_| !force) {
                    bail!(
                        "{gap}, so a rebuild would lose what those events did. `wash es recover --keep-states` goes on from the states as they are; pass --force to accept the loss"
                    );
                }
                rebuild(&stores, kind, &name, command.wait()).await
            }
        }
    }
}

async fn send(sender: Sender, command: OutputCommand, wait: Option<Duration>) -> Result<Report> {
    let Some(wait) = wait else {
        let sequence = sender.queue(command, None, None).await?;
        return Ok(Report::new(
            format!("Queued as number {sequence}"),
            json!({ "outcome": "queued", "sequence": sequence }),
        ));
    };
    // A misspelt name would wait in the queue for ever.
    let name = &command.aggregate_stream;
    let known =
        sender.stores.lag().await?.iter().any(|lag| lag.consumer.strip_prefix("AGG_CMD_") == Some(name));
    ensure!(
        known,
        "no aggregate is called {name:?}; link one, or queue the command for later with --skip-wait"
    );
    match sender.send(command, None, Instant::now() + wait).await? {
        Outcome::Accepted { events } => {
            let names: Vec<&str> = events.iter().map(|(name, _)| name.as_str()).collect();
            let text = if names.is_empty() {
                "Accepted, with no event".to_owned()
            } else {
                format!("Accepted: {}", names.join(", "))
            };
            let events: Vec<_> =
                events.iter().map(|(name, sequence)| json!({ "type": name, "sequence": sequence })).collect();
            Ok(Report::new(text, json!({ "outcome": "accepted", "events": events })))
        }
        Outcome::Rejected { reason } => bail!("the command is rejected: {reason}"),
        Outcome::Failed { reason } => bail!("the command failed, and is a dead letter: {reason}"),
    }
}

async fn rebuild(stores: &Stores, kind: Kind, name: &str, wait: Option<Duration>) -> Result<Report> {
    let began = Instant::now();
    let letters = stores.count_letters().await?.1;
    let end = stores.rebuild(kind, name).await?;
    let Some(wait) = wait else {
        return Ok(Report::new(format!("Rebuilding {name}"), json!({ "name": name, "through": end })));
    };
    while let done = stores.progress(kind, name).await?
        && done < end
    {
        ensure!(
            began.elapsed() < wait,
            "{name} has got to event {done} of {end} after {wait:?}; it goes on, and `wash es lag` follows it"
        );
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    if stores.count_letters().await?.1 > letters {
        crate::output::note(
            "warning: there are new dead letters; `wash es dead list` shows whether the rebuild left events out",
        );
    }
    Ok(Report::new(
        format!("Rebuilt {name} from the log, through event {end}"),
        json!({ "name": name, "through": end }),
    ))
}
