//! `wash start`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use espalier_client::Client;
use espalier_protocol::command::{Auction, LinkQuery, Scale, StartProvider, WARM};
use espalier_protocol::program::Restart;
use espalier_protocol::{DEFAULT_LINK_NAME, includes};
use serde_json::json;

use super::connect::CommandArgs;
use super::program::ProgramArgs;
use super::{Names, scale};
use crate::capabilities;
use crate::output::{Format, Report, note, pairs};
use crate::{args, spellings};

const AUCTION_MS: u32 = 2000;

/// Start an actor, a program or a provider
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash start provider builtin://httpserver")]
pub enum Command {
    /// Start an actor, and wait until it takes calls
    #[command(
        after_help = "Examples:\n  wash start actor ./hello_s.wasm\n  wash start actor localhost:5000/hello:0.1.0 --count 8 -c zone=north"
    )]
    Actor {
        /// An OCI reference, or a file that the host can read
        reference: String,
        /// The id that wash 1.x takes here, which has no effect
        #[arg(hide = true)]
        id: Option<String>,
        /// How many calls it may run at once
        #[arg(long, visible_alias = "max-instances", aliases = ["max", "max-concurrent"], default_value_t = 1)]
        #[arg(value_parser = clap::value_parser!(u32).range(1..))]
        count: u32,
        /// An environment variable for it. A name alone passes on yours (repeats)
        #[arg(short, long, value_name = "NAME=VALUE")]
        env: Vec<String>,
        /// Keep its instances between calls. That is faster, and a call can then see what an earlier one left in memory
        #[arg(long)]
        warm: bool,
        #[command(flatten)]
        placement: Placement,
        #[command(flatten)]
        command: CommandArgs,
    },
    /// Run a WASI program once
    #[command(
        after_help = "Examples:\n  wash start job ./ticker_s.wasm --wait -- -count 3\n  wash start job localhost:5000/backup:1 --retry --env TARGET=north"
    )]
    Job {
        /// Show its output until it ends, and exit with its status
        #[arg(long, conflicts_with = "skip_wait")]
        wait: bool,
        /// Start it again until it exits with status 0
        #[arg(long)]
        retry: bool,
        #[command(flatten)]
        program: ProgramArgs,
    },
    /// Run a WASI program, and start it again whenever it ends
    #[command(after_help = "Example:\n  wash start service ./ticker_s.wasm --env WORD=tock")]
    Service(ProgramArgs),
    /// Start a provider, and wait until it serves its links
    #[command(after_help = "Example:\n  wash start provider builtin://httpserver --host-id ripe-quince-0412")]
    Provider {
        /// A built-in provider, an OCI reference, or an archive that the host can read
        reference: String,
        /// The id that wash 1.x takes here, which has no effect
        #[arg(hide = true)]
        id: Option<String>,
        /// The link name that it serves
        #[arg(short, long, default_value = DEFAULT_LINK_NAME)]
        link_name: String,
        /// A JSON file of settings for it
        #[arg(long, value_name = "FILE")]
        config_json: Option<PathBuf>,
        #[command(flatten)]
        placement: Placement,
        #[command(flatten)]
        command: CommandArgs,
    },
}

#[derive(Args)]
pub struct Placement {
    /// The host's id or name [default: the first host to bid]
    #[arg(long, value_name = "HOST")]
    host_id: Option<String>,
    /// A label that the host must have (repeats)
    #[arg(short, long = "constraint", value_name = "NAME=VALUE")]
    constraints: Vec<String>,
    /// How long to wait for bids
    #[arg(long, default_value_t = AUCTION_MS, value_name = "MS")]
    auction_timeout_ms: u32,
}

impl Placement {
    /// On `host_id`, or else on the first host to bid.
    pub fn on(host_id: Option<String>) -> Self {
        Self { host_id, constraints: Vec::new(), auction_timeout_ms: AUCTION_MS }
    }

