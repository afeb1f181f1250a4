//! The configuration of actors and providers: values of any bytes, by key.

use std::collections::BTreeMap;

use bytes::Bytes;
use espalier_protocol::ControlSubject;
use espalier_protocol::command::{Ack, ConfigValue};

use crate::{Client, Error};

impl Client {
    /// Sets `key` for the actor or provider `entity`.
    pub async fn put_config(&self, entity: &str, key: &str, value: Bytes) -> Result<(), Error> {
        self.request::<Ack>(&ControlSubject::PutConfig(entity.to_owned(), key.to_owned()), value)
            .await
            .map(drop)
    }

    /// Removes `key` of `entity`, or all its keys.
    pub async fn delete_config(&self, entity: &str, key: Option<&str>) -> Result<(), Error> {
        let subject = ControlSubject::DeleteConfig(entity.to_owned(), key.map(str::to_owned));
        self.request::<Ack>(&subject, Bytes::new()).await.map(drop)
    }

    /// The value of `key` for `entity`, if it is set.
    pub async fn config_value(&self, entity: &str, key: &str) -> Result<Option<Vec<u8>>, Error> {
        let subject = ControlSubject::GetConfig(entity.to_owned(), Some(key.to_owned()));
        let ConfigValue { found, data } = self.request(&subject, Bytes::new()).await?;
        Ok(found.then_some(data))
    }

    /// Every key of `entity`, with its value.
    pub async fn config(&self, entity: &str) -> Result<BTreeMap<String, Vec<u8>>, Error> {
        self.request(&ControlSubject::GetConfig(entity.to_owned(), None), Bytes::new()).await
    }
}
