//! Making the lattice of `wash dev` run what was built, with a link for all that it uses.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use espalier_claims::module::Interfaces;
use espalier_client::Client;
use espalier_contracts::httpserver;
use espalier_protocol::command::{LinkQuery, Scale, StartProvider, UNBOUNDED, Update};
use espalier_protocol::program::{StartProgram, StopProgram, Variables};
use espalier_protocol::shape::Name;
use espalier_protocol::{
    ClaimsRecord, DEFAULT_LINK_NAME, HostSummary, IMPLEMENTATION, Link, LinkKey, StringMap,
};
use espalier_providers::DevActor;
use serde_json::{Value, json};

use crate::capabilities;
use crate::home;
use crate::output::note;
use crate::project::Roles;

/// One guest, built and signed.
#[derive(Default)]
pub struct Unit {
    pub wasm: Vec<u8>,
    pub signed: Vec<u8>,
    pub record: ClaimsRecord,
    pub variables: StringMap,
    pub config: StringMap,
    pub args: Vec<String>,
}

impl Unit {
    /// `error`, with this guest's name in place of the `reference` of its temporary file.
    fn named_in(&self, error: &espalier_client::Error, reference: &str) -> anyhow::Error {
        anyhow::Error::msg(error.to_string().replace(reference, &self.record.name))
    }
}

pub struct Deployment {
    client: Client,
    host_id: String,
    directory: PathBuf,
    providers: BTreeSet<&'static str>,
    /// Each link that works, and what its provider said of it.
    links: BTreeMap<LinkKey, (Link, String)>,
    /// The code of each actor that runs, by its key.
    running: BTreeMap<String, Vec<u8>>,
    /// The name of each program that was started, by its key.
    programs: BTreeMap<String, String>,
    /// The configuration that each was last given.
    configs: BTreeMap<String, StringMap>,
}

impl Deployment {
    pub fn new(client: Client, host_id: String, directory: &Path) -> Self {
        let (links, running, programs, configs) = Default::default();
        Self {
            client,
            host_id,
            directory: directory.to_owned(),
            providers: BTreeSet::new(),
            links,
            running,
            programs,
            configs,
        }
    }

    /// The last of `units` is served at `address`. It gives what `wash dev` reports.
    pub async fn apply(&mut self, units: Vec<Unit>, address: SocketAddr) -> Result<Value> {
        let actors: Vec<&Unit> = units.iter().filter(|unit| Roles::of(&unit.wasm).is_actor).collect();
        let programs: Vec<&Unit> = units.iter().filter(|unit| Roles::of(&unit.wasm).is_program).collect();
        for unit in &actors {
            self.provide_for(unit, &units).await?;
            self.start_actor(unit).await?;
        }
        // A port changes hands, or opens, only once there is something to answer.
        self.unlink_all_but(&units).await?;
        self.stop_all_but(&actors, &programs).await?;
        let mut state = json!({});
        for (index, unit) in units.iter().enumerate() {
            let address = if index + 1 == units.len() { address } else { SocketAddr::new(address.ip(), 0) };
            state = json!({ "actor_id": unit.record.subject, "name": unit.record.name });
            if let Some(site) = site(unit, address) {
                state["url"] = json!(self.link(unit, site).await?.trim_start_matches("listening on "));
            }
        }
        // A program makes its calls as soon as it starts, so all that it may call comes first.
        for unit in programs {
            self.provide_for(unit, &units).await?;
            self.start_program(unit).await?;
        }
        Ok(state)
    }

    /// Gives `unit` its configuration, and its links but for the one to the HTTP server.
    async fn provide_for(&mut self, unit: &Unit, units: &[Unit]) -> Result<()> {
        for link in links(unit, units) {
            self.link(unit, link).await?;
        }
        self.configure(unit).await
    }

