//! The bodies of control requests and their replies, in every dialect that classic clients send.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use crate::StringMap;
use crate::lenient::nullable;
use crate::program::Variables;
use crate::schedule::Assignment;

/// The count that stands for "no limit".
pub const UNBOUNDED: u32 = u32::MAX;

/// The annotation by which an actor asks that its instances be kept between calls, and its value.
pub const WARM: (&str, &str) = ("espalier.dev/instances", "warm");

/// Reads a request, which must be a JSON object. An empty body counts as an empty object.
///
/// The error never quotes a string from the request, which may hold a password.
pub fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, String> {
    let body = if body.trim_ascii().is_empty() { b"{}" } else { body.trim_ascii() };
    if !body.starts_with(b"{") {
        return Err("malformed request: the body must be a JSON object".to_owned());
    }
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_slice(body))
        .map_err(|error| without_values(&error.to_string()))
        .and_then(|request| match serde_json::from_slice::<serde::de::IgnoredAny>(body) {
            Ok(_) => Ok(request),
            Err(trailing) => Err(trailing.to_string()),
        })
        .map_err(|reason| format!("malformed request: {reason}"))
}

/// Turns serde's `invalid type: string "secret", expected a map` into `invalid type, expected a map`.
fn without_values(message: &str) -> String {
    match (message.split_once("invalid type: "), message.rsplit_once(", expected ")) {
        (Some((path, _)), Some((_, expected))) => format!("{path}invalid type, expected {expected}"),
        _ => message.to_owned(),
    }
}

/// Says whether a host took a request on. For a start, the outcome follows as an event.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ack {
    /// Whether the request was taken on.
    pub accepted: bool,
    /// Why not; empty if it was.
    #[serde(default, deserialize_with = "nullable")]
    pub error: String,
    /// The revision of the lattice bucket that holds the change. Only Espalier hosts send it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub revision: Option<u64>,
}

impl Ack {
    /// A positive ack.
    pub fn accepted() -> Self {
        Self { accepted: true, ..Self::default() }
    }

    /// A negative ack.
    pub fn refused(reason: impl Into<String>) -> Self {
        Self { error: reason.into(), ..Self::default() }
    }
}

/// `scale`: sets how many calls an actor may run at once, for one set of annotations.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Scale {
    /// Classic hosts require it; the subject decides.
    #[serde(deserialize_with = "nullable")]
    pub host_id: String,
    /// The actor's key. If set, the module must have this key.
    #[serde(deserialize_with = "nullable")]
    pub actor_id: String,
    /// Where to fetch the module if the actor is not running.
    #[serde(deserialize_with = "nullable")]
    pub actor_ref: String,
    /// Zero stops the group. Null is read as [`UNBOUNDED`].
    #[serde(
        deserialize_with = "count",
        alias = "replicas",
        alias = "max_instances",
        alias = "max_concurrent"
    )]
    pub count: u32,
    /// Selects the group, by exact match.
    #[serde(deserialize_with = "nullable")]
    pub annotations: StringMap,
    /// Repeated in the events that report the outcome. Only Espalier hosts read it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
    /// Replaces the actor's environment on this host. Only Espalier hosts read it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub env: Option<Variables>,
    /// Replaces the actor's code and values on this host, if they differ. Only Espalier hosts read it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub assignment: Option<Assignment>,
}

fn count<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    let count = match Value::deserialize(deserializer)? {
        Value::Null => Some(UNBOUNDED),
        Value::Number(number) => number.as_u64().and_then(|count| count.try_into().ok()),
        Value::String(decimal) => decimal.parse().ok(),
        _ => None,
    };
    count.ok_or_else(|| D::Error::custom(format!("expected a whole number from 0 to {UNBOUNDED}")))
}

/// `la` and `sa`: adds to an actor's count, or takes from it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Adjust {
    /// Classic hosts require it; the subject decides.
    #[serde(deserialize_with = "nullable")]
    pub host_id: String,
    /// For `la`, a reference. For `sa`, the actor's key.
    #[serde(deserialize_with = "nullable")]
    pub actor_ref: String,
    /// Zero means one for `la`, and all for `sa`.
    #[serde(deserialize_with = "nullable")]
    pub count: u32,
    /// `la` adds to the group with exactly these; `sa` takes from every group that includes them.
    #[serde(deserialize_with = "nullable")]
    pub annotations: StringMap,
}

/// `upd`: replaces a running actor's code, and keeps its counts. The ack is the outcome.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Update {
    /// Classic hosts require it; the subject decides.
    #[serde(deserialize_with = "nullable")]
    pub host_id: String,
    /// The actor's key, which the new module must have too.
    #[serde(deserialize_with = "nullable")]
    pub actor_id: String,
    /// Where the new module is.
    #[serde(deserialize_with = "nullable")]
    pub new_actor_ref: String,
    /// One of the actor's groups must include these. All its groups get the new code.
    #[serde(deserialize_with = "nullable")]
    pub annotations: StringMap,
}

