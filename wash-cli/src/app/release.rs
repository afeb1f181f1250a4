//! The commands that change which versions an application has, and which of them runs.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use espalier_claims::Sealer;
use espalier_client::Client;
use espalier_manifest::text_of;
use espalier_protocol::app::{Operation, Reply, Request};
use serde_json::{Value, json};

use super::wait::Waiter;
use super::{Files, ManifestFile, ReadArgs, Version, diff, is_file, reports};
use crate::ctl::{CommandArgs, LatticeArgs};
use crate::output::{Format, Report, note};

/// Fails if a name that `file` uses is neither in it nor on the lattice.
async fn check_names(file: &ManifestFile, client: &Client) -> Result<()> {
    let mut sets = std::collections::BTreeMap::new();
    for used in &file.reading.uses {
        let set = &used.reference.set;
        if !sets.contains_key(set) {
            sets.insert(set, client.values(set).await);
        }
        // Beside classic hosts, nothing answers, and wadm has the last word.
        if let Some(problem) = sets[set].as_ref().ok().and_then(|values| used.check(values.as_ref())) {
            bail!("{}", problem.describe(&file.name));
        }
    }
    Ok(())
}

/// Tells which keys of the lattice's sets `documents` will change, since someone may have put them by hand.
async fn tell_changes(documents: &[Value], client: &Client) {
    for (set, new) in documents.iter().filter_map(diff::set_of) {
        let Ok(Some(present)) = client.values(&set).await else { continue };
        let changed: Vec<&str> =
            present.iter().filter(|(key, value)| new[*key] != **value).map(|(key, _)| key.as_str()).collect();
        if !changed.is_empty() {
            note(format!("This version replaces or removes {} in {set}", changed.join(", ")));
        }
    }
}

async fn store(
    file: &ManifestFile,
    client: &Client,
    sealer: impl FnOnce() -> Result<Sealer>,
    domain: Option<&str>,
) -> Result<Vec<Reply>> {
    let (applications, mut replies) = (file.documents(sealer)?, Vec::new());
    file.upload(client, domain).await?;
    for documents in applications {
        replies.push(client.put_application(text_of(&documents)).await?);
        tell_changes(&documents, client).await;
    }
    Ok(replies)
}

/// The first application's fields are also at the top, for the usual file with only one.
fn joined(reports: Vec<(String, Value)>) -> Report {
    let (lines, all): (Vec<String>, Vec<Value>) = reports.into_iter().unzip();
    let mut json = all.first().cloned().unwrap_or(json!({}));
    json["applications"] = all.into();
    Report::new(lines.join("\n"), json)
}

pub(super) async fn put(path: &Path, reading: &ReadArgs, lattice: &LatticeArgs) -> Result<Report> {
    let file = ManifestFile::read(path, reading.expand_env, Files::Sent)?.sound()?;
    let report = |Reply { name, current_version: version, total_versions, .. }| {
        let result = format!("It is stored as {name} {version}; `wash app deploy {name} {version}` runs it");
        (
            result.clone(),
            json!({ "result": result, "name": name, "version": version, "total_versions": total_versions }),
        )
    };
    Ok(joined(
        store(
            &file,
            &lattice.connect().await?,
            || reading.seal.sealer(lattice),
            lattice.js_domain.as_deref(),
        )
        .await?
        .into_iter()
        .map(report)
        .collect(),
    ))
}

pub(super) async fn deploy(
    what: &str,
    version: Option<String>,
    reading: &ReadArgs,
    command: &CommandArgs,
    format: Format,
) -> Result<Report> {
    if !is_file(what) {
        return run(&command.connect().await?, vec![(what.to_owned(), version)], command.wait(), format)
            .await;
    }
    ensure!(
        version.is_none(),
        "a file says its own version; give a version only after an application's name"
    );
    let file = ManifestFile::read(Path::new(what), reading.expand_env, Files::Sent)?.sound()?;
    let (client, lattice) = (command.connect().await?, &command.lattice);
    let versions =
        check_and_store(&file, &client, || reading.seal.sealer(lattice), lattice.js_domain.as_deref())
            .await?;
    run(&client, versions, command.wait(), format).await
}

