//! One model of an application, read from the manifests that people have. It does no I/O.
//!
//! ```
//! struct Anywhere;
//! impl espalier_manifest::ReadContext for Anywhere {}
//!
//! let pod = "{apiVersion: v1, kind: Pod, metadata: {name: tick}, spec: {containers: [{name: a, image: r/t:1}]}}";
//! let reading = espalier_manifest::read(pod, &Anywhere);
//! assert!(reading.is_sound());
//! assert_eq!(reading.manifests[0].application.workloads[0].image, "r/t:1");
//! ```

mod compat;
mod expand;
mod field;
mod host;
mod metadata;
mod model;
mod oam;
mod pod;
mod render;
mod sets;
mod tree;
mod untyped;
mod workload;

use espalier_protocol::capability::ProviderInfo;
use espalier_protocol::text::nearest;
use std::sync::Arc;

use espalier_protocol::StringMap;
use espalier_protocol::command::WARM;
use espalier_protocol::limits::Limits;
use espalier_protocol::values::SetName;
use serde_json::Value;

#[expect(deprecated)]
pub use self::compat::{Builtin, Joint, Reading, Surroundings};
use self::field::{Field, Reader};
pub use self::field::{Problem, Use};
pub use self::model::{Application, End, HOST_ID, Kind, LinkSpec, Scaling, Spread, Workload};
pub use self::render::text_of;
pub use self::sets::Set;
pub use self::untyped::read_untyped;

/// The reference of our built-in provider that wasmCloud 1.x calls `given`, such as `wasmcloud+builtin://http-server`.
pub fn builtin_reference(given: &str) -> Option<String> {
    let name = match given.strip_prefix("wasmcloud+builtin://")? {
        "http-server" => "httpserver",
        "http-client" => "httpclient",
        "messaging-nats" => "messaging",
        other => other,
    };
    Some(format!("builtin://{name}"))
}

/// What a manifest's meaning depends on beside its text.
pub trait ReadContext {
    /// The reference by which hosts can fetch what a manifest calls `given`, or why there is none.
    fn image(&self, given: &str) -> Result<String, String> {
        Ok(given.to_owned())
    }

    /// Every built-in provider. Of those for one contract, the first is the default.
    fn providers(&self) -> Vec<ProviderInfo> {
        compat::PROVIDERS.to_vec()
    }

    /// The built-in provider that `reference` starts.
    fn provider(&self, reference: &str) -> Option<ProviderInfo> {
        compat::provider(self, reference)
    }

    /// What earlier releases asked in place of [`Self::provider`].
    #[deprecated = "implement `provider` and `providers`"]
    #[expect(deprecated)]
    fn builtin(&self, _reference: &str) -> Option<Builtin> {
        None
    }

    /// How large and deep a manifest may be.
    fn limits(&self) -> Arc<Limits> {
        Arc::default()
    }

    /// What `${NAME}` stands for. Without these, it is text like any other.
    fn variables(&self) -> Option<&StringMap> {
        None
    }

    /// The name of an application whose manifest has none.
    fn default_name(&self) -> &str {
        "host"
    }
}

/// One document that describes an application.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Manifest {
    /// What it means.
    pub application: Application,
    /// Its version, if it names one.
    pub version: Option<String>,
    /// What it says of itself.
    pub description: Option<String>,
    /// For a host manifest, the labels of its host. It is `None` for every other kind.
    pub host_labels: Option<StringMap>,
    /// The document as JSON, with its images as hosts know them. It reads the same anywhere.
    pub document: Value,
}

/// All that a file holds.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ParsedFile {
    /// Its applications. They mean nothing unless it [is sound](Self::is_sound).
    pub manifests: Vec<Manifest>,
    /// Its `ConfigMap` and `Secret` documents.
    pub sets: Vec<Set>,
    /// The fields that name a set which is not among those.
    pub uses: Vec<Use>,
    /// Its errors and warnings, by line.
    pub problems: Vec<Problem>,
}

impl ParsedFile {
    /// Whether it has no error.
    pub fn is_sound(&self) -> bool {
        !self.problems.iter().any(|problem| problem.is_error)
    }

