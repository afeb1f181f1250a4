//! `wash link`.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use espalier_client::Client;
use espalier_protocol::command::LinkQuery;
use espalier_protocol::shape::{InterfaceTypes, Name};
use espalier_protocol::text::printable;
use espalier_protocol::values::{Kind, Source};
use espalier_protocol::{DEFAULT_LINK_NAME, HostSummary, Link, LinkKey, LinkReport, LinkStatus, is_key};
use serde_json::{Value, json};

use super::watch::Watch;
use super::{LatticeArgs, Names};
use crate::args;
use crate::capabilities;
use crate::output::{Format, Report, list, note, pairs};

/// Join actors to providers, and imports to exports
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash link put hello httpserver wasmcloud:httpserver PORT=8080")]
pub enum Command {
    /// Make or replace a link, and wait until the providers that are running serve it
    #[command(
        after_help = "Examples:\n  wash link put hello httpserver wasmcloud:httpserver ADDRESS=0.0.0.0:8080\n  wash link put shop pricing example:pricing/prices"
    )]
    Put {
        /// The actor's key or name
        actor: String,
        /// The key or name of the provider, or of the actor that serves an import
        provider: String,
        /// The contract, such as wasmcloud:httpserver, or the imported interface
        contract: String,
        /// The provider's settings for this actor
        #[arg(value_name = "NAME=VALUE")]
        values: Vec<String>,
        /// A named configuration to take settings from, now and as it changes (repeats)
        #[arg(long = "config", value_name = "NAME")]
        configs: Vec<String>,
        /// The same for a secret, which overrides configurations. NAME=VALUE overrides both
        #[arg(long = "secret", value_name = "NAME")]
        secrets: Vec<String>,
        /// Tells apart links of one actor and contract
        #[arg(short, long, default_value = DEFAULT_LINK_NAME)]
        link_name: String,
        #[command(flatten)]
        lattice: LatticeArgs,
    },
    /// Remove a link
    #[command(alias = "delete", after_help = "Example:\n  wash link del hello wasmcloud:httpserver")]
    Del {
        /// The actor's key or name
        actor: String,
        /// The contract
        contract: String,
        /// The link's name
        #[arg(short, long, default_value = DEFAULT_LINK_NAME)]
        link_name: String,
        #[command(flatten)]
        lattice: LatticeArgs,
    },
    /// List the links, and whether their providers serve them
    #[command(alias = "get", after_help = "Example:\n  wash link query")]
    Query(Query),
}

impl Command {
    pub async fn run(self, format: Format) -> Result<Report> {
        match self {
            Self::Put { actor, provider, contract, values, configs, secrets, link_name, lattice } => {
                anyhow::ensure!(
                    !contract.contains('='),
                    "the contract is missing: it goes between the provider and the values"
                );
                let values = args::pairs("link value", &values)?;
                let named = [(Kind::Config, configs), (Kind::Secret, secrets)];
                let sources = named
                    .iter()
                    .flat_map(|(kind, names)| names.iter().map(|name| Source::named(*kind, name)))
                    .collect();
                let actor_id = actor;
                let provider_id = provider;
                let contract_id = contract;
                let link = Link {
                    actor_id,
                    provider_id,
                    link_name,
                    contract_id,
                    values,
                    sources,
                    ..Link::default()
                };
                put_by_name(&lattice.connect().await?, link).await
            }
            Self::Del { actor, contract, link_name, lattice } => {
                delete(&lattice.connect().await?, &actor, &contract, link_name).await
            }
            Self::Query(query) => query.run(format).await,
        }
    }
}

/// Puts `link`, whose ends and contract are as a user has typed them.
pub async fn put_by_name(client: &Client, mut link: Link) -> Result<Report> {
    let names = Names::new(client);
    let contract = stored_contract(&link.contract_id, "");
    let is_builtin = capabilities()
        .providers()
        .any(|builtin| builtin.contract.id == contract || builtin.contract.covers(&contract));
    link.actor_id = names.actor(&link.actor_id).await?;
    link.provider_id = match is_builtin && !is_key(&link.provider_id, 'M') {
        true => names.provider(&link.provider_id).await?,
        false => names.entity(&link.provider_id).await?,
    };
    link.contract_id = stored_contract(&link.contract_id, &link.provider_id);
    put(client, names.hosts().await?, &link).await
}

