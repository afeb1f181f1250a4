//! `wash get`.

use anyhow::Result;
use clap::Subcommand;
use espalier_protocol::Inventory;
use serde_json::json;

use super::scale::count_text;
use super::{LatticeArgs, Names, link};
use crate::output::{Report, list, pairs};

/// List hosts, what they run, links or claims
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash get inventory")]
pub enum Command {
    /// List the hosts of the lattice
    #[command(after_help = "Example:\n  wash get hosts")]
    Hosts(LatticeArgs),
    /// Show the actors and providers of one host, or of all
    #[command(after_help = "Examples:\n  wash get inventory\n  wash get inventory ripe-quince-0412")]
    Inventory {
        /// The host's id or name [default: every host]
        host: Option<String>,
        #[command(flatten)]
        lattice: LatticeArgs,
    },
    /// List the claims of everything that has been started on the lattice
    #[command(after_help = "Example:\n  wash get claims")]
    Claims(LatticeArgs),
    /// List the links, and whether their providers serve them
    #[command(after_help = "Example:\n  wash get links")]
    Links(link::Query),
}

impl Command {
    pub async fn run(self) -> Result<Report> {
        match self {
            Self::Hosts(lattice) => {
                let client = lattice.connect().await?;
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
                let none = format!(
                    "No host answers on the lattice {:?}. `wash up` starts one.",
                    client.subjects().lattice()
                );
                Ok(Report::new(
                    list(["HOST", "NAME", "VERSION", "UP", "LABELS"], rows, &none),
                    json!({ "hosts": hosts }),
                ))
            }
            Self::Inventory { host, lattice } => {
                let client = lattice.connect().await?;
                let names = Names::new(&client);
                let inventories = match &host {
                    Some(host) => vec![client.inventory(&names.host(host).await?).await?],
                    None => names.inventories().await?.to_vec(),
                };
                let mut json = json!({ "inventories": inventories });
                if host.is_some() {
                    json["inventory"] = json["inventories"][0].clone();
                }
                Ok(Report::new(inventories.iter().map(describe).collect::<Vec<_>>().join("\n\n"), json))
            }
            Self::Claims(lattice) => {
                let claims = lattice.connect().await?.claims().await?;
                let rows = claims.iter().cloned().map(|claims| {
                    let contracts = if claims.contract_id.is_empty() {
                        claims.capabilities.join(", ")
                    } else {
                        claims.contract_id
                    };
                    [claims.subject, claims.name, claims.call_alias, claims.version, claims.issuer, contracts]
                });
                let headings = ["KEY", "NAME", "ALIAS", "VERSION", "ACCOUNT", "CONTRACTS"];
                Ok(Report::new(
                    list(headings, rows, "Nothing has been started on this lattice."),
                    json!({ "claims": claims }),
                ))
            }
            Self::Links(query) => query.run().await,
        }
    }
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
        [provider.id, provider.name, provider.link_name, provider.contract_id, provider.image_ref + &stand_in]
    });
    let heading = format!(
        "Host {}  {}\nLabels: {}",
        inventory.host_id,
        inventory.friendly_name,
        pairs(&inventory.labels)
    );
    let actors = list(["ACTOR", "NAME", "COUNT", "REFERENCE", "ANNOTATIONS"], actors, "No actors.");
    let providers =
        list(["PROVIDER", "NAME", "LINK NAME", "CONTRACT", "REFERENCE"], providers, "No providers.");
    format!("{heading}\n{actors}\n{providers}").replace('\n', "\n  ")
}
