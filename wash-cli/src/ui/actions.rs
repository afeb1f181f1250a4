//! What the dashboard can do to a lattice. Each is the work of a command of `wash`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use espalier_client::Client;
use espalier_protocol::command::{Adjust, Auction, Scale, StartProvider, StopProvider};
use espalier_protocol::schedule::application;
use espalier_protocol::{Link, StringMap, link_name_or_default};
use serde::Deserialize;
use serde_json::Value;

use super::access::{Access, TIMEOUT};
use super::reload::{Module, Reloads};
use crate::app::{ManifestFile, release};
use crate::args;
use crate::ctl::payload::Binary;
use crate::ctl::start::{Placement, start_provider};
use crate::ctl::{dial, link, scale};
use crate::output::{Format, Report};

/// A `host` that is left out is the first to bid.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Action {
    StartActor {
        reference: String,
        host: Option<String>,
        count: u32,
    },
    WatchFile {
        path: PathBuf,
        host: Option<String>,
        count: u32,
    },
    Unwatch {
        path: PathBuf,
    },
    ScaleActor {
        actor: String,
        host: String,
        count: u32,
    },
    StopActor {
        actor: String,
        host: String,
    },
    CallActor {
        actor: String,
        operation: String,
        argument: String,
    },
    StartProvider {
        reference: String,
        host: Option<String>,
        link_name: String,
        configuration: Option<String>,
    },
    StopProvider {
        provider: String,
        host: String,
        link_name: String,
        contract: String,
    },
    PutLink {
        actor: String,
        provider: String,
        contract: String,
        link_name: String,
        values: Vec<String>,
    },
    DeleteLink {
        actor: String,
        contract: String,
        link_name: String,
    },
    DeployManifest {
        manifest: String,
        files: StringMap,
    },
    DeployVersion {
        name: String,
        version: Option<String>,
    },
    Undeploy {
        name: String,
    },
}

fn said(text: String) -> Result<Report> {
    Ok(Report::new(text, Value::Null))
}

impl Action {
    pub async fn perform(self, access: Arc<Access>, reloads: Arc<Reloads>) -> Result<Report> {
        // In this format, waiting for an application notes no progress.
        let client = &access.client;
        let wait = Some(TIMEOUT);
        let quiet = Format::Json;
        match self {
            Self::StartActor { reference, host, count } => start_actor(client, reference, host, count).await,
            Self::WatchFile { path, host, count } => {
                reloads.check_room()?;
                let module = Module::read(&path).await?;
                let report = start_actor(client, module.store(&access).await?, host, count).await?;
                reloads.watch(access.clone(), path, module.actor.clone());
                said(format!("{}\nIt is updated whenever the file changes.", report.text()))
            }
            Self::Unwatch { path } => {
                reloads.unwatch(&path);
                said(format!("{} is no longer watched. Its actor goes on running.", path.display()))
            }
            Self::ScaleActor { actor, host, count } => scale_actor(client, actor, host, count).await,
            Self::StopActor { actor, host } => {
                client
                    .stop_actor(Adjust {
                        host_id: host.clone(),
                        actor_ref: actor.clone(),
                        ..Adjust::default()
                    })
                    .await?;
                said(format!("Stopped actor {actor} on host {host}"))
            }
            Self::CallActor { actor, operation, argument } => {
                espalier_protocol::check_key("actor", &actor, 'M')?;
                let argument = (!argument.trim().is_empty()).then_some(|_: bool| Ok(argument));
                let request = dial::Request::new(client, &actor, &operation, argument).await?;
                let connection = client.connection().clone();
                let key = (access.cluster_key)()?;
                let reply =
                    request.send(client, connection, key, access.js_domain.clone(), dial::TIMEOUT).await?;
                Ok(request.report(&reply, Binary::Text))
            }
            Self::StartProvider { reference, host, link_name, configuration } => {
                let link_name = link_name_or_default(&link_name).to_owned();
                let auction = Auction {
                    provider_ref: Some(reference.clone()),
                    link_name: Some(link_name.clone()),
                    ..Auction::default()
                };
                let host_id = Placement::on(host).choose(client, auction).await?;
                let command = StartProvider {
                    host_id,
                    provider_ref: reference,
                    link_name,
                    configuration,
                    ..Default::default()
                };
                start_provider(client, command).await
            }
            Self::StopProvider { provider, host, link_name, contract } => {
                let command = StopProvider {
                    host_id: host.clone(),
                    provider_ref: provider.clone(),
                    link_name,
                    contract_id: contract,
                };
                client.stop_provider(command).await?;
                said(format!("Stopped provider {provider} on host {host}"))
            }
            Self::PutLink { actor, provider, contract, link_name, values } => {
                let values = args::pairs("link value", &values)?;
                let link_name = link_name_or_default(&link_name).to_owned();
                let link = Link {
                    actor_id: actor,
                    provider_id: provider,
                    contract_id: contract,
                    link_name,
                    values,
                    ..Link::default()
                };
                link::put_by_name(client, link).await
            }
            Self::DeleteLink { actor, contract, link_name } => {
                link::delete(client, &actor, &contract, link_name).await
            }
            Self::DeployManifest { manifest, files } => {
                let file = ManifestFile::given(&manifest, files).sound()?;
                let versions =
                    release::check_and_store(&file, client, &access.sealer, access.js_domain.as_deref())
                        .await?;
                release::run(client, versions, wait, quiet).await
            }
            Self::DeployVersion { name, version } => {
                release::run(client, vec![(name, version)], wait, quiet).await
            }
            Self::Undeploy { name } => release::undeploy(client, &name, false, wait, quiet).await,
        }
    }
}

async fn start_actor(client: &Client, actor_ref: String, host: Option<String>, count: u32) -> Result<Report> {
    ensure!(count > 0, "the count must be at least 1");
    let auction = Auction { actor_ref: Some(actor_ref.clone()), ..Auction::default() };
    let host_id = Placement::on(host).choose(client, auction).await?;
    scale::scale(client, Scale { host_id, actor_ref, count, ..Scale::default() }).await
}

/// Sets the count that is not an application's. On a host that does not run the actor, it gets the code that another runs.
async fn scale_actor(client: &Client, actor_id: String, host_id: String, count: u32) -> Result<Report> {
    let names = crate::ctl::Names::new(client);
    let mut inventories: Vec<_> = names.inventories().await?.iter().collect();
    inventories.sort_by_key(|inventory| inventory.host_id != host_id);
    let running =
        inventories.iter().flat_map(|inventory| &inventory.actors).find(|running| running.id == actor_id);
    let running = running.context("no host runs that actor; start it from a file or a reference")?;
    let by_hand = running.instances.iter().find(|group| application(&group.annotations).is_none());
    let annotations = by_hand.map(|group| group.annotations.clone()).unwrap_or_default();
    let actor_ref = running.image_ref.clone();
    scale::scale(client, Scale { host_id, actor_id, actor_ref, count, annotations, ..Scale::default() }).await
}