pub async fn delete(client: &Client, actor: &str, contract: &str, link_name: String) -> Result<Report> {
    let names = Names::new(client);
    let actor_id = names.actor(actor).await?;
    let contract_id = stored_contract(contract, "");
    let mut key = LinkKey { actor_id, contract_id, link_name };
    let links = client.links().await?;
    let is_meant = |link: &&Link| {
        (&link.actor_id, &link.link_name) == (&key.actor_id, &key.link_name)
            && [&key.contract_id, &stored_contract(contract, &link.provider_id)].contains(&&link.contract_id)
    };
    let meant: Vec<LinkKey> = links.iter().filter(is_meant).map(Link::key).collect();
    if let [one, other, ..] = &meant[..] {
        bail!("{contract} could be {} or {}; name one of them", one.contract_id, other.contract_id);
    }
    let existed = !meant.is_empty();
    key = meant.into_iter().next().unwrap_or(key);
    let revision = client.delete_link(&key).await?;
    // Hosts answer once they have let go of the link.
    client
        .link_reports(names.hosts().await?, &LinkQuery { revision, actor_id: Some(key.actor_id.clone()) })
        .await?;
    let outcome = if existed { "Removed the link" } else { "There was no link" };
    let result =
        format!("{outcome} of {} for {} with the name {}", key.actor_id, key.contract_id, key.link_name);
    let json = json!({
        "result": result, "existed": existed, "actor_id": key.actor_id, "contract_id": key.contract_id,
        "link_name": key.link_name,
    });
    Ok(Report::new(result, json))
}

/// The contract that a link is stored under. For a WASI interface or package, it is that of its providers.
fn stored_contract(given: &str, provider: &str) -> String {
    let name = Name::new(given);
    let covering = || capabilities().providers().filter(|builtin| builtin.contract.covers(given));
    let contracts = BTreeSet::from_iter(covering().map(|builtin| builtin.contract.id));
    // A package may span contracts, as `wasi:http` does. Then the provider decides.
    let contract = covering()
        .find(|builtin| contracts.len() == 1 || builtin.key == provider)
        .map(|builtin| builtin.contract.id);
    contract.unwrap_or(if provider.starts_with('V') { given } else { name.path }).to_owned()
}

/// Fails if `provider` is known to serve another contract.
pub fn check_contract(provider: &str, contract: &str) -> Result<()> {
    match capabilities().by_key(provider).filter(|builtin| builtin.contract.id != contract) {
        Some(builtin) => {
            bail!("the provider {} serves {}, not {contract}", builtin.name, builtin.contract.id)
        }
        None => Ok(()),
    }
}

async fn put(client: &Client, hosts: &[HostSummary], link: &Link) -> Result<Report> {
    let Link { actor_id, provider_id, contract_id, link_name, .. } = link;
    check_contract(provider_id, contract_id)?;
    for warning in
        capabilities().by_key(provider_id).iter().flat_map(|builtin| builtin.warnings(&link.values))
    {
        note(format!("warning: {warning}"));
    }
    let revision = client.put_link(link).await?;
    let reports =
        client.link_reports(hosts, &LinkQuery { revision, actor_id: Some(actor_id.clone()) }).await?;
    let claims = client.claims().await?;
    if !link.joins_actors()
        && claims
            .iter()
            .any(|claims| claims.subject == *actor_id && !claims.capabilities.contains(contract_id))
    {
        note(format!(
            "warning: the actor has no claim to {contract_id}, so calls over this link will be refused; sign it again \
             with `wash claims sign <module> --cap {contract_id}`"
        ));
    }
    let states = states(&reports, &link.key());
    let lines: String = states
        .iter()
        .map(|(host, status)| format!("\n  host {host}: {}", printable(&status.detail)))
        .collect();
    if states.iter().any(|(_, status)| !status.ready) {
        bail!("the link is stored, but not every provider serves it:{lines}");
    }
    let lines = match () {
        () if !states.is_empty() => lines,
        () if link.joins_actors() => String::new(),
        () if is_mixed(hosts) => "\n  It takes effect wherever the provider runs.".to_owned(),
        () => "\n  It takes effect when the provider starts.".to_owned(),
    };
    let result = format!("Linked {actor_id} to {provider_id} for {contract_id}{lines}");
    let json = json!({
        "result": result, "actor_id": actor_id, "provider_id": provider_id, "contract_id": contract_id,
        "link_name": link_name, "status": states_json(&states),
    });
    Ok(Report::new(result, json))
}

