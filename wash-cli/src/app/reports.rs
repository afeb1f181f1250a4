//! The commands that only read about applications.

use std::path::Path;

use anyhow::Result;
use espalier_client::Client;
use espalier_protocol::app::{ComponentStatus, Condition, Operation, Request, Status, Summary};
use serde_json::{Value, json};

use super::{Files, ManifestFile, Version};
use crate::output::{Report, list, note};

pub(super) async fn applications(client: &Client) -> Result<Report> {
    let applications = client.applications().await?;
    let row = |summary: &Summary| {
        let Summary { name, version, deployed_version, status, status_message, description } =
            summary.clone();
        [
            name,
            version,
            deployed_version.unwrap_or("-".to_owned()),
            status.to_string(),
            status_message.or(description).unwrap_or_default(),
        ]
    };
    let headings = ["NAME", "NEWEST", "DEPLOYED", "STATUS", "NOTE"];
    let text = list(
        headings,
        applications.iter().map(row),
        "There are no applications. `wash app deploy FILE` makes one.",
    );
    Ok(Report::new(text, json!({ "applications": applications })))
}

pub(super) async fn status(client: &Client, name: &str) -> Result<Report> {
    let status =
        client.application(Operation::Status, name, &Request::default()).await?.status.unwrap_or_default();
    let text = format!("{name} {} is {}\n{}", status.version, condition(&status.status), components(&status));
    Ok(Report::new(text.trim_end(), json!({ "name": name, "status": status })))
}

fn condition(Condition { phase, message }: &Condition) -> String {
    if message.is_empty() { phase.to_string() } else { format!("{phase}: {message}") }
}

pub(super) fn components(status: &Status) -> String {
    let row = |component: &ComponentStatus| {
        let running: u64 = component.hosts.values().map(|count| u64::from(*count)).sum();
        let hosts: Vec<String> =
            component.hosts.iter().map(|(host, count)| format!("{host} ({count})")).collect();
        let ComponentStatus { name, kind, wanted, status, .. } = component.clone();
        [name, kind, format!("{running}/{wanted}"), hosts.join(", "), condition(&status)]
    };
    list(["COMPONENT", "TYPE", "COUNT", "HOSTS", "STATUS"], status.components.iter().map(row), "")
}

pub(super) async fn manifest(client: &Client, Version { name, version }: Version) -> Result<Report> {
    let reply = client.application(Operation::Get, &name, &Request { version, ..Request::default() }).await?;
    let documents = reply.manifest.iter().chain(&reply.documents).map(serde_saphyr::to_string);
    let text = documents.collect::<Result<Vec<String>, _>>()?.join("---\n");
    Ok(Report::new(
        text.trim_end(),
        json!({ "name": name, "version": reply.version, "manifest": reply.manifest, "documents": reply.documents }),
    ))
}

pub(super) async fn history(client: &Client, name: &str) -> Result<Report> {
    let versions = client.application(Operation::Versions, name, &Request::default()).await?.versions;
    let rows = versions.iter().map(|version| {
        [
            version.version.clone(),
            version.stored.clone(),
            if version.deployed { "yes" } else { "" }.to_owned(),
        ]
    });
    Ok(Report::new(
        list(["VERSION", "STORED", "DEPLOYED"], rows, "It has no versions."),
        json!({ "name": name, "versions": versions }),
    ))
}

pub(super) fn validate(path: &Path, expands: bool) -> Result<Report> {
    let file = ManifestFile::read(path, expands, Files::Unused)?.sound()?;
    let absent: Vec<String> = file
        .absent
        .iter()
        .map(|path| format!("{}: warning: {path} is not a file; build it before you deploy", file.name))
        .collect();
    absent.iter().for_each(note);
    let mut lines = vec![format!("{} is valid", file.name)];
    let mut applications = Vec::new();
    for manifest in &file.reading.manifests {
        let application = &manifest.application;
        let names: Vec<&str> = application.workloads.iter().map(|workload| workload.name.as_str()).collect();

        let needs: std::collections::BTreeSet<String> = file
            .reading
            .uses
            .iter()
            .map(|used| &used.reference)
            .filter(|used| !used.optional && application.uses(&used.set))
            .map(|used| used.set.to_string())
            .collect();
        lines.push(format!(
            "  {} has {}",
            application.name,
            if names.is_empty() { "only links".to_owned() } else { names.join(", ") }
        ));
        lines.extend(needs.iter().map(|set| format!("  {} needs {set} on the lattice", application.name)));
        applications.push(json!({ "name": application.name, "version": manifest.version, "components": names, "needs": needs }));
    }
    let warnings: Value =
        file.reading.problems.iter().map(|problem| problem.describe(&file.name)).chain(absent).collect();
    Ok(Report::new(lines.join("\n"), json!({ "applications": applications, "warnings": warnings })))
}