    async fn unlink_all_but(&mut self, units: &[Unit]) -> Result<()> {
        let is_gone = |key: &LinkKey| units.iter().all(|unit| unit.record.subject != key.actor_id);
        for (key, _) in self.links.extract_if(.., |key, _| is_gone(key)).collect::<Vec<_>>() {
            self.client.delete_link(&key).await?;
        }
        Ok(())
    }

    async fn stop_all_but(&mut self, actors: &[&Unit], programs: &[&Unit]) -> Result<()> {
        let client = &self.client;
        let host_id = &self.host_id;
        let lacks = |units: &[&Unit], key: &String| units.iter().all(|unit| unit.record.subject != *key);
        for (actor_id, _) in self.running.extract_if(.., |key, _| lacks(actors, key)).collect::<Vec<_>>() {
            client.scale_actor(Scale { host_id: host_id.clone(), actor_id, ..Scale::default() }).await?;
        }
        for (_, name) in self.programs.extract_if(.., |key, _| lacks(programs, key)).collect::<Vec<_>>() {
            // It may have been stopped by hand.
            let _ = client.stop_program(StopProgram { host_id: host_id.clone(), name }).await;
        }
        Ok(())
    }

    /// Gives what the link's provider says of it.
    async fn link(&mut self, unit: &Unit, link: Link) -> Result<String> {
        if let Some((_, detail)) = self.links.get(&link.key()).filter(|(present, _)| *present == link) {
            return Ok(detail.clone());
        }
        let host_id = self.host_id.clone();
        let contract = &link.contract_id;
        if let Some(builtin) =
            capabilities().by_key(&link.provider_id).filter(|builtin| !self.providers.contains(builtin.key))
        {
            let provider_ref = builtin.reference.to_owned();
            self.client
                .start_provider(StartProvider { host_id, provider_ref, ..StartProvider::default() })
                .await?;
            self.providers.insert(builtin.key);
        }
        let query =
            LinkQuery { revision: self.client.put_link(&link).await?, actor_id: Some(link.actor_id.clone()) };
        let host = HostSummary {
            id: self.host_id.clone(),
            implementation: Some(IMPLEMENTATION.into()),
            ..HostSummary::default()
        };
        let reports = self.client.link_reports(&[host], &query).await?;
        let detail =
            match reports.into_iter().flat_map(|report| report.links).find(|status| status.key == link.key())
            {
                Some(status) if !status.ready && contract == httpserver::CONTRACT => {
                    bail!("{} (--address sets it)", status.detail)
                }
                Some(status) if !status.ready => bail!("cannot link {contract}: {}", status.detail),
                Some(status) => status.detail,
                None => format!("actor {}", link.provider_id),
            };
        note(format!("Linked {} for {contract}: {detail}", unit.record.name));
        self.links.insert(link.key(), (link, detail.clone()));
        Ok(detail)
    }

    /// Values that were put by hand stay.
    async fn configure(&mut self, unit: &Unit) -> Result<()> {
        let key = &unit.record.subject;
        let config = &unit.config;
        let before = self.configs.entry(key.clone()).or_default();
        for name in before.keys().filter(|name| !config.contains_key(*name)) {
            self.client.delete_config(key, Some(name)).await?;
        }
        for (name, value) in config.iter().filter(|(name, value)| before.get(*name) != Some(value)) {
            self.client.put_config(key, name, value.clone().into()).await?;
        }
        before.clone_from(config);
        Ok(())
    }

    /// Writes `unit` where the host can read it, and gives its reference.
    fn store(&self, unit: &Unit) -> Result<String> {
        let file = self.directory.join(format!("{}.wasm", unit.record.subject));
        home::write(&file, &unit.signed, 0o600)?;
        Ok(format!("file://{}", file.to_str().context("the temporary directory's path is not UTF-8")?))
    }