#[derive(Args)]
pub struct Query {
    /// Print the links' values, which may be secret, and not only their names
    #[arg(long)]
    show_values: bool,
    #[command(flatten)]
    watch: Watch,
    #[command(flatten)]
    lattice: LatticeArgs,
}

impl Query {
    pub async fn run(self, format: Format) -> Result<Report> {
        let client = self.lattice.connect().await?;
        self.watch.run(&client, format, async || self.ask(&client).await).await
    }

    async fn ask(&self, client: &Client) -> Result<Report> {
        let (links, hosts) = tokio::try_join!(client.links(), client.hosts())?;
        let reports = client.link_reports(&hosts, &LinkQuery::default()).await?;
        let unserved = if is_mixed(&hosts) {
            "unknown: only a classic host could be serving it"
        } else {
            "no provider is running"
        };
        let mut rows = Vec::new();
        let mut entries = Vec::new();
        for link in links {
            let states = states(&reports, &link.key());
            let mut details: Vec<String> = (states.iter())
                .map(|(host, status)| {
                    if status.ready {
                        status.detail.clone()
                    } else {
                        format!("FAILED on {host}: {}", status.detail)
                    }
                })
                .collect();
            details.sort();
            details.dedup();
            let status = match () {
                () if link.joins_actors() => fit(client, &link).await,
                () if details.is_empty() => unserved.to_owned(),
                () => details.join("; "),
            };

            let source = |source: &Source| match source {
                Source::Literal(values) if self.show_values => pairs(&values.0),
                Source::Literal(values) => values.0.keys().cloned().collect::<Vec<_>>().join(", "),
                Source::Named(reference) => reference.set.to_string(),
            };
            let values =
                link.sources.iter().map(source).chain([source(&Source::literal(link.values.clone()))]);
            let values = values.filter(|text| !text.is_empty()).collect::<Vec<_>>().join(", ");
            let mut entry = json!(link);
            entry["status"] = states_json(&states);
            entries.push(entry);
            rows.push([link.actor_id, link.provider_id, link.contract_id, link.link_name, values, status]);
        }
        let headings = ["ACTOR", "PROVIDER", "CONTRACT", "LINK NAME", "VALUES", "STATUS"];
        Ok(Report::new(
            list(headings, rows, "There are no links. `wash link put` makes one."),
            json!({ "links": entries }),
        ))
    }
}

/// How a link between two actors stands.
async fn fit(client: &Client, link: &Link) -> String {
    let shapes = tokio::try_join!(client.shape(&link.actor_id), client.shape(&link.provider_id));
    let (caller, callee) = shapes.unwrap_or_default();
    let checked = InterfaceTypes::check_link(&link.contract_id, caller.as_ref(), callee.as_ref());
    checked.map_or_else(|why| format!("FAILED: {why}"), |()| "served by an actor".to_owned())
}

/// Whether any host is a classic one, which does not report on its links.
fn is_mixed(hosts: &[HostSummary]) -> bool {
    hosts.iter().any(|host| host.implementation.is_none())
}

/// What each host that runs a link's provider says of the link.
fn states<'a>(reports: &'a [LinkReport], key: &LinkKey) -> Vec<(&'a str, &'a LinkStatus)> {
    let of_host = |report: &'a LinkReport| {
        Some((report.host_id.as_str(), report.links.iter().find(|link| link.key == *key)?))
    };
    reports.iter().filter_map(of_host).collect()
}

fn states_json(states: &[(&str, &LinkStatus)]) -> Value {
    states
        .iter()
        .map(|(host, status)| json!({ "host_id": host, "ready": status.ready, "detail": status.detail }))
        .collect()
}
