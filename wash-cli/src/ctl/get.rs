//! `wash get`.

use anyhow::Result;
use clap::{Args, Subcommand};
use espalier_client::Client;
use espalier_protocol::{Inventory, ProviderState, ProviderStatus};
use serde_json::json;

use super::scale::count_text;
use super::watch::Watch;
use super::{LatticeArgs, Names, link};
use crate::output::{Format, Report, list, pairs};

/// List hosts, what they run, links, claims or built-in providers
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash get inventory")]
pub enum Command {
    /// List the hosts of the lattice
    #[command(after_help = "Example:\n  wash get hosts")]
    Hosts(Query),
    /// Show the actors and providers of one host, or of all
    #[command(after_help = "Examples:\n  wash get inventory\n  wash get inventory ripe-quince-0412")]
    Inventory {
        /// The host's id or name [default: every host]
        host: Option<String>,
        #[command(flatten)]
        query: Query,
    },
    /// List the claims of everything that has been started on the lattice
    #[command(after_help = "Example:\n  wash get claims")]
    Claims(Query),
    /// List the links, and whether their providers serve them
    #[command(after_help = "Example:\n  wash get links")]
    Links(link::Query),
    /// List the built-in providers, or the link values of one
    #[command(after_help = "Examples:\n  wash get providers\n  wash get providers --describe httpserver")]
    Providers(super::providers::Providers),
}

#[derive(Args)]
pub struct Query {
    #[command(flatten)]
    watch: Watch,
    #[command(flatten)]
    lattice: LatticeArgs,
}

impl Query {
    async fn run(self, format: Format, ask: impl AsyncFn(&Client) -> Result<Report>) -> Result<Report> {
        let client = self.lattice.connect().await?;
        self.watch.run(&client, format, async || ask(&client).await).await
    }
}

impl Command {
    pub async fn run(self, format: Format) -> Result<Report> {
        match self {
            Self::Hosts(query) => query.run(format, hosts).await,
            Self::Inventory { host, query } => {
                query.run(format, async |client| inventory(client, host.as_deref()).await).await
            }
            Self::Claims(query) => query.run(format, claims).await,
            Self::Links(query) => query.run(format).await,
            Self::Providers(providers) => providers.run(),
        }
    }
}

async fn hosts(client: &Client) -> Result<Report> {
    let hosts = client.hosts().await?;
    let rows = hosts.iter().map(|host| {
        let mut labels = host.labels.clone();
        labels.retain(|name, _| !name.starts_with("hostcore."));
        [
            host.id.clone(),
            host.friendly_name.clone(),
            host.version.clone(),
            host.uptime_human.clone(),
            pairs(&labels),
        ]
    });
    let none =
        format!("No host answers on the lattice {:?}. `wash up` starts one.", client.subjects().lattice());
    Ok(Report::new(list(["HOST", "NAME", "VERSION", "UP", "LABELS"], rows, &none), json!({ "hosts": hosts })))
}

async fn inventory(client: &Client, host: Option<&str>) -> Result<Report> {
    let names = Names::new(client);
    let inventories = match host {
        Some(host) => vec![client.inventory(&names.host(host).await?).await?],
        None => names.inventories().await?.to_vec(),
    };
    let mut json = json!({ "inventories": inventories });
    if host.is_some() {
        json["inventory"] = json["inventories"][0].clone();
    }
    Ok(Report::new(inventories.iter().map(describe).collect::<Vec<_>>().join("\n\n"), json))
}

async fn claims(client: &Client) -> Result<Report> {
    let claims = client.claims().await?;
    let rows = claims.iter().cloned().map(|claims| {
        let contracts =
            if claims.contract_id.is_empty() { claims.capabilities.join(", ") } else { claims.contract_id };
        [claims.subject, claims.name, claims.call_alias, claims.version, claims.issuer, contracts]
    });
    let headings = ["KEY", "NAME", "ALIAS", "VERSION", "ACCOUNT", "CONTRACTS"];
    Ok(Report::new(
        list(headings, rows, "Nothing has been started on this lattice."),
        json!({ "claims": claims }),
    ))
}

fn describe(inventory: &Inventory) -> String {
    let actors = inventory.actors.iter().flat_map(|actor| {
        actor.instances.iter().map(|group| {
            let reference = if group.image_ref.is_empty() { &actor.image_ref } else { &group.image_ref };
            [
                actor.id.clone(),
                actor.name.clone(),
                count_text(group.count()),
                reference.clone(),
                pairs(&group.annotations),
            ]
        })
    });
    let providers = (inventory.providers.iter().cloned()).map(|provider| {
        let stand_in = provider.stand_in.map(|builtin| format!(" ({builtin} stands in)")).unwrap_or_default();
        [
            provider.id,
            provider.name,
            provider.link_name,
            provider.contract_id,
            provider.image_ref + &stand_in,
            provider.status.as_ref().map_or("-".to_owned(), status_text),
        ]
    });
    let heading = format!(
        "Host {}  {}\nLabels: {}",
        inventory.host_id,
        inventory.friendly_name,
        pairs(&inventory.labels)
    );
    let actors = list(["ACTOR", "NAME", "COUNT", "REFERENCE", "ANNOTATIONS"], actors, "No actors.");
    let providers = list(
        ["PROVIDER", "NAME", "LINK NAME", "CONTRACT", "REFERENCE", "STATUS"],
        providers,
        "No providers.",
    );
    let programs = inventory.programs.iter().map(|program| {
        [
            program.name.clone(),
            program.actor_id.clone(),
            program.image_ref.clone(),
            super::program::status_text(program),
        ]
    });
    let programs = list(["PROGRAM", "ACTOR", "REFERENCE", "STATUS"], programs, "");
    format!("{heading}\n{actors}\n{providers}\n{programs}").trim_end().replace('\n', "\n  ")
}

fn status_text(status: &ProviderStatus) -> String {
    let mut text = match status.state {
        ProviderState::Starting => "starting",
        ProviderState::Healthy => "healthy",
        ProviderState::Restarting => "RESTARTING",
        _ => "UNHEALTHY",
    }
    .to_owned();
    text.extend(status.pid.map(|pid| format!(", process {pid}")));
    text.extend((status.restarts > 0).then(|| format!(", restarts: {}", status.restarts)));
    text.extend(
        status.reason.as_ref().and_then(|reason| reason.lines().next()).map(|reason| format!(" ({reason})")),
    );
    text
}
