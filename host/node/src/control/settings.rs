//! Requests about labels, registry credentials, and the configuration of actors and providers.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use espalier_protocol::command::{Ack, ConfigValue, Label, RegistryCredential};

use super::{Control, Reply, json, stored};

impl Control {
    pub(super) fn put_label(&self, Label { key, value }: Label) -> Reply {
        self.identity.set_label(&key, Some(value))?;
        json(&Ack::accepted())
    }

    pub(super) fn delete_label(&self, label: &Label) -> Reply {
        self.identity.set_label(&label.key, None)?;
        json(&Ack::accepted())
    }

    pub(super) fn put_registries(&self, credentials: BTreeMap<String, RegistryCredential>) -> Reply {
        for (authority, credential) in credentials {
            self.loader.registries.put_credential(&authority, credential);
        }
        json(&Ack::accepted())
    }

    pub(super) fn get_config(&self, entity: &str, key: Option<&str>) -> Reply {
        let snapshot = self.lattice.snapshot();
        let values: BTreeMap<&str, &[u8]> = snapshot.config(entity).collect();
        match key.map(|key| values.get(key)) {
            Some(value) => json(&ConfigValue {
                found: value.is_some(),
                data: value.map(|value| value.to_vec()).unwrap_or_default(),
            }),
            None => json(&values),
        }
    }

    pub(super) async fn put_config(self: Arc<Self>, entity: String, key: String, value: Bytes) -> Reply {
        // A reply spells each byte as up to four, and what is stored must be readable.
        let limit = self.connection.max_payload() / 4 - 16;
        if value.len() > limit {
            return Err(format!(
                "the value has {} bytes, and one of more than {limit} could not be read back; raise max_payload on the NATS servers",
                value.len()
            ));
        }
        let revision = self.lattice.put_config(&entity, &key, value).await;
        stored(revision.inspect(|_| self.announce_config("config_set", &entity, &key)))
    }

    pub(super) async fn delete_config(self: Arc<Self>, entity: String, key: Option<String>) -> Reply {
        let keys = match key {
            Some(key) => vec![key],
            None => self.lattice.config_keys(&entity).await.map_err(|error| error.to_string())?,
        };
        for key in keys {
            self.lattice.delete_config(&entity, &key).await.map_err(|error| error.to_string())?;
            self.announce_config("config_deleted", &entity, &key);
        }
        json(&Ack::accepted())
    }

    fn announce_config(&self, event: &'static str, entity: &str, key: &str) {
        self.events.emit((event, serde_json::json!({ "entity_id": entity, "key": key })));
    }
}
