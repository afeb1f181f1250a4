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
use super::{Files, ManifestFile, ReadArgs, Version, diff, images, is_file, reports};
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
    replaces: bool,
) -> Result<Vec<Reply>> {
    let applications = file.documents(sealer)?;
    let mut replies = Vec::new();
    file.upload(client, domain).await?;
    for documents in applications {
        let text = text_of(&documents);
        replies.push(if replaces {
            client.replace_application(text).await?
        } else {
            client.put_application(text).await?
        });
        replies
            .last()
            .iter()
            .flat_map(|reply| &reply.unchecked_tags)
            .for_each(|tag| note(images::unchecked(tag)));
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

pub(super) async fn put(
    path: &Path,
    replaces: bool,
    reading: &ReadArgs,
    lattice: &LatticeArgs,
) -> Result<Report> {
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
            replaces,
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
    replaces: bool,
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
    let client = command.connect().await?;
    let lattice = &command.lattice;
    check_names(&file, &client).await?;
    let stored =
        store(&file, &client, || reading.seal.sealer(lattice), lattice.js_domain.as_deref(), replaces)
            .await?;
    let versions = stored.into_iter().map(|reply| (reply.name, Some(reply.current_version))).collect();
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
    let stored = store(file, client, sealer, domain, false).await?;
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
    let mut replies = Vec::new();
    let mut reports = Vec::new();
    for (name, version) in versions {
        let request = Request { version, ..Request::default() };
        images::left_behind_by_version(client, &name, &request).await.iter().for_each(note);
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
    Ok(joined(vec![undeploy_one(client, name, non_destructive, timeout, format).await?]))
}

async fn undeploy_one(
    client: &Client,
    name: &str,
    non_destructive: bool,
    timeout: Option<Duration>,
    format: Format,
) -> Result<(String, Value)> {
    let reply = client
        .application(Operation::Undeploy, name, &Request { non_destructive, ..Request::default() })
        .await?;
    Waiter { client, name, generation: reply.generation, timeout, format }.until_undeployed().await?;
    let result = format!("{} {name}", if timeout.is_some() { "Undeployed" } else { "Undeploying" });
    Ok((result.clone(), json!({ "result": result, "name": name })))
}

/// The applications that `word` stands for: itself or, if none has that name and a file does, those of that manifest.
/// Each comes with the version that the manifest gives it.
async fn named(client: &Client, word: &str) -> Result<Vec<(String, Option<String>)>> {
    let is_manifest = word == "-" || Path::new(word).is_file();
    if !is_manifest || client.applications().await?.iter().any(|summary| summary.name == word) {
        return Ok(vec![(word.to_owned(), None)]);
    }
    let file = ManifestFile::read(Path::new(word), false, Files::Unused)?.sound();
    let file = file.context(
        "no application has that name, so it is read as a manifest; if that needs variables, give the name",
    )?;
    Ok(file
        .reading
        .manifests
        .into_iter()
        .map(|manifest| (manifest.application.name, manifest.version))
        .collect())
}

pub(super) async fn undeploy_all(
    word: &str,
    non_destructive: bool,
    command: &CommandArgs,
    format: Format,
) -> Result<Report> {
    let client = command.connect().await?;
    let mut reports = Vec::new();
    for (name, _) in named(&client, word).await? {
        reports.push(undeploy_one(&client, &name, non_destructive, command.wait(), format).await?);
    }
    Ok(joined(reports))
}

/// Without a `version`, it deletes the one that a manifest names, unless it is to take `every` one.
pub(super) async fn delete_all(
    word: &str,
    version: Option<String>,
    every: bool,
    command: &CommandArgs,
    format: Format,
) -> Result<Report> {
    let client = command.connect().await?;
    let mut reports = Vec::new();
    for (name, own) in named(&client, word).await? {
        reports.push(
            delete(&client, &name, version.clone().or(own).filter(|_| !every), command.wait(), format)
                .await?,
        );
    }
    Ok(joined(reports))
}

async fn delete(
    client: &Client,
    name: &str,
    version: Option<String>,
    timeout: Option<Duration>,
    format: Format,
) -> Result<(String, Value)> {
    // wadm demands the field, whether or not it is to be read.
    let request = Request {
        delete_all: version.is_none(),
        version: Some(version.clone().unwrap_or_default()),
        ..Request::default()
    };
    let reply = client.application(Operation::Delete, name, &request).await?;
    ensure!(reply.result != "noop", "{}", reply.message);
    if reply.undeploy {
        Waiter { client, name, generation: reply.generation, timeout, format }.until_undeployed().await?;
    }
    let result =
        format!("Deleted {name}{}", version.map(|version| format!(" {version}")).unwrap_or_default());
    Ok((result.clone(), json!({ "result": result, "name": name, "undeployed": reply.undeploy })))
}
