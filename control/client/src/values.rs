//! Named configuration and secrets. A secret's values are sealed in both directions.

use espalier_protocol::values::{Kind, SetChange, SetList, SetName, SetQuery};
use espalier_protocol::{ControlSubject, StringMap};

use crate::client::json;
use crate::{Client, Error};

impl Client {
    /// Changes a set in one step, and makes it if need be.
    pub async fn put_values(&self, change: &SetChange) -> Result<(), Error> {
        change.set.check()?;
        self.acked(&ControlSubject::PutValues, change).await.map(drop)
    }

    /// Removes a set, unless a deployed application or a link uses it.
    pub async fn delete_values(&self, set: &SetName) -> Result<(), Error> {
        set.check()?;
        self.acked(&ControlSubject::DeleteValues, set).await.map(drop)
    }

    /// The values of `set`, if it exists.
    pub async fn values(&self, set: &SetName) -> Result<Option<StringMap>, Error> {
        set.check()?;
        let query = SetQuery { kind: set.kind, name: Some(set.name.clone()) };
        let SetList { mut sets } = self.request(&ControlSubject::GetValues, json(&query)).await?;
        Ok(sets.remove(&set.name).map(|values| values.0))
    }

    /// The name and keys of every set of `kind`.
    pub async fn list_values(&self, kind: Kind) -> Result<Vec<(String, Vec<String>)>, Error> {
        let SetList { sets } =
            self.request(&ControlSubject::GetValues, json(&SetQuery { kind, name: None })).await?;
        Ok(sets.into_iter().map(|(name, values)| (name, values.0.into_keys().collect())).collect())
    }
}
