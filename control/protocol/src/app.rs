//! Requests about applications, on the subjects and in the shapes of wadm's API.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::lenient::nullable;
use crate::{InvalidName, StringMap};

/// Checks that `name` can name an application, and so end a subject.
pub fn check_name(name: &str) -> Result<(), InvalidName> {
    crate::check_dotted("the application's name", name)
}

/// What a request asks for. All but `Put`, `Replace` and `List` name one application.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Operation {
    /// Store the manifest in the body as a version.
    Put,
    /// List the applications.
    List,
    /// Give a version's manifest.
    Get,
    /// List the versions.
    Versions,
    /// Remove a version, or all.
    Delete,
    /// Run a version.
    Deploy,
    /// Run none.
    Undeploy,
    /// Say how it fares.
    Status,
    /// Like a put, but a version of the same name gives way. Only Espalier hosts serve it.
    Replace,
    /// Say what its images were, and what some are now. Only Espalier hosts serve it.
    Inspect,
}

const WORDS: [(&str, Operation); 10] = [
    ("put", Operation::Put),
    ("list", Operation::List),
    ("get", Operation::Get),
    ("versions", Operation::Versions),
    ("del", Operation::Delete),
    ("deploy", Operation::Deploy),
    ("undeploy", Operation::Undeploy),
    ("status", Operation::Status),
    ("replace", Operation::Replace),
    ("inspect", Operation::Inspect),
];

impl Operation {
    /// The subject of this request. `name` is empty if it is about no one application.
    pub fn subject(self, lattice: &str, name: &str) -> String {
        let word = WORDS.iter().find(|(_, known)| *known == self).map_or("", |(word, _)| word);
        format!("wadm.api.{lattice}.model.{word}{}{name}", if name.is_empty() { "" } else { "." })
    }

    /// The reverse of [`Self::subject`].
    pub fn parse<'a>(lattice: &str, subject: &'a str) -> Option<(Self, &'a str)> {
        let tail = subject.strip_prefix("wadm.api.")?.strip_prefix(lattice)?.strip_prefix(".model.")?;
        let (word, name) = tail.split_once('.').unwrap_or((tail, ""));
        WORDS.iter().find(|(known, _)| *known == word).map(|(_, operation)| (*operation, name))
    }

    /// The subject and queue group on which schedulers serve.
    pub fn subscription(lattice: &str) -> (String, String) {
        (format!("wadm.api.{lattice}.>"), "wadm_server".to_owned())
    }
}

/// The body of any request but a put.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Request {
    /// Which version. For a get or a deploy, the default is the newest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
    /// Whether a delete is of every version.
    #[serde(deserialize_with = "nullable")]
    pub delete_all: bool,
    /// Whether an undeploy leaves what runs as it is.
    #[serde(deserialize_with = "nullable")]
    pub non_destructive: bool,
}

/// The body of an inspect.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct InspectRequest {
    /// The version whose digests are wanted.
    pub version: Option<String>,
    /// References whose present digests are wanted.
    pub digests_of: Vec<String>,
    /// References of actors whose keys are wanted.
    pub keys_of: Vec<String>,
}

/// The reply to an inspect. What the host cannot find out is left out.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Inspection {
    /// By component, the digest that its tag stands for in the version.
    pub pinned: StringMap,
    /// By component, the key that it had when it last served.
    pub served_keys: StringMap,
    /// By reference, its present digest.
    pub digests: StringMap,
    /// By reference, its actor's key.
    pub keys: StringMap,
}

/// The reply to any request but a list or an inspect. Each request fills the fields that it has.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Reply {
    /// `error`, `notfound`, or the request's own word for success.
    pub result: String,
    /// The same for people.
    pub message: String,
    /// The application.
    pub name: String,
    /// The version that was stored.
    pub current_version: String,
    /// The tags in it that could not be looked up, and so stand for what they did when it was first stored.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unchecked_tags: Vec<String>,
    /// How many it has.
    pub total_versions: usize,
    /// The version that was deployed or read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
    /// What a status that follows this deploy or undeploy has as its own. Only Espalier hosts send it.
    pub generation: u64,
    /// Its versions, the oldest first.
    pub versions: Vec<Version>,
    /// Whether a delete took the deployed version.
    pub undeploy: bool,
    /// The document that describes the application.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub manifest: Option<Value>,
    /// The `ConfigMap` and `Secret` documents beside it, the latter sealed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub documents: Vec<Value>,
    /// How it fares.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<Status>,
}

impl Reply {
    /// A reply with only these.
    pub fn new(result: &str, message: impl Into<String>) -> Self {
        Self { result: result.to_owned(), message: message.into(), ..Self::default() }
    }
}

/// One stored version.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    /// Its name.
    pub version: String,
    /// Whether it serves or, if none does yet, is meant to.
    pub deployed: bool,
    /// When it was stored, in RFC 3339.
    #[serde(default)]
    pub stored: String,
}

/// One entry of the reply to a list.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Summary {
    /// The application.
    pub name: String,
    /// Its newest version.
    pub version: String,
    /// What that says of itself.
    pub description: Option<String>,
    /// The version that serves or, if none does yet, is meant to.
    pub deployed_version: Option<String>,
    /// How it fares.
    pub status: Phase,
    /// Why.
    pub status_message: Option<String>,
}

/// How an application or a component fares, from the best to the worst.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    /// Nothing is meant to run, and nothing does.
    #[default]
    Undeployed,
    /// It runs as its manifest says.
    #[serde(alias = "ready")]
    Deployed,
    /// It is being changed.
    #[serde(alias = "compensating", alias = "waiting")]
    Reconciling,
    /// Some of it cannot run as its manifest says.
    #[serde(alias = "unhealthy")]
    Failed,
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// A phase and its reason.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Condition {
    /// The phase.
    #[serde(rename = "type")]
    pub phase: Phase,
    /// Its reason, or empty.
    #[serde(default, deserialize_with = "nullable")]
    pub message: String,
}

impl Condition {
    /// Both.
    pub fn new(phase: Phase, message: impl Into<String>) -> Self {
        Self { phase, message: message.into() }
    }
}

/// How an application fares.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// The version that is meant to run, or else the newest.
    pub version: String,
    /// As a whole.
    pub status: Condition,
    /// Each part of the version that runs.
    pub components: Vec<ComponentStatus>,
    /// The latest version to have been rolled out in full.
    pub serving_version: Option<String>,
    /// The one before that.
    pub previous_version: Option<String>,
    /// Counts the deploys and undeploys that have been taken up.
    pub generation: u64,
    /// The id of the host that leads the scheduler.
    pub leader: Option<String>,
}

/// How one actor, provider or program of an application fares.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ComponentStatus {
    /// Its name in the manifest.
    pub name: String,
    /// `actor`, `capability` or `program`.
    #[serde(rename = "type")]
    pub kind: String,
    /// How it fares.
    pub status: Condition,
    /// Always empty. Classic clients demand it.
    pub traits: Vec<Value>,
    /// The key of its actor or provider.
    pub id: String,
    /// The count that it is meant to have.
    pub wanted: u64,
    /// The count that it has on each host, by that host's name.
    pub hosts: std::collections::BTreeMap<String, u32>,
}