    pub async fn choose(&self, client: &Client, mut auction: Auction) -> Result<String> {
        let names = Names::new(client);
        auction.constraints = args::pairs("constraint", &self.constraints)?;
        let chosen = match &self.host_id {
            Some(host) if auction.constraints.is_empty() => return names.host(host).await,
            Some(host) => Some(names.host(host).await?),
            None => None,
        };
        let auctioneer = client.clone().with_timeouts(|timeouts| {
            timeouts.reply = Duration::from_millis(self.auction_timeout_ms.into());
            if chosen.is_none() && auction.constraints.is_empty() {
                timeouts.quiet = Some(Duration::ZERO);
            }
        });
        let is_chosen = |host: &String| chosen.as_ref().is_none_or(|chosen| chosen == host);
        // Classic hosts bid whatever the constraints, so the labels are checked here.
        let mut labelled = Vec::new();
        if !auction.constraints.is_empty() {
            labelled.extend(
                names
                    .hosts()
                    .await?
                    .iter()
                    .filter(|host| includes(&host.labels, &auction.constraints))
                    .map(|host| &host.id),
            );
        }
        let is_eligible =
            |host: &String| (auction.constraints.is_empty() || labelled.contains(&host)) && is_chosen(host);
        if let Some(host) = auctioneer.auction(&auction).await?.into_iter().find(is_eligible) {
            return Ok(host);
        }
        let qualifies = names.hosts().await?.iter().any(|host| is_eligible(&host.id));
        match auction.provider_ref {
            _ if !qualifies => bail!(
                "no eligible host has the labels {}; `wash get hosts` shows theirs",
                pairs(&auction.constraints)
            ),
            Some(provider) => {
                bail!("no host bid: {provider} is already running with that link name on every eligible host")
            }
            None => bail!("no host bid in time; raise --auction-timeout-ms, or name one with --host-id"),
        }
    }
}

impl Command {
    pub async fn run(self, format: Format) -> Result<Report> {
        match self {
            Self::Job { wait, retry, program } => {
                program
                    .start(if retry { Restart::OnFailure } else { Restart::Never }, wait.then_some(format))
                    .await
            }
            Self::Service(program) => program.start(Restart::Always, None).await,
            Self::Actor { reference, id, count, env, warm, placement, command } => {
                id.as_deref().map(spellings::ignore_id).transpose()?;
                let env = (!env.is_empty()).then(|| args::variables(&env)).transpose()?;
                let actor_ref = args::reference(&reference)?;
                let client = command.connect().await?;
                let auction = Auction { actor_ref: Some(actor_ref.clone()), ..Auction::default() };
                let host_id = placement.choose(&client, auction).await?;
                let annotations = warm.then(|| (WARM.0.to_owned(), WARM.1.to_owned())).into_iter().collect();
                scale::scale(
                    &client,
                    Scale { host_id, actor_ref, count, env, annotations, ..Scale::default() },
                )
                .await
            }
            Self::Provider { reference, id, link_name, config_json, placement, command } => {
                id.as_deref().map(spellings::ignore_id).transpose()?;
                let reference = espalier_manifest::builtin_reference(&reference).unwrap_or(reference);
                let builtin = capabilities().providers().find(|builtin| builtin.name == reference);
                let provider_ref = builtin
                    .map_or_else(|| args::reference(&reference), |builtin| Ok(builtin.reference.into()))?;
                let configuration = config_json.as_deref().map(args::json_file).transpose()?;
                let client = command.connect().await?;
                let auction = Auction {
                    provider_ref: Some(provider_ref.clone()),
                    link_name: Some(link_name.clone()),
                    ..Auction::default()
                };
                let host_id = placement.choose(&client, auction).await?;
                start_provider(
                    &client,
                    StartProvider { host_id, provider_ref, link_name, configuration, ..Default::default() },
                )
                .await
            }
        }
    }
}

pub async fn start_provider(client: &Client, command: StartProvider) -> Result<Report> {
    let StartProvider { host_id, provider_ref, link_name, .. } = command.clone();
    let event = client.start_provider(command).await?;
    let field = |name: &str| event.as_ref().and_then(|event| event.field(name));
    let result = match field("public_key") {
        Some(key) => format!("Provider {key} is running on host {host_id}, with the link name {link_name}"),
        None => format!("Host {host_id} accepted the command"),
    };
    // The provider has started even if one of the links that waited for it does not work.
    if let Some(contract) = field("contract_id") {
        let reports = client.link_reports(&client.hosts().await?, &LinkQuery::default()).await?;
        let links =
            reports.iter().filter(|report| report.host_id == host_id).flat_map(|report| &report.links);
        for link in links
            .filter(|link| !link.ready && link.key.contract_id == contract && link.key.link_name == link_name)
        {
            note(format!("warning: it does not serve its link to {}: {}", link.key.actor_id, link.detail));
        }
    }
    let json = json!({
        "result": result, "host_id": host_id, "provider_id": field("public_key"), "provider_ref": provider_ref,
        "link_name": link_name, "contract_id": field("contract_id"),
    });
    Ok(Report::new(result, json))
}
