//! The lattice's links, claims, aliases and configuration at one moment. Copying one is cheap.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use espalier_protocol::shape::{InterfaceTypes, Name};
use espalier_protocol::text::printable;
use espalier_protocol::values::{SetName, Source};
use espalier_protocol::{ClaimsRecord, DEFAULT_LINK_NAME, Entity, Link, LinkKey};
use espalier_store::Change;
use rpds::HashTrieMapSync as Map;

use super::interface_types::SHAPE_PREFIX;
use super::ownership::Owner;
use super::values::Set;

pub(super) const LINK_PREFIX: &str = "LINKDEF_";
pub(super) const CLAIMS_PREFIX: &str = "CLAIMS_";

/// A link, with what calls need worked out ahead. It stays the same allocation until the link's
/// content changes.
#[derive(Debug)]
pub(crate) struct Route {
    /// With the values of its sources, unless it is `unresolved`.
    pub link: Link,
    /// As the bucket and clients have it.
    pub stored: Link,
    /// That of `stored`.
    pub fingerprint: String,
    /// Why its sources cannot be read.
    pub unresolved: Option<String>,
    pub key: LinkKey,
    pub provider: Arc<Entity>,
}

/// What became of a link.
pub(super) enum LinkChange {
    Set(Arc<Route>),
    Deleted(Arc<Route>),
}

#[derive(Clone, Default)]
pub(crate) struct Snapshot {
    /// Each link and the revision that last wrote it, by its id.
    links: Map<String, (Arc<Route>, u64)>,
    links_by_actor: Map<String, Vec<Arc<Route>>>,
    claims: Map<String, ClaimsRecord>,
    /// The actors whose claims name each alias, in the order of their keys.
    claimants: Map<String, Vec<Arc<Entity>>>,
    pub(super) owners: Map<String, Owner>,
    pub(super) shapes: Map<String, InterfaceTypes>,
    /// How far the lattice bucket has been applied.
    pub revision: u64,
    pub(super) owners_revision: u64,
    /// Each value, by its actor or provider and then its key.
    config: Map<String, Map<String, Bytes>>,
    pub(super) config_revision: u64,
    pub(super) sets: Map<SetName, Arc<Set>>,
    pub(super) values_revision: u64,
    /// Grows with each change to a set, even if the bucket is lost.
    pub values_epoch: u64,
}

impl Snapshot {
    /// Every link, with the revision that last wrote it.
    pub fn links(&self) -> impl Iterator<Item = &(Arc<Route>, u64)> {
        self.links.values()
    }

    /// The links that name `provider` and its link name, whatever their contract.
    pub fn links_to(&self, provider: &Entity) -> impl Iterator<Item = &(Arc<Route>, u64)> {
        self.links().filter(|(route, _)| {
            route.link.provider_id == provider.public_key && route.link.link_name == provider.link_name
        })
    }

