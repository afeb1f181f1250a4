//! The claims of an actor or provider, as the lattice stores and lists them.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::StringMap;

/// The public facts of a started actor or provider.
///
/// It is written with short field names and only strings, which every classic peer can read, and
/// read from that shape or from the one that wasmCloud 0.82 writes.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "StringMap", try_from = "Map<String, Value>")]
pub struct ClaimsRecord {
    /// The actor's or provider's key.
    pub subject: String,
    /// The account that signed it.
    pub issuer: String,
    /// Its name for people.
    pub name: String,
    /// Its version for people.
    pub version: String,
    /// Its revision, in decimal.
    pub revision: String,
    /// The contracts that an actor may use.
    pub capabilities: Vec<String>,
    /// Free labels.
    pub tags: Vec<String>,
    /// The name by which other actors call it, or empty.
    pub call_alias: String,
    /// The contract that a provider serves.
    pub contract_id: String,
    /// The JSON schema of a provider's configuration, or empty.
    pub config_schema: String,
}

impl From<ClaimsRecord> for StringMap {
    fn from(record: ClaimsRecord) -> Self {
        let is_provider = record.subject.starts_with('V');
        let fields = [
            ("sub", record.subject),
            ("iss", record.issuer),
            ("name", record.name),
            ("version", record.version),
            ("rev", record.revision),
            ("caps", record.capabilities.join(",")),
            ("tags", record.tags.join(",")),
            ("call_alias", record.call_alias),
            ("contract_id", record.contract_id),
        ];
        // wasmCloud 0.82 takes any record that it can for an actor's, and then refuses the provider's
        // calls. To that reader, `capabilities` repeats `caps`, and so rules the actor out.
        let mark = is_provider.then(|| ("capabilities", String::new()));
        let schema = (!record.config_schema.is_empty()).then_some(("config_schema", record.config_schema));
        fields.into_iter().chain(mark).chain(schema).map(|(name, value)| (name.to_owned(), value)).collect()
    }
}

impl TryFrom<Map<String, Value>> for ClaimsRecord {
    type Error = &'static str;

    fn try_from(fields: Map<String, Value>) -> Result<Self, Self::Error> {
        let field = |names: &[&str]| names.iter().find_map(|name| fields.get(*name).filter(|v| !v.is_null()));
        let text = |names: &[&str]| match field(names) {
            Some(Value::String(text)) => text.clone(),
            Some(Value::Number(number)) => number.to_string(),
            _ => String::new(),
        };
        let list = |names: &[&str]| {
            let items: Vec<&str> = match field(names) {
                Some(Value::String(joined)) => joined.split(',').collect(),
                Some(Value::Array(items)) => items.iter().filter_map(Value::as_str).collect(),
                _ => Vec::new(),
            };
            items.into_iter().filter(|item| !item.is_empty()).map(str::to_owned).collect()
        };
        let record = Self {
            subject: text(&["sub", "subject"]),
            issuer: text(&["iss", "issuer"]),
            name: text(&["name"]),
            version: text(&["version"]),
            revision: text(&["rev", "revision"]),
            capabilities: list(&["caps", "capabilities"]),
            tags: list(&["tags"]),
            call_alias: text(&["call_alias"]),
            contract_id: text(&["contract_id"]),
            config_schema: text(&["config_schema"]),
        };
        if record.subject.is_empty() { Err("claims have no subject") } else { Ok(record) }
    }
}

/// The reply to `get.claims`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ClaimsList {
    /// The claims of everything that has been started on the lattice.
    pub claims: Vec<ClaimsRecord>,
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn both_stored_shapes_read_alike_and_are_written_as_strings() {
        let old = json!({"sub": "M1", "iss": "A1", "name": "n", "version": "1", "rev": "2",
            "caps": "a:b,c:d", "tags": "", "call_alias": "x", "contract_id": ""});
        let new = json!({"subject": "M1", "issuer": "A1", "name": "n", "version": "1", "revision": "2",
            "capabilities": ["a:b", "c:d"], "tags": [], "call_alias": "x"});
        let record: ClaimsRecord = serde_json::from_value(new).unwrap();
        assert_eq!(record, serde_json::from_value(old.clone()).unwrap());
        assert_eq!(serde_json::to_value(record).unwrap(), old);
    }

    #[test]
    fn a_providers_record_cannot_be_taken_for_an_actors() {
        let written = StringMap::from(ClaimsRecord { subject: "V1".into(), ..ClaimsRecord::default() });
        assert!(written.contains_key("caps") && written.contains_key("capabilities"));
    }
}
