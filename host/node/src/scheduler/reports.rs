//! Requests that only read about applications.

use espalier_protocol::app::{
    Condition, InspectRequest, Inspection, Phase, Reply, Request, Status, Summary, Version,
};
use espalier_scheduler::{Record, Release};

use super::api::{Api, Refusal};
use super::app_store::{Entry, unreadable};
use super::versions::choose;
use crate::control::Control;

/// How long an image may take to fetch for the sake of a warning.
const KEY_LOOKUP: std::time::Duration = std::time::Duration::from_secs(30);

impl Api {
    pub fn list(&self) -> Vec<Summary> {
        let summary = |(name, entry): (&String, &Entry)| {
            let record = entry.record.clone().unwrap_or_default();
            let Condition { phase, message } = self.status_of(name, entry).status;
            let newest = record.versions.last().cloned().or(entry.record.is_none().then(Default::default))?;
            Some(Summary {
                name: name.clone(),
                version: newest.version,
                description: newest.description,
                deployed_version: entry
                    .serving()
                    .or(record.wanted.as_ref())
                    .map(|release| present_name(&record, release)),
                status: phase,
                status_message: Some(message).filter(|message| !message.is_empty()),
            })
        };
        self.control.app_store.copy.borrow().entries.iter().filter_map(summary).collect()
    }

    /// An application that has been deleted has a status until the last of it has stopped.
    pub fn status(&self, name: &str) -> Result<Reply, Refusal> {
        let entry = self
            .control
            .app_store
            .copy
            .borrow()
            .entries
            .get(name)
            .cloned()
            .ok_or_else(|| Refusal::no_application(name))?;
        let mut status = self.status_of(name, &entry);
        if status.status.phase == Phase::Undeployed
            && entry.record.is_some_and(|record| record.versions.is_empty())
        {
            return Err(Refusal::no_application(name));
        }
        status.leader = self.leader.borrow().clone();
        let mut reply = Reply::new("ok", status.status.message.clone());
        reply.status = Some(status);
        Ok(reply)
    }

    pub async fn versions(&self, name: &str) -> Result<Reply, Refusal> {
        let (record, _) = self.control.app_store.record(name).await?;
        choose(name, &record, None)?;
        let running = self.control.app_store.serving(name).or(record.wanted);
        let mut reply = Reply::new("success", "");
        for stored in record.versions {
            let deployed = running.as_ref().is_some_and(|release| release.id == stored.id);
            reply.versions.push(Version { version: stored.version, deployed, stored: stored.stored });
        }
        Ok(reply)
    }

    pub async fn get(&self, name: &str, request: &Request) -> Result<Reply, Refusal> {
        let (record, _) = self.control.app_store.record(name).await?;
        let stored = choose(name, &record, request.version.as_deref())?;
        let documents = self.control.app_store.documents(name, &stored.id).await?;
        let mut reply = Reply::new("success", "");
        reply.version = Some(stored.version.clone());
        reply.manifest = Some(documents.manifest);
        reply.documents = documents.sets;
        Ok(reply)
    }

    pub async fn inspect(&self, name: &str, request: InspectRequest) -> Result<Inspection, Refusal> {
        let Control { app_store, loader, .. } = &*self.control;
        let (mut record, _) = app_store.record(name).await?;
        record.learn_from(&app_store.state(name));
        let mut inspection = Inspection::default();
        if let Some(version) = &request.version {
            inspection.pinned = choose(name, &record, Some(version))?.digests.clone();
        }
        inspection.served_keys = record.served_keys;
        inspection.digests = loader.resolve_tags(request.digests_of).await;
        for reference in request.keys_of {
            inspection.keys.extend(loader.key_of(&reference, KEY_LOOKUP).await.map(|key| (reference, key)));
        }
        Ok(inspection)
    }

    /// A stored status says nothing of an application that no scheduler can look after.
    fn status_of(&self, name: &str, entry: &Entry) -> Status {
        let mut status = status(name, entry);
        if let Some(stall) =
            self.control.stall.condition().filter(|_| status.status.phase != Phase::Undeployed)
        {
            status.status = stall;
        }
        status
    }
}

/// What the leader last found, unless it has yet to take up the latest request.
fn status(name: &str, entry: &Entry) -> Status {
    let (Some(record), Some(state)) = (&entry.record, &entry.state) else {
        let mut status = Status::default();
        status.status = Condition::new(Phase::Failed, unreadable(name));
        return status;
    };
    let mut status = state.status.clone();
    let newest = record.versions.last().map(|newest| &newest.version);
    if status.generation != record.generation {
        status.status = Condition::new(Phase::Reconciling, "waiting for the host that leads the scheduler");
    }
    let name_of = |release: &Option<Release>| release.as_ref().map(|release| present_name(record, release));
    status.serving_version = status.serving_version.and(name_of(&state.serving));
    status.previous_version = status.previous_version.and(name_of(&state.previous));
    status.version =
        record.wanted.as_ref().map(|wanted| &wanted.version).or(newest).cloned().unwrap_or_default();
    status
}

/// A version that has been replaced has another name than it had when it was deployed.
fn present_name(record: &Record, release: &Release) -> String {
    record
        .versions
        .iter()
        .find(|stored| stored.id == release.id)
        .map_or(&release.version, |stored| &stored.version)
        .clone()
}