    pub fn links_of(&self, actor: &str) -> impl Iterator<Item = &Arc<Route>> + use<'_> {
        self.links_by_actor.get(actor).into_iter().flatten()
    }

    pub fn link(&self, actor: &str, contract: &str, link_name: &str) -> Option<&Arc<Route>> {
        self.links_of(actor)
            .find(|route| route.key.contract_id == contract && route.key.link_name == link_name)
    }

    /// The link for the interface `path`, or else for its whole package.
    pub fn link_for_import(&self, actor: &str, path: &str) -> Option<&Arc<Route>> {
        [path, Name::new(path).package()]
            .into_iter()
            .find_map(|contract| self.link(actor, contract, DEFAULT_LINK_NAME))
    }

    /// `None` unless the actor is known as a component.
    pub fn shape(&self, actor: &str) -> Option<&InterfaceTypes> {
        self.shapes.get(actor)
    }

    pub fn all_claims(&self) -> impl Iterator<Item = &ClaimsRecord> {
        self.claims.values()
    }

    pub fn claims(&self, key: &str) -> Option<&ClaimsRecord> {
        self.claims.get(key)
    }

    /// The keys and values of the actor or provider `entity`.
    pub fn config(&self, entity: &str) -> impl Iterator<Item = (&str, &[u8])> + use<'_> {
        self.config.get(entity).into_iter().flatten().map(|(key, value)| (key.as_str(), &value[..]))
    }

    pub(super) fn claimants(&self, alias: &str) -> &[Arc<Entity>] {
        self.claimants.get(alias).map_or(&[], Vec::as_slice)
    }

    /// The actor that `alias` stands for. Among several that name it, its owner wins.
    pub fn alias(&self, alias: &str) -> Option<&Arc<Entity>> {
        match self.claimants(alias) {
            [only] => Some(only),
            several => {
                let owner = self.owners.get(&Owner::alias_entry(alias));
                let owns = |actor: &&Arc<Entity>| owner.is_some_and(|owner| owner.actor == actor.public_key);
                several.iter().find(owns).or(several.first())
            }
        }
    }

    /// Applies a change to the lattice bucket. An entry that cannot be read counts as absent.
    pub(super) fn apply(&mut self, change: &Change) -> Option<LinkChange> {
        if let Some(key) = change.key.strip_prefix(CLAIMS_PREFIX) {
            self.set_claims(key, read(change, |claims: &ClaimsRecord| claims.subject == key));
        }
        let id = change.key.strip_prefix(LINK_PREFIX)?;
        self.set_link(
            id,
            read(change, |link: &Link| link.check().is_ok() && link.key().id() == id),
            change.revision,
        )
    }

    /// Applies a change to the owners bucket.
    pub(super) fn apply_owner(&mut self, change: &Change) {
        if let Some(actor) = change.key.strip_prefix(SHAPE_PREFIX) {
            return match read(change, InterfaceTypes::is_readable) {
                Some(shape) => self.shapes.insert_mut(actor.to_owned(), shape),
                None => drop(self.shapes.remove_mut(actor)),
            };
        }
        match read(change, |_: &Owner| true) {
            Some(owner) => self.owners.insert_mut(change.key.clone(), owner),
            None => drop(self.owners.remove_mut(&change.key)),
        }
    }

    /// Applies a change to the configuration bucket.
    pub(super) fn apply_config(&mut self, change: &Change) {
        let parts = change
            .key
            .split_once('_')
            .filter(|(entity, _)| espalier_protocol::check_entity("", entity).is_ok());
        let Some((entity, key)) = parts else {
            if change.value.is_some() {
                tracing::warn!(
                    "ignoring the stored configuration {}: it names no actor or provider",
                    printable(&change.key)
                );
            }
            return;
        };
        let mut values = self.config.get(entity).cloned().unwrap_or_default();
        match &change.value {
            // The copy lets go of the connection's read buffer.
            Some(value) => values.insert_mut(key.to_owned(), Bytes::copy_from_slice(value)),
            None => drop(values.remove_mut(key)),
        }
        match values.is_empty() {
            true => drop(self.config.remove_mut(entity)),
            false => self.config.insert_mut(entity.to_owned(), values),
        }
    }

    /// Gives each link that uses a set that has `changed` the values that its sources have now.
    pub(super) fn resolve_links(&mut self, changed: &BTreeSet<SetName>) {
        let is_affected = |route: &Route| {
            route
                .stored
                .sources
                .iter()
                .filter_map(Source::reference)
                .any(|reference| changed.contains(&reference.set))
        };
        for (id, (route, revision)) in self.links.clone().iter().filter(|(_, (route, _))| is_affected(route))
        {
            self.set_link(id, Some(route.stored.clone()), *revision);
        }
    }

    fn set_link(&mut self, id: &str, link: Option<Link>, revision: u64) -> Option<LinkChange> {
        let old = self.links.get(id).map(|(route, _)| route.clone());
        if let Some(old) = &old {
            self.links.remove_mut(id);
            edit(&mut self.links_by_actor, &old.key.actor_id, |routes| {
                routes.retain(|route| route.key != old.key)
            });
        }
        let Some(link) = link else { return old.map(LinkChange::Deleted) };
        let (resolved, unresolved) = match self.resolve(&link) {
            Ok(resolved) => (resolved, None),
            Err(why) => (link.clone(), Some(why)),
        };
        let route = old
            .filter(|old| (&old.stored, &old.link, &old.unresolved) == (&link, &resolved, &unresolved))
            .unwrap_or_else(|| {
                let key = link.key();
                let provider = Arc::new(link.provider());
                let fingerprint = espalier_protocol::schedule::fingerprint(&link);
                Arc::new(Route { key, provider, fingerprint, link: resolved, stored: link, unresolved })
            });
        self.links.insert_mut(id.to_owned(), (route.clone(), revision));
        edit(&mut self.links_by_actor, &route.key.actor_id, |routes| routes.push(route.clone()));
        Some(LinkChange::Set(route))
    }

    fn set_claims(&mut self, key: &str, claims: Option<ClaimsRecord>) {
        if let Some(old) = self.claims.get(key) {
            edit(&mut self.claimants, &old.call_alias, |actors| {
                actors.retain(|actor| actor.public_key != key)
            });
            self.claims.remove_mut(key);
        }
        let Some(claims) = claims else { return };
        if !claims.call_alias.is_empty() && espalier_protocol::is_key(key, 'M') {
            edit(&mut self.claimants, &claims.call_alias, |actors| {
                actors.push(Arc::new(Entity::actor(key)));
                actors.sort_by(|a, b| a.public_key.cmp(&b.public_key));
            });
        }
        self.claims.insert_mut(key.to_owned(), claims);
    }
}

fn read<T: serde::de::DeserializeOwned>(change: &Change, is_sound: impl Fn(&T) -> bool) -> Option<T> {
    let value = serde_json::from_slice(change.value.as_ref()?).ok().filter(is_sound);
    if value.is_none() {
        tracing::warn!(
            "ignoring the stored entry {}: it is malformed, or not what its key says",
            printable(&change.key)
        );
    }
    value
}

/// Changes the list under `key`, which exists only while it is not empty.
fn edit<T: Clone>(map: &mut Map<String, Vec<T>>, key: &str, change: impl FnOnce(&mut Vec<T>)) {
    let mut list = map.get(key).cloned().unwrap_or_default();
    change(&mut list);
    if list.is_empty() {
        map.remove_mut(key);
    } else {
        map.insert_mut(key.to_owned(), list);
    }
}
