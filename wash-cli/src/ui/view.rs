//! The lattice as the pages get it. No value of a link or a secret is in it.

use std::collections::{BTreeMap, HashMap};

use espalier_protocol::schedule::application;
use espalier_protocol::stats::LATENCY_BOUNDS;
use espalier_protocol::values::Source;
use espalier_protocol::{ClaimsRecord, Entity, HostSummary, Link, LinkKey};
use serde_json::{Value, json};

use crate::capabilities;
use crate::doctor::{Finding, Work};
use crate::observe::Figures;

/// What the pages know an actor or a provider by.
fn id(entity: &Entity) -> String {
    match entity.is_actor() || entity.public_key.is_empty() {
        true => entity.public_key.clone(),
        false => format!("{}/{}", entity.public_key, entity.link_name),
    }
}

/// The actors and providers that run, or that a link names.
struct Nodes<'a> {
    claims: HashMap<&'a str, &'a ClaimsRecord>,
    figures: &'a Figures,
    all: BTreeMap<String, Value>,
}

impl Nodes<'_> {
    /// `name` serves if its claims have none.
    fn node(&mut self, entity: &Entity, name: &str) -> &mut Value {
        let Self { claims, figures, all } = self;
        all.entry(id(entity)).or_insert_with(|| {
            let key = &*entity.public_key;
            let claims = claims.get(&*entity.public_key);
            let builtin = capabilities().by_key(key).map(|builtin| builtin.name);
            let names = builtin.into_iter().chain(claims.map(|claims| &*claims.name)).chain([name, key.get(..10).unwrap_or(key)]);
            json!({
                "id": id(entity), "key": key, "is_actor": entity.is_actor(), "name": names.into_iter().find(|name| !name.is_empty()),
                "contract": entity.contract_id, "link_name": entity.link_name, "claims": claims, "copies": [],
                "figures": figures.actors.get(key).or(figures.providers.get(entity)),
            })
        })
    }

    fn add_copy(&mut self, entity: &Entity, name: &str, copy: Value) {
        self.node(entity, name)["copies"]
            .as_array_mut()
            .into_iter()
            .for_each(|copies| copies.push(copy.clone()));
    }
}

pub(super) fn state(hosts: &[HostSummary], work: &Work, figures: &Figures, findings: Vec<Finding>) -> Value {
    let claims = work.claims.iter().map(|claims| (&*claims.subject, claims)).collect();
    let mut nodes = Nodes { claims, figures, all: BTreeMap::new() };
    for inventory in &work.inventories {
        let host = &inventory.host_id;
        for actor in &inventory.actors {
            let application = actor.instances.iter().find_map(|group| application(&group.annotations));
            let copy = json!({
                "host": host, "count": actor.count(), "image": actor.image_ref, "application": application,
                "is_trapping": actor.is_trapping,
            });
            nodes.add_copy(&Entity::actor(&actor.id), &actor.name, copy);
        }
        for program in &inventory.programs {
            let copy = json!({ "host": host, "image": program.image_ref, "application": application(&program.annotations), "program": program });
            nodes.add_copy(&Entity::actor(&program.actor_id), &program.name, copy);
        }
        for provider in &inventory.providers {
            let copy = json!({
                "host": host, "image": provider.image_ref, "application": application(&provider.annotations),
                "status": provider.status,
            });
            nodes.add_copy(
                &Entity::provider(&provider.id, &provider.contract_id, &provider.link_name),
                &provider.name,
                copy,
            );
        }
    }
    let mut statuses: HashMap<&LinkKey, Vec<Value>> = HashMap::new();
    for report in &work.reports {
        for status in &report.links {
            let shown = json!({ "host": report.host_id, "ready": status.ready, "detail": status.detail });
            statuses.entry(&status.key).or_default().push(shown);
        }
    }
    let links = work.links.iter().map(|link| {
        let [actor, provider] =
            [Entity::actor(&link.actor_id), link.provider()].map(|end| nodes.node(&end, "")["id"].clone());
        json!({
            "actor": actor, "provider": provider, "contract": link.contract_id, "link_name": link.link_name,
            "application": link.application, "value_names": value_names(link),
            "statuses": statuses.remove(&link.key()).unwrap_or_default(),
        })
    });
    let links: Vec<Value> = links.collect();
    let hosts = hosts.iter().map(|host| {
        json!({
            "id": host.id, "name": host.friendly_name, "labels": host.labels, "version": host.version, "nats": host.ctl_host,
            "uptime_seconds": host.uptime_seconds, "is_classic": !host.is_ours(), "figures": figures.hosts.get(&host.id),
        })
    });
    let edges = figures
        .edges
        .iter()
        .map(|((from, to), flow)| json!({ "from": id(from), "to": id(to), "flow": flow }));
    let builtins = capabilities().providers().map(|builtin| {
        let values = Vec::from_iter(builtin.values.iter().map(|value| value.name));
 json!({ "name": builtin.name, "reference": builtin.reference, "key": builtin.key, "contract": builtin.contract.id, "values": values })
    });
    json!({
        "hosts": Value::from_iter(hosts), "nodes": Value::from_iter(nodes.all.into_values()), "links": links,
        "edges": Value::from_iter(edges), "applications": work.applications, "findings": findings,
        "builtins": Value::from_iter(builtins), "latency_bounds": LATENCY_BOUNDS,
    })
}

fn value_names(link: &Link) -> Vec<String> {
    let of_source = |source: &Source| match source {
        Source::Literal(values) => values.0.keys().cloned().collect(),
        Source::Named(reference) => vec![reference.set.to_string()],
    };
    link.sources.iter().flat_map(of_source).chain(link.values.keys().cloned()).collect()
}
