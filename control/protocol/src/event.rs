//! The CloudEvents that hosts publish.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use serde_json::Value;

const TYPE_PREFIX: &str = "com.wasmcloud.lattice.";

/// A CloudEvent 1.0 in its JSON form.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    specversion: String,
    id: String,
    #[serde(default)]
    time: String,
    #[serde(rename = "type")]
    kind: String,
    source: String,
    #[serde(default)]
    datacontenttype: String,
    /// What happened. Its shape depends on the event's name.
    #[serde(default)]
    pub data: Value,
}

impl Event {
    /// An event called `name`, such as `actor_scaled`, that happens now on the host `source`.
    pub fn new(source: &str, name: &str, data: Value) -> Self {
        Self {
            specversion: "1.0".to_owned(),
            id: uuid::Uuid::new_v4().to_string(),
            time: humantime::format_rfc3339_micros(SystemTime::now()).to_string(),
            kind: format!("{TYPE_PREFIX}{name}"),
            source: source.to_owned(),
            datacontenttype: "application/json".to_owned(),
            data,
        }
    }

    /// The event's name, without the prefix that all share.
    pub fn name(&self) -> &str {
        self.kind.strip_prefix(TYPE_PREFIX).unwrap_or(&self.kind)
    }

    /// The id of the host that published it.
    pub fn source(&self) -> &str {
        &self.source
    }

    /// The text in the data field `name`, if there is any.
    pub fn field(&self, name: &str) -> Option<&str> {
        self.data.get(name)?.as_str()
    }
}