    async fn start_program(&mut self, unit: &Unit) -> Result<()> {
        let host_id = self.host_id.clone();
        let reference = self.store(unit)?;
        let name = unit.record.name.replace(|c: char| !c.is_ascii_alphanumeric() && c != '_', "-");
        if self.client.inventory(&host_id).await?.programs.iter().any(|program| program.name == name) {
            self.client.stop_program(StopProgram { host_id: host_id.clone(), name: name.clone() }).await?;
        }
        self.programs.insert(unit.record.subject.clone(), name.clone());
        let command = StartProgram {
            host_id,
            name,
            reference: reference.clone(),
            args: unit.args.clone(),
            env: Variables(unit.variables.clone()),
            ..Default::default()
        };
        self.client.start_program(command).await.map(drop).map_err(|error| unit.named_in(&error, &reference))
    }

    async fn start_actor(&mut self, unit: &Unit) -> Result<()> {
        let host_id = self.host_id.clone();
        let actor_id = unit.record.subject.clone();
        let reference = self.store(unit)?;
        let plainly = |error: espalier_client::Error| unit.named_in(&error, &reference);
        // Its claims are part of what runs.
        let code = [&unit.wasm[..], &serde_json::to_vec(&unit.record)?].concat();
        if self.running.get(&actor_id).is_some_and(|running| *running != code) {
            let update = Update {
                host_id: host_id.clone(),
                actor_id: actor_id.clone(),
                new_actor_ref: reference.clone(),
                ..Default::default()
            };
            self.client.update_actor(update).await.map_err(plainly)?;
        }
        let scale = Scale {
            host_id,
            actor_id: actor_id.clone(),
            actor_ref: reference.clone(),
            count: UNBOUNDED,
            env: Some(Variables(unit.variables.clone())),
            ..Scale::default()
        };
        self.client.scale_actor(scale).await.map_err(plainly)?;
        self.running.insert(actor_id, code);
        Ok(())
    }
}

fn link(unit: &Unit, provider_id: &str, contract: &str, values: StringMap) -> Link {
    Link {
        actor_id: unit.record.subject.clone(),
        provider_id: provider_id.to_owned(),
        link_name: DEFAULT_LINK_NAME.to_owned(),
        contract_id: contract.to_owned(),
        values,
        ..Link::default()
    }
}

/// The link that serves `unit` at `address`, if it claims the HTTP server.
fn site(unit: &Unit, address: SocketAddr) -> Option<Link> {
    let contract = unit.record.capabilities.iter().find(|contract| *contract == httpserver::CONTRACT)?;
    let provider = capabilities().providers().find(|provider| provider.contract.id == contract)?;
    Some(link(unit, provider.key, contract, [("ADDRESS".to_owned(), address.to_string())].into()))
}

/// A link to a built-in provider for each other claim of `unit`, and to one of `units` for each import that it exports.
fn links(unit: &Unit, units: &[Unit]) -> Vec<Link> {
    let exports = |unit: &Unit, name: &str| {
        Interfaces::of(&unit.wasm)
            .map(|names| names.exports.iter().any(|export| Name::new(export).fits(Name::new(name))))
    };
    let interfaces = Interfaces::of(&unit.wasm);
    let actor =
        DevActor { exports: interfaces.as_ref().map(|names| &names.exports[..]), config: &unit.config };
    let provided = unit.record.capabilities.iter().filter_map(|contract| {
        capabilities().iter().find_map(|capability| {
            let provider =
                capability.providers.first().filter(|provider| provider.info.contract.id == contract)?;
            Some(link(unit, provider.info.key, contract, (capability.dev_link)(&actor)?))
        })
    });
    let is_own = |import: &&String| {
        let package = Name::new(import).package();
        !package.starts_with("wasi:")
            && !capabilities().providers().any(|provider| provider.contract.covers(package))
    };
    let imports = interfaces.iter().flat_map(|names| &names.imports);
    let joined = imports.filter(is_own).filter_map(|import| {
        let server = units.iter().find(|other| {
            other.record.subject != unit.record.subject && exports(other, import) == Some(true)
        })?;
        Some(link(unit, &server.record.subject, Name::new(import).path, StringMap::new()))
    });
    provided.chain(joined).collect()
}
