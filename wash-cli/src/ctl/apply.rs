//! `wash ctl apply` and `wash host --manifest`: starts what a host manifest lists on one host, once.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::Args;
use espalier_client::Client;
use espalier_manifest::{End, Kind, LinkSpec, Manifest, Workload};
use espalier_protocol::command::{LinkQuery, Scale, StartProvider};
use espalier_protocol::values::Source;
use espalier_protocol::{Event, Link};
use serde_json::json;

use super::{CommandArgs, Names};
use crate::app::{Files, ManifestFile};
use crate::output::Report;

/// Start the actors, providers and links of a host manifest on one host. Nothing restarts them elsewhere
#[derive(Args)]
#[command(after_help = "Example:\n  wash ctl apply ripe-quince-0412 host.yaml --expand-env")]
pub struct Apply {
    /// The host's id or name
    host: String,
    /// The manifest, in YAML or JSON
    file: PathBuf,
    /// Replace ${NAME} and ${NAME:-default} with environment variables
    #[arg(short, long)]
    expand_env: bool,
    #[command(flatten)]
    command: CommandArgs,
}

impl Apply {
    pub async fn run(self) -> Result<Report> {
        // Links name actors by what their starts report, so each start is waited for.
        let client = self
            .command
            .lattice
            .connect_for(self.command.wait().or(espalier_client::Timeouts::default().outcome))
            .await?;
        let names = Names::new(&client);
        let host = names.host(&self.host).await?;
        let is_classic =
            names.hosts().await?.iter().any(|other| other.id == host && other.implementation.is_none());
        let manifest = HostManifest::read(
            &self.file,
            self.expand_env,
            if is_classic { Files::Local } else { Files::Sent },
        )?;
        let lines = manifest.apply(&client, &host).await?;
        let result = format!("Applied {} to the host {host}", self.file.display());
        Ok(Report::new(
            [&lines[..], std::slice::from_ref(&result)].concat().join("\n"),
            json!({ "result": result, "host_id": host, "results": lines }),
        ))
    }
}

pub struct HostManifest {
    file: ManifestFile,
    manifest: Manifest,
}

impl HostManifest {
    pub fn read(path: &Path, expands: bool, files: Files) -> Result<Self> {
        let file = ManifestFile::read(path, expands, files)?.sound()?;
        match &file.reading.manifests[..] {
            [manifest] if manifest.host_labels.is_some() && file.reading.sets.is_empty() => {
                Ok(Self { manifest: manifest.clone(), file })
            }
            _ => bail!("{0} is not one host manifest; deploy it with `wash app deploy {0}`", path.display()),
        }
    }

    /// Gives a line for each step. What runs already stays, so it can be applied again.
    pub async fn apply(&self, client: &Client, host: &str) -> Result<Vec<String>> {
        self.file.upload(client, None).await?;
        for (name, value) in self.manifest.host_labels.iter().flatten() {
            client.put_label(host, name, value).await?;
        }
        let application = &self.manifest.application;
        let mut keys = BTreeMap::new();
        let mut lines = Vec::new();
        let link = |link_spec: &LinkSpec, keys: &BTreeMap<&str, String>| {
            let key = |end: &End| match end {
                End::Key(key) => Some(key.clone()),
                End::Workload(name) => keys.get(name.as_str()).cloned(),
            };
            let literal = |source: &Source| {
                if let Source::Literal(values) = source { values.0.clone() } else { Default::default() }
            };
            let link_name = link_spec.link_name.clone();
            let contract_id = link_spec.contract.clone();
            let values = link_spec.sources.iter().flat_map(literal).collect();
            Some(Link {
                actor_id: key(&link_spec.actor)?,
                provider_id: key(&link_spec.target)?,
                link_name,
                contract_id,
                values,
                ..Link::default()
            })
        };
        for workload in &application.workloads {
            let key = start(client, host, workload).await?;
            lines.push(format!("Started {} as {key}", workload.name));
            keys.insert(workload.name.as_str(), key);
        }
        let mut links = Vec::new();
        for link_spec in &application.joints {
            let link =
                link(link_spec, &keys).context("a link names an actor that the manifest does not list")?;
            let revision = client.put_link(&link).await?;
            lines.push(format!("Linked {} to {} for {}", link.actor_id, link.provider_id, link.contract_id));
            links.push((revision, link.key()));
        }
        let query = LinkQuery { revision: links.last().map_or(0, |(revision, _)| *revision), actor_id: None };
        let reports = client.link_reports(&client.hosts().await?, &query).await?;
        let mut statuses =
            reports.iter().filter(|report| report.host_id == host).flat_map(|report| &report.links);
        match statuses.find(|status| !status.ready && links.iter().any(|(_, key)| *key == status.key)) {
            Some(status) => bail!(
                "the link of {} for {} is stored, but not served: {}",
                status.key.actor_id,
                status.key.contract_id,
                status.detail
            ),
            None => Ok(lines),
        }
    }
}

/// Gives the key of what now runs.
async fn start(client: &Client, host: &str, workload: &Workload) -> Result<String> {
    let host_id = host.to_owned();
    let reference = workload.image.clone();
    let event = match &workload.kind {
        Kind::Provider { link_name, .. } => {
            let builtin = crate::app::builtin(&reference).map(|builtin| builtin.key);
            let mut running = client
                .inventory(host)
                .await?
                .providers
                .into_iter()
                .filter(|provider| provider.link_name == *link_name);
            if let Some(provider) =
                running.find(|provider| provider.image_ref == reference || builtin == Some(&provider.id))
            {
                return Ok(provider.id);
            }
            client
                .start_provider(StartProvider {
                    host_id,
                    provider_ref: reference,
                    link_name: link_name.clone(),
                    ..StartProvider::default()
                })
                .await?
        }
        _ => {
            client
                .scale_actor(Scale {
                    host_id,
                    actor_ref: reference,
                    count: workload.scaling.count,
                    ..Scale::default()
                })
                .await?
        }
    };
    let key = event.as_ref().and_then(|event: &Event| event.field("public_key"));
    key.map(str::to_owned).with_context(|| format!("the host did not say what {} is", workload.image))
}
