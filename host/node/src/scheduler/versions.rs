//! Requests that change which versions an application has, and which of them is to run.

use std::collections::BTreeSet;
use std::time::SystemTime;

use espalier_manifest::{Application, Workload};
use espalier_protocol::app::{Reply, Request};
use espalier_protocol::schedule::fingerprint;
use espalier_protocol::text::{decode, excerpt};
use espalier_registry::Source;
use espalier_scheduler::{Documents, FORMAT, Record, Release, StoredVersion, is_tag};

use super::adding::{Added, Addition, add_version};
use super::api::{Api, Refusal};
use super::reading::read;

/// The version that a request names. Without a name, it is the newest.
pub(super) fn choose<'r>(
    name: &str,
    record: &'r Record,
    version: Option<&str>,
) -> Result<&'r StoredVersion, Refusal> {
    let newest = record.versions.last().ok_or_else(|| Refusal::no_application(name))?;
    let Some(version) = version.filter(|version| !matches!(*version, "" | "latest")) else {
        return Ok(newest);
    };
    record.versions.iter().find(|stored| stored.version == version).ok_or_else(|| {
        Refusal::NotFound(format!(
            "{name:?} has no version {:?}; `wash app history {name}` shows those that it has",
            excerpt(version, 64)
        ))
    })
}

/// The digests that `application` needs in the lattice's own store.
fn artifacts(application: &Application) -> BTreeSet<String> {
    let stored =
        |image: &str| if let Ok(Source::Stored(digest)) = image.parse() { Some(digest) } else { None };
    application.workloads.iter().filter_map(|workload| stored(&workload.image)).collect()
}

impl Api {
    /// Applies `change` to the record of `name`, again and again until no other host has come between.
    async fn change<T>(
        &self,
        name: &str,
        change: impl Fn(&mut Record) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        loop {
            let (before, revision) = self.control.app_store.record(name).await?;
            let mut record = before.clone();
            record.learn_from(&self.control.app_store.state(name));
            let outcome = change(&mut record)?;
            if record == before || self.control.app_store.swap_record(name, record, revision).await? {
                return Ok(outcome);
            }
        }
    }

    /// If it `replaces`, a version that has the name of the manifest's own gives way.
    pub async fn put(&self, body: &[u8], replaces: bool) -> Result<Reply, Refusal> {
        let control = &self.control;
        let text = decode(body).map_err(|error| format!("cannot read the manifest: {error}"))?;
        let (manifest, sets, warnings) = read(&text, &control.loader)?;
        let name = &manifest.application.name;
        let needed = artifacts(&manifest.application);
        for digest in &needed {
            if !control.loader.artifacts.has(digest).await.map_err(|error| error.to_string())? {
                return Err(format!(
                    "the lattice's store does not have {digest}; put the manifest that names its file"
                )
                .into());
            }
        }
        let mut documents = Documents::default();
        documents.format = FORMAT;
        documents.manifest = manifest.document.clone();
        documents.sets = sets
            .iter()
            .map(|set| set.document(|name, values| control.lattice.sealer.seal(name, values)))
            .collect();
        let mut stored = StoredVersion::default();
        stored.id = fingerprint(&documents);
        stored.description = manifest.description.clone();
        stored.artifacts = needed.into_iter().collect();
        stored.sets = sets
            .iter()
            .zip(&documents.sets)
            .map(|(set, sealed)| (set.name.to_string(), fingerprint(sealed)))
            .collect();
        stored.stored = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let images = manifest.application.workloads.iter().map(|workload| workload.image.clone()).collect();
        let digests = control.loader.resolve_tags(images).await;
        let pin = |workload: &Workload| Some((workload.name.clone(), digests.get(&workload.image)?.clone()));
        stored.digests = manifest.application.workloads.iter().filter_map(pin).collect();
        let state = control.app_store.state(name);
        let addition =
            Addition { name, given: manifest.version.as_deref(), new: &stored, replaces, state: &state };
        let add =
            |record: &mut Record| add_version(record, &addition, &self.control.connection.limits().versions);
        // The documents go first, so that no version is without them, but only if the version is likely to follow.
        let mut likely = control.app_store.record(name).await?.0;
        likely.learn_from(&state);
        let expected = add(&mut likely)?.id;
        control.app_store.put_documents(name, &expected, Some(&documents)).await?;
        let Added { id, mut reply, dropped } = self.change(name, add).await?;
        if id != expected {
            control.app_store.put_documents(name, &id, Some(&documents)).await?;
        }
        let serving = &state.serving;
        let is_unused =
            |old: &StoredVersion| old.id != id && serving.as_ref().is_none_or(|release| release.id != old.id);
        self.sweep(name, dropped.filter(is_unused).as_slice()).await;
        let pinned = likely.versions.iter().find(|version| version.id == id).map(|version| &version.digests);
        let is_unchecked = |workload: &&Workload| {
            is_tag(&workload.image)
                && !digests.contains_key(&workload.image)
                && pinned.is_some_and(|pinned| pinned.contains_key(&workload.name))
        };
        reply.unchecked_tags = manifest
            .application
            .workloads
            .iter()
            .filter(is_unchecked)
            .map(|workload| workload.image.clone())
            .collect();
        reply.message = [reply.message.as_str(), &warnings].join("\n").trim_end().to_owned();
        Ok(reply)
    }

