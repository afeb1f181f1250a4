//! Findings about what runs, and what is meant to.

use std::collections::{BTreeSet, HashMap, HashSet};

use espalier_protocol::app::{Phase, Summary};
use espalier_protocol::text::word;
use espalier_protocol::{ClaimsRecord, DEFAULT_LINK_NAME, Inventory, Link, LinkKey, LinkReport};

use super::Finding;
use super::Severity::{Problem, Warning};

pub struct Work {
    pub inventories: Vec<Inventory>,
    pub links: Vec<Link>,
    pub claims: Vec<ClaimsRecord>,
    pub reports: Vec<LinkReport>,
    pub applications: Vec<Summary>,
}

/// The same, for looking up.
struct Index<'a> {
    /// Keys, each with a provider's link name or with nothing.
    running: HashSet<(&'a str, &'a str)>,
    claims: HashMap<&'a str, &'a ClaimsRecord>,
    failures: HashMap<&'a LinkKey, &'a str>,
    served: HashSet<&'a LinkKey>,
}

impl Work {
    pub fn examine(&self) -> Vec<Finding> {
        let mut running = HashSet::new();
        for Inventory { actors, providers, programs, .. } in &self.inventories {
            running.extend(actors.iter().map(|actor| (&*actor.id, "")));
            running.extend(programs.iter().map(|program| (&*program.actor_id, "")));
            running.extend(providers.iter().map(|provider| (&*provider.id, &*provider.link_name)));
        }
        let statuses = || self.reports.iter().flat_map(|report| &report.links);
        let index = Index {
            running,
            claims: self.claims.iter().map(|claims| (&*claims.subject, claims)).collect(),
            failures: statuses()
                .filter(|status| !status.ready)
                .map(|status| (&status.key, &*status.detail))
                .collect(),
            served: statuses().filter(|status| status.ready).map(|status| &status.key).collect(),
        };
        let links = self.links.iter().flat_map(|link| [index.dead(link), index.unclaimed(link)]).flatten();
        links.chain(self.unrecorded(&index)).chain(self.applications.iter().filter_map(unplaced)).collect()
    }

    /// Other hosts find an actor's alias only in its stored claims.
    fn unrecorded(&self, index: &Index<'_>) -> Vec<Finding> {
        let actors: BTreeSet<&str> =
            self.inventories.iter().flat_map(|inventory| &inventory.actors).map(|actor| &*actor.id).collect();
        let finding = |actor: &str| {
            let what = format!("the actor {actor} runs, and the lattice has no claims for it");
            Warning.found("claims", what, "unless it is meant to be unsigned, stop it and start it again")
        };
        actors.into_iter().filter(|actor| !index.claims.contains_key(actor)).map(finding).collect()
    }
}

impl Index<'_> {
    fn name(&self, key: &str) -> String {
        self.claims
            .get(key)
            .filter(|claims| !claims.name.is_empty())
            .map_or(key.to_owned(), |claims| format!("{:?}", claims.name))
    }

    fn dead(&self, link: &Link) -> Option<Finding> {
        let Link { actor_id, provider_id, link_name, contract_id, .. } = link;
        let flag =
            if link_name == DEFAULT_LINK_NAME { String::new() } else { format!(" -l {}", word(link_name)) };
        let removal =
            format!("remove the link with `wash link del {} {}{flag}`", word(actor_id), word(contract_id));
        let far_end = (&**provider_id, if link.joins_actors() { "" } else { link_name });
        let key = link.key();
        let (severity, why, fix) = if !self.running.contains(&(actor_id, "")) {
            (
                Warning,
                "no host runs that actor".to_owned(),
                format!("start it with `wash start actor`, or {removal}"),
            )
        } else if !self.running.contains(&far_end) {
            let start = if link.joins_actors() { "actor".to_owned() } else { format!("provider{flag}") };
            (
                Problem,
                format!("no host runs {}", self.name(provider_id)),
                format!("start it with `wash start {start}`, or {removal}"),
            )
        } else {
            // A host that stands by for a port fails its link, and need not be mended.
            let severity = if self.served.contains(&key) { Warning } else { Problem };
            (
                severity,
                (*self.failures.get(&key)?).to_owned(),
                "mend what it names, or change the link's values with `wash link put`".to_owned(),
            )
        };
        Some(severity.found(
            "links",
            format!("the link of {} for {contract_id}: {why}", self.name(actor_id)),
            fix,
        ))
    }

    fn unclaimed(&self, link: &Link) -> Option<Finding> {
        let claims = self.claims.get(&*link.actor_id).filter(|_| !link.joins_actors())?;
        (!claims.capabilities.contains(&link.contract_id)).then(|| {
            Problem.found(
                "claims",
                format!(
                    "{} is linked for {}, to which it has no claim",
                    self.name(&link.actor_id),
                    link.contract_id
                ),
                format!(
                    "sign it again with `wash claims sign <module> --cap {}`, and update it",
                    word(&link.contract_id)
                ),
            )
        })
    }
}

fn unplaced(application: &Summary) -> Option<Finding> {
    let Summary { name, status, status_message, .. } = application;
    let severity = match status {
        Phase::Failed => Problem,
        Phase::Reconciling => Warning,
        Phase::Deployed | Phase::Undeployed => return None,
    };
    let what = format!("{name:?} is {status}: {}", status_message.as_deref().unwrap_or("no reason is known"));
    let fix = format!(
        "add a host that can take the work, or change the manifest; `wash app status {}` has each part",
        word(name)
    );
    Some(severity.found("applications", what, fix))
}