    /// The sets that go with the manifest at `index`. Those that none uses go with the first.
    pub fn sets_of(&self, index: usize) -> impl Iterator<Item = &Set> {
        let uses = |manifest: &Manifest, name: &SetName| manifest.application.uses(name);
        self.sets.iter().filter(move |set| {
            self.manifests.get(index).is_some_and(|manifest| uses(manifest, &set.name))
                || index == 0 && !self.manifests.iter().any(|manifest| uses(manifest, &set.name))
        })
    }
}

/// Reads every document in `text`, which is YAML or JSON.
pub fn read(text: &str, context: &dyn ReadContext) -> ParsedFile {
    let mut problems = Vec::new();
    let documents = match tree::parse(text, context.variables(), &context.limits(), &mut problems) {
        // Without a required variable, the fields that use it would only add misleading errors.
        Ok(_) if problems.iter().any(|problem| problem.is_error) => {
            return ParsedFile { problems, ..ParsedFile::default() };
        }
        Ok(documents) => documents,
        Err(problem) => return ParsedFile { problems: vec![problem], ..ParsedFile::default() },
    };
    let reader = Reader::new(context);
    let mut reading = ParsedFile::default();
    for document in documents.iter().filter(|document| !document.is_null()) {
        add(&reader.root(document), &mut reading);
    }
    let uses = reader.uses.take();
    reading.problems = [problems, reader.problems()].concat();
    for used in uses {
        match reading.sets.iter().find(|set| set.name == used.reference.set) {
            Some(set) => reading.problems.extend(used.check(Some(&set.values))),
            None => reading.uses.push(used),
        }
    }
    reading.problems.sort();
    reading.problems.dedup();
    if reading.manifests.is_empty() && reading.is_sound() {
        let fix = "it describes no application; expected a document of the kind Application, WorkloadDeployment or \
                   Pod, or a host manifest";
        reading.problems.push(Problem::error(1, fix));
    }
    reading
}

fn add(root: &Field<'_>, reading: &mut ParsedFile) {
    const KINDS: [&str; 5] = ["Application", "WorkloadDeployment", "Pod", "ConfigMap", "Secret"];
    let mut manifest = match root.get("kind").and_then(|kind| Some((kind.text()?, kind))) {
        Some(("Application", _)) => oam::read(root),
        Some(("WorkloadDeployment", _)) => workload::read(root),
        Some(("Pod", _)) => pod::read(root),
        Some((kind @ ("ConfigMap" | "Secret"), _)) => {
            let set = sets::read(root, kind == "Secret");
            if reading.sets.iter().any(|other| other.name == set.name) {
                root.error(format!("{} is defined twice; rename or merge them", set.name));
            }
            return reading.sets.push(set);
        }
        Some((other, field)) => {
            return match nearest(other, KINDS) {
                Some(meant) => field.error(format!("there is no kind {other:?}; did you mean {meant}?")),
                None => {
                    field.warn(format!("a {other:?} means nothing on a lattice, so this document is skipped"))
                }
            };
        }
        None if host::is_one(root) => host::read(root),
        None => {
            return root.error(format!(
                "this is no manifest: it needs a kind ({}), or the actors or capabilities of a host",
                KINDS.join(", ")
            ));
        }
    };
    let instances = root.get("metadata").and_then(|metadata| metadata.get("annotations")?.get(WARM.0));
    if instances.and_then(|field| field.one_of(&[WARM.1, "fresh"])) == Some(WARM.1) {
        manifest
            .application
            .workloads
            .iter_mut()
            .for_each(|workload| workload.is_warm = workload.kind == Kind::Actor);
    }
    let name = &manifest.application.name;
    if !name.is_empty() && reading.manifests.iter().any(|other| other.application.name == *name) {
        root.error(format!(
            "an earlier document is also called {name:?}; give each application a name of its own"
        ));
    }
    let limit = &root.limits().application;
    if serde_json::to_vec(&manifest.application).is_ok_and(|json| json.len() > limit.get()) {
        root.error(format!(
            "the application takes more than {limit}; split it, or move values into `wash config`"
        ));
    }
    let mut document = root.json();
    match document.as_object_mut() {
        Some(fields) if manifest.host_labels.is_some() => {
            drop(fields.insert("name".into(), name.as_str().into()))
        }
        _ => render::complete(&mut document),
    }
    reading.manifests.push(Manifest { document, ..manifest });
}