/// `lp`: starts a provider.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct StartProvider {
    /// Classic hosts require it; the subject decides.
    #[serde(deserialize_with = "nullable")]
    pub host_id: String,
    /// Such as `builtin://httpserver`.
    #[serde(deserialize_with = "nullable")]
    pub provider_ref: String,
    /// The link name to serve; empty means the default.
    #[serde(deserialize_with = "nullable")]
    pub link_name: String,
    /// Settings for the provider, which may be secret.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub configuration: Option<String>,
    /// The digest to fetch, whatever the reference's tag says now. Only Espalier hosts read it.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub digest: String,
    /// Who asks.
    #[serde(deserialize_with = "nullable")]
    pub annotations: StringMap,
}

/// `sp`: stops a provider.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct StopProvider {
    /// Classic hosts require it; the subject decides.
    #[serde(deserialize_with = "nullable")]
    pub host_id: String,
    /// The provider's key.
    #[serde(deserialize_with = "nullable")]
    pub provider_ref: String,
    /// The link name that it serves; empty means the default.
    #[serde(deserialize_with = "nullable")]
    pub link_name: String,
    /// Classic hosts require it, and no host reads it.
    #[serde(deserialize_with = "nullable")]
    pub contract_id: String,
}

/// `stop`: stops a host.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct StopHost {
    /// Classic hosts require it; the subject decides.
    #[serde(deserialize_with = "nullable")]
    pub host_id: String,
    /// How long calls in flight may take to finish, in milliseconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<u64>,
}

/// `labels.H.put` and `labels.H.del`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    /// The label's name.
    pub key: String,
    /// Empty for a removal.
    #[serde(default, deserialize_with = "nullable")]
    pub value: String,
}

/// The reply to `get.config.<id>.<key>`.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConfigValue {
    /// Whether the key is set.
    pub found: bool,
    /// Its value, which may be secret.
    pub data: Vec<u8>,
}

/// Asks which hosts could run something. A bid is the same message with the host's id.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Auction {
    /// Set in an auction for an actor.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actor_ref: Option<String>,
    /// Set in an auction for a provider.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provider_ref: Option<String>,
    /// Set in an auction for a provider.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link_name: Option<String>,
    /// Labels that a host must have to bid.
    #[serde(deserialize_with = "nullable")]
    pub constraints: StringMap,
    /// Set in a bid.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host_id: Option<String>,
}

/// One entry of `registries.put`, which maps a registry's authority to its credentials.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct RegistryCredential {
    /// Goes with `password`.
    pub username: Option<String>,
    /// Goes with `username`.
    pub password: Option<String>,
    /// A bearer token.
    pub token: Option<String>,
}

impl fmt::Debug for RegistryCredential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RegistryCredential").field("username", &self.username).finish_non_exhaustive()
    }
}

/// What a configuration service tells a host that is starting.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct HostSettings {
    /// Credentials, by a registry's host and port.
    #[serde(deserialize_with = "nullable")]
    pub registry_credentials: BTreeMap<String, RegistryCredential>,
    /// The references of actors to start.
    #[serde(deserialize_with = "nullable")]
    pub auto_start_actors: Vec<String>,
    /// Providers to start.
    #[serde(deserialize_with = "nullable")]
    pub auto_start_providers: Vec<AutoStartProvider>,
}

/// A provider that a configuration service has a host start.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AutoStartProvider {
    /// Its reference.
    pub image_reference: String,
    /// The link name to serve; empty means the default.
    #[serde(default, deserialize_with = "nullable")]
    pub link_name: String,
}

/// `espalier.links.status`: asks every host how its providers fare with their links.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct LinkQuery {
    /// A host answers once it has applied the lattice bucket up to this revision.
    pub revision: u64,
    /// Limits the report to one actor's links.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actor_id: Option<String>,
}

/// `espalier.claims.forget`: lets any account take an actor's key and alias.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Forget {
    /// The actor's key.
    pub actor_id: String,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Link;

    #[test]
    fn every_dialect_of_count_is_read() {
        for (body, expected) in [
            (r#"{"count":3}"#, 3),
            (r#"{"count":null}"#, UNBOUNDED),
            (r#"{"count":4294967295}"#, UNBOUNDED),
            (r#"{"replicas":"7"}"#, 7),
            (r#"{"annotations":null}"#, 0),
        ] {
            assert_eq!(parse::<Scale>(body.as_bytes()).unwrap().count, expected, "{body}");
        }
    }

    #[test]
    fn a_bad_count_is_refused_by_name() {
        for body in [r#"{"count":-1}"#, r#"{"count":1.5}"#, r#"{"count":"x"}"#, r#"{"count":4294967296}"#] {
            let error = parse::<Scale>(body.as_bytes()).unwrap_err();
            assert!(error.contains("count: expected a whole number"), "{error}");
        }
    }

    #[test]
    fn only_one_whole_object_is_a_request() {
        for body in ["[]", "3", "{} x", "{"] {
            assert!(parse::<Scale>(body.as_bytes()).is_err(), "{body}");
        }
    }

    #[test]
    fn an_error_names_the_field_but_not_its_value() {
        let error = parse::<Link>(br#"{"values":"PASSWORD=hunter2"}"#).unwrap_err();
        assert!(error.contains("values") && !error.contains("hunter2"), "{error}");
    }
}
