//! Named configuration and secrets. A secret is opened only in the snapshot, which is never written out.

use std::sync::Arc;

use espalier_claims::Sealer;
use espalier_protocol::program::Variables;
use espalier_protocol::schedule::{Assignment, fingerprint};
use espalier_protocol::values::{Kind, SetChange, SetName, Source, overlay};
use espalier_protocol::{Link, StringMap};
use espalier_store::Change;
use serde::{Deserialize, Serialize};

use super::{Lattice, Snapshot, json};

const FORMAT: u32 = 1;
const PREFIXES: [(&str, Kind); 2] = [("CONFIG_", Kind::Config), ("SECRET_", Kind::Secret)];

/// An entry of the values bucket. A secret's values are sealed.
#[derive(Serialize, Deserialize)]
struct Entry {
    format: u32,
    values: StringMap,
}

/// Sets that have yet to be written, with their values as guests would get them.
pub(crate) type Opened = Vec<(SetName, StringMap)>;

pub(crate) struct Set {
    pub stored: StringMap,
    /// That of `stored`.
    pub fingerprint: String,
    opened: Result<StringMap, String>,
}

fn entry_key(set: &SetName) -> String {
    format!("{}{}", PREFIXES[usize::from(set.kind == Kind::Secret)].0, set.name)
}

fn read(set: &SetName, bytes: &[u8]) -> Result<StringMap, String> {
    let entry = serde_json::from_slice::<Entry>(bytes).ok().filter(|entry| entry.format == FORMAT);
    entry
        .map(|entry| entry.values)
        .ok_or(format!("{set} is not stored in a form that this version reads; upgrade this host"))
}

impl Snapshot {
    pub fn sets(&self) -> impl Iterator<Item = (&SetName, &Arc<Set>)> {
        self.sets.iter()
    }

    /// The values of `source` at this moment.
    pub fn read(&self, source: &Source) -> Result<Vec<(String, String)>, String> {
        source.read(|name| Some(self.sets.get(name)?.opened.as_ref().map_err(String::clone)))
    }

    /// The values of a guest, in which a later source overrides an earlier.
    pub fn merge(&self, sources: &[Source]) -> Result<StringMap, String> {
        let layers: Vec<_> = sources.iter().map(|source| self.read(source)).collect::<Result<_, _>>()?;
        Ok(layers.into_iter().flatten().collect())
    }

    /// `link`, with values in place of its sources.
    pub fn resolve(&self, link: &Link) -> Result<Link, String> {
        let mut values = StringMap::new();
        for source in &link.sources {
            overlay(&mut values, self.read(source)?);
        }
        overlay(&mut values, link.values.clone());
        Ok(Link { values, sources: Vec::new(), ..link.clone() })
    }

    /// The same, as if `sets` had been written. Their values are open.
    pub fn with_sets(&self, sets: impl IntoIterator<Item = (SetName, StringMap)>) -> Self {
        let mut snapshot = self.clone();
        for (name, values) in sets {
            snapshot.sets.insert_mut(
                name,
                Arc::new(Set { stored: StringMap::new(), fingerprint: String::new(), opened: Ok(values) }),
            );
        }
        snapshot
    }

    /// Applies a change to the values bucket.
    pub(super) fn apply_set(&mut self, change: &Change, sealer: &Sealer) -> Option<SetName> {
        let name = PREFIXES
            .iter()
            .find_map(|(prefix, kind)| Some(SetName::new(*kind, change.key.strip_prefix(prefix)?)))?;
        self.values_epoch += 1;
        let Some(bytes) = &change.value else {
            self.sets.remove_mut(&name);
            return Some(name);
        };
        let stored = read(&name, bytes);
        let opened = match &stored {
            Ok(sealed) if name.kind == Kind::Secret => sealer.open(&name.name, sealed),
            other => other.clone(),
        };
        if let Err(why) = &opened {
            tracing::warn!("{}", espalier_protocol::text::printable(why));
        }
        let stored = stored.unwrap_or_default();
        self.sets
            .insert_mut(name.clone(), Arc::new(Set { fingerprint: fingerprint(&stored), stored, opened }));
        Some(name)
    }
}

impl Lattice {
    /// Why `sources` could not be read once `sets` were written. A set that another host has just written is waited for.
    pub async fn check_sources(&self, sources: &[Source], sets: &Opened) -> Result<(), String> {
        let merge = |snapshot: &Snapshot| snapshot.with_sets(sets.clone()).merge(sources);
        self.seen(|snapshot| merge(snapshot).is_ok()).await;
        Variables(merge(&self.snapshot())?).check()
    }

    pub async fn check_assignment(&self, assignment: &Assignment, sets: &Opened) -> Result<(), String> {
        self.check_sources(&assignment.env, sets).await?;
        self.check_sources(&assignment.config, sets).await
    }

    /// What `stored` holds for a guest. It fails for a secret that hosts could not open.
    pub fn open(&self, set: &SetName, stored: &StringMap) -> Result<StringMap, String> {
        if set.kind == Kind::Secret { self.sealer.open(&set.name, stored) } else { Ok(stored.clone()) }
    }

    /// Gives the revision that holds the change.
    pub async fn change_set(
        &self,
        SetChange { set, replace, remove, values }: &SetChange,
    ) -> Result<u64, String> {
        set.check().map_err(|error| error.to_string())?;
        Variables(self.open(set, &values.0)?).check()?;
        let key = entry_key(set);
        loop {
            let (bytes, revision) = self.values.bucket.get(&key).await.map_err(|error| error.to_string())?;
            let before = bytes.map(|bytes| read(set, &bytes)).transpose()?;
            if let Some(key) =
                remove.iter().find(|key| before.as_ref().is_none_or(|before| !before.contains_key(*key)))
            {
                return Err(before.map_or(set.missing(), |_| {
                    format!("{set} has no key {key:?}; `{} list` shows its keys", set.kind.command())
                }));
            }
            let mut after = before.clone().filter(|_| !replace).unwrap_or_default();
            after.retain(|key, _| !remove.contains(key));
            after.extend(values.0.clone());
            if after.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>() > self.limits.set.get()
            {
                return Err(format!(
                    "{set} would take more than {} as it is stored; split it",
                    self.limits.set
                ));
            }
            if before.as_ref() == Some(&after) {
                return Ok(revision);
            }
            let written =
                self.values.bucket.swap(&key, json(&Entry { format: FORMAT, values: after }), revision).await;
            if let Some(revision) = written.map_err(|error| error.to_string())? {
                return Ok(self.echo(&self.values, &key, revision).await);
            }
        }
    }

    pub async fn delete_set(&self, set: &SetName) -> Result<u64, espalier_store::StoreError> {
        self.purge(&self.values, &entry_key(set)).await
    }
}
