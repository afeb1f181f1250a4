//! Requests about named configuration and secrets. A secret's values are sealed in each.

use std::sync::Arc;

use espalier_protocol::command::Ack;
use espalier_protocol::program::Variables;
use espalier_protocol::values::{SetChange, SetList, SetName, SetQuery, Source};

use super::{Control, Reply, json, stored};

impl Control {
    pub(super) fn get_values(&self, SetQuery { kind, name }: SetQuery) -> Reply {
        let snapshot = self.lattice.snapshot();
        let sets = snapshot
            .sets()
            .filter(|(set, _)| set.kind == kind && name.as_ref().is_none_or(|name| *name == set.name));
        let shown = |(key, value): (&String, &String)| {
            (key.clone(), if name.is_some() { value.clone() } else { String::new() })
        };
        json(&SetList {
            sets: sets
                .map(|(name, set)| (name.name.clone(), Variables(set.stored.iter().map(shown).collect())))
                .collect(),
        })
    }

    pub(super) async fn put_values(self: Arc<Self>, change: SetChange) -> Reply {
        let is_lost = |key: &String| {
            !change.values.0.contains_key(key) && (change.replace || change.remove.contains(key))
        };
        self.check_unused(&change.set, "", |key| key.is_some_and(is_lost))?;
        json(&Ack { revision: Some(self.lattice.change_set(&change).await?), ..Ack::accepted() })
    }

    pub(super) async fn delete_values(self: Arc<Self>, set: SetName) -> Reply {
        set.check().map_err(|error| error.to_string())?;
        if self.lattice.snapshot().sets().all(|(known, _)| *known != set) {
            return Err(format!("{set} does not exist; `{} list` shows what does", set.kind.command()));
        }
        self.check_unused(&set, "", |_| true)?;
        stored(self.lattice.delete_set(&set).await)
    }

    /// Fails if a link or any application `but` this one cannot do without a part of `set` that `is_lost`: a key, or the whole.
    pub fn check_unused(
        &self,
        set: &SetName,
        but: &str,
        is_lost: impl Fn(Option<&String>) -> bool,
    ) -> Result<(), String> {
        let need = |source: &Source| {
            let reference =
                source.reference().filter(|reference| reference.set == *set && !reference.optional)?;
            let key = reference.pick.as_ref().map(|(key, _)| key);
            is_lost(key).then(|| key.map_or(set.to_string(), |key| format!("the key {key:?} of {set}")))
        };
        for (name, app) in self.app_store.apps().into_iter().filter(|(name, _)| name != but) {
            if let Some(what) =
                app.releases().flat_map(|release| release.application.sources()).find_map(need)
            {
                return Err(format!(
                    "the application {name:?} needs {what}; deploy a version that does not, or undeploy it"
                ));
            }
        }
        for (route, _) in self
            .lattice
            .snapshot()
            .links()
            .filter(|(route, _)| but.is_empty() || route.stored.application != but)
        {
            if let Some(what) = route.stored.sources.iter().find_map(need) {
                return Err(format!(
                    "the link of {} for {} needs {what}; put it without, or delete it",
                    route.key.actor_id, route.key.contract_id
                ));
            }
        }
        Ok(())
    }
}
