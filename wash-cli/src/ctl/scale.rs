//! `wash scale`.

use std::path::Path;

use anyhow::Result;
use clap::Subcommand;
use espalier_client::Client;
use espalier_protocol::command::{Scale, UNBOUNDED, WARM};
use serde_json::json;

use super::Names;
use super::connect::CommandArgs;
use crate::args;
use crate::output::{Report, note};

/// Set how many calls an actor may run at once
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash scale actor ripe-quince-0412 hello --count 8")]
pub enum Command {
    /// Set an actor's count on one host, which starts it if need be. Zero stops it
    #[command(
        after_help = "Examples:\n  wash scale actor ripe-quince-0412 localhost:5000/hello:0.1.0 --count 8\n  wash scale actor ripe-quince-0412 hello --count 0"
    )]
    Actor {
        /// The host's id or name
        host: String,
        /// The actor's reference or file; or, if it is running or a reference follows, its key or name
        actor: String,
        /// Where to fetch the actor if it is not running
        reference: Option<String>,
        /// How many calls it may run at once [default: no limit; 1 if both actor and reference are given]
        #[arg(short, long, visible_alias = "max-instances", aliases = ["max", "max-concurrent"])]
        count: Option<u32>,
        /// Keeps this count apart from those set with other annotations (repeats)
        #[arg(short, long = "annotations", alias = "annotation", value_name = "NAME=VALUE")]
        annotations: Vec<String>,
        /// An environment variable, in place of all that it had on that host (repeats)
        #[arg(short, long, value_name = "NAME=VALUE")]
        env: Vec<String>,
        /// Set the count of its warm instances, which is apart from that of fresh ones
        #[arg(long)]
        warm: bool,
        #[command(flatten)]
        command: CommandArgs,
    },
}

impl Command {
    pub async fn run(self) -> Result<Report> {
        let Self::Actor { host, actor, reference, count, annotations, env, warm, command } = self;
        let env = (!env.is_empty()).then(|| args::variables(&env)).transpose()?;
        let mut annotations = args::pairs("annotation", &annotations)?;
        annotations.extend(warm.then(|| (WARM.0.to_owned(), WARM.1.to_owned())));
        let client = command.connect().await?;
        let names = Names::new(&client);
        let host_id = names.host(&host).await?;
        let count = count.unwrap_or(if reference.is_some() { 1 } else { UNBOUNDED });
        let (actor_id, actor_ref) = match reference {
            Some(reference) => (names.actor(&actor).await?, args::reference(&reference)?),
            None if actor.contains(':') || Path::new(&actor).is_file() => {
                (String::new(), args::reference(&actor)?)
            }
            None => {
                // Classic hosts go by the reference alone.
                let key = names.actor(&actor).await?;
                let inventory = client.inventory(&host_id).await?;
                let running = inventory.actors.into_iter().find(|running| running.id == key);
                (key, running.map(|running| running.image_ref).unwrap_or_default())
            }
        };
        scale(&client, Scale { host_id, actor_id, actor_ref, count, annotations, env, ..Scale::default() })
            .await
    }
}

pub async fn scale(client: &Client, command: Scale) -> Result<Report> {
    let Scale { host_id, actor_id: given_id, actor_ref, count, .. } = command.clone();
    let event = client.scale_actor(command).await?;
    let field =
        |name: &str| event.as_ref().and_then(|event| event.field(name)).filter(|value| !value.is_empty());
    let actor_id = field("public_key").unwrap_or(&given_id);
    let actor = if actor_id.is_empty() { &actor_ref } else { actor_id };
    if let Some(running) =
        field("running_ref").filter(|running| count > 0 && !actor_ref.is_empty() && *running != actor_ref)
    {
        note(format!(
            "warning: the actor still runs the code from {running}; to run {actor_ref}, use `wash update actor`"
        ));
    }
    let number = |name: &str| {
        event
            .as_ref()
            .and_then(|event| event.data[name].as_u64())
            .and_then(|number| u32::try_from(number).ok())
    };
    if let Some(total) = number("total").filter(|total| *total != count) {
        note(format!("Counts with other annotations bring its total on that host to {}.", count_text(total)));
    }
    if count > 0 && given_id.is_empty() && number("previous") == Some(count) {
        note("It was running already, and was not fetched again. To run new code, use `wash update actor`.");
    }
    if number("previous") == Some(0) && event.as_ref().is_some_and(|event| event.data["is_command"] == true) {
        note(
            "It is a WASI command, so it runs once for each call. To run it by itself, use `wash start job` or `wash start service`.",
        );
    }
    let result = match &event {
        None => format!("Host {host_id} accepted the command"),
        Some(event) if count == 0 && event.data["previous"] == 0 => {
            format!("Actor {actor} had no instances with these annotations on host {host_id}")
        }
        Some(_) if count == 0 => format!("Actor {actor} is scaled to zero on host {host_id}"),
        Some(_) => {
            format!("Actor {actor} is running on host {host_id} (count: {})", count_text(count))
        }
    };
    let json = json!({ "result": result, "host_id": host_id, "actor_id": actor_id, "actor_ref": actor_ref, "count": count });
    Ok(Report::new(result, json))
}

pub fn count_text(count: u32) -> String {
    if count == UNBOUNDED { "unbounded".to_owned() } else { count.to_string() }
}
