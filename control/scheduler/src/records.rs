//! What is stored about an application. Whoever serves a request writes its [`Record`], and only the leader
//! writes its [`State`], so that neither undoes the other's work.

use std::collections::BTreeMap;

use espalier_manifest::Application;
use espalier_protocol::app::Status;
use espalier_protocol::schedule::Prepared;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// The format of every record here. A host leaves one of another format alone.
pub const FORMAT: u32 = 1;

/// Whether `image` is in a registry, under a name that can be moved to other content.
pub fn is_tag(image: &str) -> bool {
    !image.contains('@')
        && !["file://", "builtin://", "wasmcloud+builtin://"].iter().any(|scheme| image.starts_with(scheme))
}

/// What operators have asked for. It outlives a delete, as the proof that what is left may be stopped.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Record {
    /// See [`FORMAT`].
    pub format: u32,
    /// The oldest first.
    pub versions: Vec<StoredVersion>,
    /// What is meant to run. It has no identities.
    pub wanted: Option<Release>,
    /// Counts deploys and undeploys.
    pub generation: u64,
    /// Whether it was undeployed with the wish that what runs be left alone.
    pub is_abandoned: bool,
    /// By workload, the key that it had when it last served, under which its private data is kept.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub served_keys: BTreeMap<String, String>,
}

impl Record {
    /// Keeps what the leader has found out about images, which an undeploy would have `state` forget.
    pub fn learn_from(&mut self, state: &State) {
        let Some(serving) = &state.serving else { return };
        let mut version = self.versions.iter_mut().find(|stored| stored.id == serving.id);
        for workload in &serving.application.workloads {
            let Some(identity) = serving.identities.get(&workload.name) else { continue };
            self.served_keys.insert(workload.name.clone(), identity.key.clone());
            if let Some(version) =
                version.as_mut().filter(|_| is_tag(&workload.image) && !identity.digest.is_empty())
            {
                version.digests.entry(workload.name.clone()).or_insert_with(|| identity.digest.clone());
            }
        }
    }

    /// Asks for `wanted` to run, or for nothing to, and gives the generation that says so.
    pub fn order(&mut self, wanted: Option<Release>) -> u64 {
        self.wanted = wanted;
        self.is_abandoned = false;
        self.generation += 1;
        self.generation
    }
}

/// One version in a [`Record`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct StoredVersion {
    /// Its name.
    pub version: String,
    /// What it says of itself.
    pub description: Option<String>,
    /// When it was stored, in RFC 3339.
    pub stored: String,
    /// What its [`Documents`] are kept under. That is their fingerprint, unless another version has the same ones.
    pub id: String,
    /// Their fingerprint, if that is not `id`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<String>,
    /// By workload, the digest that its image had when the version was stored or, failing that, when it first served.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub digests: BTreeMap<String, String>,
    /// The digests that it needs in the lattice's own store.
    pub artifacts: Vec<String>,
    /// The fingerprint of each set that it brings, by what [`espalier_protocol::values::SetName`] prints.
    pub sets: BTreeMap<String, String>,
}

/// The text of one version.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Documents {
    /// See [`FORMAT`].
    pub format: u32,
    /// The document that describes the application.
    pub manifest: Value,
    /// Its `ConfigMap` and sealed `Secret` documents.
    pub sets: Vec<Value>,
}

/// A version, and what its images turned out to be.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Release {
    /// Its name.
    pub version: String,
    /// That of its [`StoredVersion`].
    pub id: String,
    /// What its manifest means.
    pub application: Application,
    /// Whether it brings sets of its own.
    pub has_sets: bool,
    /// Those of its [`StoredVersion`].
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub digests: BTreeMap<String, String>,
    /// By workload. A tag is looked up once, so that every host runs the same code.
    pub identities: BTreeMap<String, Prepared>,
}

/// How far the leader has got. A new leader goes on from here.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct State {
    /// See [`FORMAT`].
    pub format: u32,
    /// What is kept running.
    pub serving: Option<Release>,
    /// What is to take its place, once it has shown that it works.
    pub candidate: Option<Release>,
    /// Whether the candidate has begun to run.
    pub is_on_trial: bool,
    /// The id of the release whose sets were written last, and how many such writes there have been.
    pub written: (String, u64),
    /// What served before, without its application. A rollback gets the very same code.
    pub previous: Option<Release>,
    /// Why the wanted version was given up.
    pub failure: Option<String>,
    /// The exit status of each job that has ended, by its fingerprint.
    pub finished: BTreeMap<String, i32>,
    /// What `wash app status` shows, with the generation that all this follows.
    pub status: Status,
}

impl State {
    /// Takes up a deploy or an undeploy, and says whether there was one.
    pub(crate) fn follow(&mut self, record: &Record) -> bool {
        if self.status.generation == record.generation {
            return false;
        }
        self.format = FORMAT;
        self.status.generation = record.generation;
        self.failure = None;
        self.is_on_trial = false;
        let Some(wanted) = &record.wanted else {
            *self = Self { format: FORMAT, status: self.status.clone(), ..Self::default() };
            return true;
        };
        let is_wanted = |release: &&Release| release.id == wanted.id;
        let identities = self.previous.iter().find(is_wanted).map(|previous| previous.identities.clone());
        self.candidate = Some(Release { identities: identities.unwrap_or_default(), ..wanted.clone() });
        if let Some(serving) = self.serving.as_mut().filter(|serving| serving.id == wanted.id) {
            serving.version = wanted.version.clone();
            self.candidate = None;
            self.written.0.clear();
        }
        true
    }

    pub(crate) fn promote(&mut self) {
        self.is_on_trial = false;
        let former = std::mem::replace(&mut self.serving, self.candidate.take());
        self.previous = former.map(|release| Release { application: Application::default(), ..release });
    }

    pub(crate) fn give_up(&mut self, why: String) {
        self.candidate = None;
        self.is_on_trial = false;
        self.failure = Some(why);
    }
}