    pub async fn deploy(&self, name: &str, request: &Request) -> Result<Reply, Refusal> {
        let (record, _) = self.control.app_store.record(name).await?;
        let stored = choose(name, &record, request.version.as_deref())?;
        let (manifest, sets) = self.control.read_version(name, &stored.id).await?;
        self.control.check_sets(&manifest.application, stored, &sets).await?;
        let mut wanted = Release::default();
        wanted.has_sets = !sets.is_empty();
        wanted.version = stored.version.clone();
        wanted.id = stored.id.clone();
        wanted.application = manifest.application;
        let mut reply = Reply::new("acknowledged", format!("Deploying {name} {}", wanted.version));
        reply.version = Some(wanted.version.clone());
        let deploy = |record: &mut Record| {
            let mut wanted = wanted.clone();
            wanted.digests = choose(name, record, Some(&wanted.version))?.digests.clone();
            Ok(record.order(Some(wanted)))
        };
        reply.generation = self.change(name, deploy).await?;
        Ok(reply)
    }

    pub async fn undeploy(&self, name: &str, request: &Request) -> Result<Reply, Refusal> {
        let undeploy = |record: &mut Record| {
            choose(name, record, None)?;
            let generation = record.order(None);
            record.is_abandoned = request.non_destructive;
            Ok(generation)
        };
        let mut reply = Reply::new("acknowledged", format!("Undeploying {name}"));
        reply.generation = self.change(name, undeploy).await?;
        Ok(reply)
    }

    pub async fn delete(&self, name: &str, request: &Request) -> Result<Reply, Refusal> {
        let is_named = |version: &String| {
            request.delete_all || request.version.as_ref().is_none_or(|named| named == version)
        };
        let serving = self.control.app_store.serving(name);
        let delete = |record: &mut Record| {
            let removed: Vec<StoredVersion> =
                record.versions.extract_if(.., |stored| is_named(&stored.version)).collect();
            let undeploys = record.wanted.as_ref().is_some_and(|wanted| is_named(&wanted.version));
            // To delete a version that has failed to take over is no reason to stop the one that serves.
            let stays = serving
                .clone()
                .filter(|serving| record.versions.iter().any(|stored| stored.id == serving.id))
                .map(|mut serving| {
                    serving.identities.clear();
                    serving
                });
            let generation = undeploys.then(|| record.order(stays));
            Ok((removed, generation.filter(|_| record.wanted.is_none())))
        };
        let (removed, generation) = self.change(name, delete).await?;
        if removed.is_empty() {
            return Ok(Reply::new(
                "noop",
                "there is no such application or version; `wash app list` and `wash app history` show what there is",
            ));
        }
        self.sweep(name, &removed).await;
        let mut reply = Reply::new("deleted", format!("Deleted {} of the versions of {name}", removed.len()));
        reply.undeploy = generation.is_some();
        reply.generation = generation.unwrap_or_default();
        Ok(reply)
    }

    /// Frees what only the `removed` versions needed.
    async fn sweep(&self, name: &str, removed: &[StoredVersion]) {
        if !removed.is_empty()
            && let Err(why) = self.free(name, removed).await
        {
            tracing::warn!(application = name, "a deleted version leaves data behind: {why}");
        }
    }

    async fn free(&self, name: &str, removed: &[StoredVersion]) -> Result<(), String> {
        let mut unused: BTreeSet<String> =
            removed.iter().flat_map(|stored| stored.artifacts.clone()).collect();
        for app in self.control.app_store.apps().values() {
            let serving = app.state.serving.iter().filter(|_| app.record.wanted.is_some());
            let listed = app.record.versions.iter().flat_map(|stored| stored.artifacts.clone());
            listed
                .chain(serving.flat_map(|release| artifacts(&release.application)))
                .for_each(|digest| _ = unused.remove(&digest));
        }
        for stored in removed {
            self.control.app_store.put_documents(name, &stored.id, None).await?;
        }
        for digest in unused {
            self.control.loader.artifacts.delete(&digest).await.map_err(|error| error.to_string())?;
        }
        Ok(())
    }
}
