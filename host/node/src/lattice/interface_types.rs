//! What each component imports and exports, and whether the links between actors fit that.

use espalier_protocol::Link;
use espalier_protocol::shape::{InterfaceTypes, Name};
use espalier_store::StoreError;

use super::{Lattice, Snapshot, json};

/// In the owners bucket, the actor's key follows this.
pub(super) const SHAPE_PREFIX: &str = "SHAPE_";

impl Lattice {
    /// Records that `actor` is now a component of this shape or, without one, a module.
    pub async fn put_shape(&self, actor: &str, shape: Option<&InterfaceTypes>) -> Result<(), StoreError> {
        let entry = format!("{SHAPE_PREFIX}{actor}");
        let snapshot = self.snapshot.load_full();
        match shape {
            _ if snapshot.shape(actor) == shape && self.owners.is_current(&snapshot, &entry) => Ok(()),
            Some(shape) => self.put(&self.owners, &entry, json(shape)).await.map(drop),
            None => self.delete(&self.owners, &entry).await.map(drop),
        }
    }
}

impl Snapshot {
    /// Why `link`, if it joins two actors, cannot work.
    pub fn check_link(&self, link: &Link) -> Result<(), String> {
        let caller = self.shape(&link.actor_id);
        let callee = self.shape(&link.provider_id);
        InterfaceTypes::check_link(&link.contract_id, caller, callee)
            .map_err(|why| format!("cannot link the actors: {why}"))
    }

    /// Why `actor` cannot run with this `shape`.
    ///
    /// Only its imports count, so that two actors can change their interface: first the one that exports it.
    pub fn check_shape(&self, actor: &str, shape: &InterfaceTypes) -> Result<(), String> {
        for import in shape.imports.keys() {
            let path = Name::new(import).path;
            match self.link_for_import(actor, path) {
                Some(route) => {
                    let target = &route.link.provider_id;
                    let callee = if target == actor { Some(shape) } else { self.shape(target) };
                    InterfaceTypes::check_link(path, Some(shape), callee)
                        .map_err(|why| format!("its link to {target} cannot serve it: {why}"))?;
                }
                None if self.shapes.values().any(|other| other.export(import).is_some()) => {}
                None => {
                    return Err(format!(
                        "it imports {import}, which neither hosts nor any known component serve; start one that \
                         exports it, or link it first with `wash link put {actor} <actor> {path}`"
                    ));
                }
            }
        }
        Ok(())
    }
}