/// The applications of `file`, each with the version that it is now stored as.
pub async fn check_and_store(
    file: &ManifestFile,
    client: &Client,
    sealer: impl FnOnce() -> Result<Sealer>,
    domain: Option<&str>,
) -> Result<Vec<(String, Option<String>)>> {
    check_names(file, client).await?;
    let stored = store(file, client, sealer, domain).await?;
    Ok(stored.into_iter().map(|reply| (reply.name, Some(reply.current_version))).collect())
}

pub(super) async fn roll_back(
    Version { name, mut version }: Version,
    command: &CommandArgs,
    format: Format,
) -> Result<Report> {
    let client = command.connect().await?;
    if version.is_none() {
        let status = client
            .application(Operation::Status, &name, &Request::default())
            .await?
            .status
            .unwrap_or_default();
        let earlier =
            status.serving_version.filter(|serving| *serving != status.version).or(status.previous_version);
        version = Some(earlier.with_context(|| format!("no other version of {name} has served since it was deployed; name one of `wash app history {name}`"))?);
    }
    run(&client, vec![(name, version)], command.wait(), format).await
}

/// Deploys them all before it waits for any, because they may need each other.
pub async fn run(
    client: &Client,
    versions: Vec<(String, Option<String>)>,
    timeout: Option<Duration>,
    format: Format,
) -> Result<Report> {
    let (mut replies, mut reports) = (Vec::new(), Vec::new());
    for (name, version) in versions {
        let request = Request { version, ..Request::default() };
        let reply = client.application(Operation::Deploy, &name, &request).await?;
        replies.push((name, reply.version.or(request.version).unwrap_or_default(), reply.generation));
    }
    for (name, version, generation) in replies {
        let status = Waiter { client, name: &name, generation, timeout, format }.until_deployed().await?;
        let result = format!("{} {name} {version}", if status.is_some() { "Deployed" } else { "Deploying" });
        let text = status
            .as_ref()
            .map_or(result.clone(), |status| format!("{result}\n{}", reports::components(status)));
        reports.push((text, json!({ "result": result, "name": name, "version": version, "status": status })));
    }
    Ok(joined(reports))
}

pub async fn undeploy(
    client: &Client,
    name: &str,
    non_destructive: bool,
    timeout: Option<Duration>,
    format: Format,
) -> Result<Report> {
    let reply = client
        .application(Operation::Undeploy, name, &Request { non_destructive, ..Request::default() })
        .await?;
    Waiter { client, name, generation: reply.generation, timeout, format }.until_undeployed().await?;
    let result = format!("{} {name}", if timeout.is_some() { "Undeployed" } else { "Undeploying" });
    Ok(Report::new(&result, json!({ "result": result, "name": name })))
}

pub(super) async fn delete(
    name: &str,
    version: Option<String>,
    command: &CommandArgs,
    format: Format,
) -> Result<Report> {
    let client = command.connect().await?;
    // wadm demands the field, whether or not it is to be read.
    let request = Request {
        delete_all: version.is_none(),
        version: Some(version.clone().unwrap_or_default()),
        ..Request::default()
    };
    let reply = client.application(Operation::Delete, name, &request).await?;
    ensure!(reply.result != "noop", "{}", reply.message);
    if reply.undeploy {
        Waiter { client: &client, name, generation: reply.generation, timeout: command.wait(), format }
            .until_undeployed()
            .await?;
    }
    let result =
        format!("Deleted {name}{}", version.map(|version| format!(" {version}")).unwrap_or_default());
    Ok(Report::new(&result, json!({ "result": result, "name": name, "undeployed": reply.undeploy })))
}
