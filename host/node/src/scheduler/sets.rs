//! The `ConfigMap` and `Secret` documents that a version brings.

use espalier_manifest::{Application, Manifest, Set, text_of};
use espalier_protocol::program::Variables;
use espalier_protocol::values::SetChange;
use espalier_scheduler::StoredVersion;

use super::reading::read;
use crate::control::Control;
use crate::lattice::Opened;

impl Control {
    /// The version `id` of the application `name`. Its secrets are sealed.
    pub async fn read_version(&self, name: &str, id: &str) -> Result<(Manifest, Vec<Set>), String> {
        espalier_protocol::check_dotted("the version", id)
            .and(espalier_protocol::app::check_name(name))
            .map_err(|error| error.to_string())?;
        let documents = self.app_store.documents(name, id).await?;
        let (manifest, sets, _) =
            read(&text_of([&documents.manifest].into_iter().chain(&documents.sets)), &self.loader)?;
        Ok((manifest, sets))
    }

    pub fn open_sets(&self, sets: &[Set]) -> Result<Opened, String> {
        sets.iter().map(|set| Ok((set.name.clone(), self.lattice.open(&set.name, &set.values)?))).collect()
    }

    /// Fails unless `application` will find every name that it uses, and its `sets` take nothing from another.
    pub(super) async fn check_sets(
        &self,
        application: &Application,
        version: &StoredVersion,
        sets: &[Set],
    ) -> Result<(), String> {
        let sources: Vec<_> =
            application.sources().filter(|source| source.reference().is_some()).cloned().collect();
        self.lattice.check_sources(&sources, &self.open_sets(sets)?).await?;
        for set in sets {
            self.check_unused(&set.name, &application.name, |key| {
                key.is_some_and(|key| !set.values.contains_key(key))
            })?;
        }
        for (name, app) in self.app_store.apps().into_iter().filter(|(name, _)| *name != application.name) {
            let Some(wanted) = &app.record.wanted else { continue };
            // Applications from one file are all stored before any is deployed.
            let theirs: Vec<_> = app
                .record
                .versions
                .iter()
                .filter(|other| other.id == wanted.id)
                .chain(app.record.versions.last())
                .collect();
            let differs = |(set, ours): &(&String, &String)| {
                theirs.iter().all(|other| other.sets.get(*set).is_some_and(|theirs| theirs != *ours))
            };
            if let Some((set, _)) = version.sets.iter().find(differs) {
                return Err(format!(
                    "the application {name:?} brings {set} too, with other values; rename one, or put both with the same"
                ));
            }
        }
        Ok(())
    }

    pub(super) async fn write_sets(&self, name: &str, id: &str) -> Result<(), String> {
        for Set { name, values, .. } in self.read_version(name, id).await?.1 {
            self.lattice
                .change_set(&SetChange {
                    set: name,
                    replace: true,
                    remove: Vec::new(),
                    values: Variables(values),
                })
                .await?;
        }
        Ok(())
    }
}
