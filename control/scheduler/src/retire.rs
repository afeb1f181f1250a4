//! Stopping what the scheduler started and nothing wants any more, in an order in which no call is cut off: links
//! that let requests or messages in, then guests, then their other links, and last providers.

use std::collections::BTreeMap;

use espalier_protocol::Link;

use crate::attempts::Cause;
use crate::links::{HTTP_SERVER, MESSAGING, muted};
use crate::pass::Pass;
use crate::unit::{Found, Slot};
use crate::{Action, Facts, Membership};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Entrances,
    Guests,
    Links,
    Providers,
}

/// What each application has, so that none need look through what all have.
pub(crate) struct OwnedResources<'a> {
    links: BTreeMap<&'a str, Vec<&'a Link>>,
    /// Its slots on the hosts that are staying, each with the host's id.
    slots: BTreeMap<String, Vec<(&'a str, Slot)>>,
    /// Whether a host still reports an entrance that is gone, and so has yet to close it.
    is_closing: bool,
}

impl<'a> OwnedResources<'a> {
    pub fn of(
        membership: &'a Membership,
        contents: &BTreeMap<&str, BTreeMap<Slot, Found>>,
        facts: &'a Facts,
    ) -> Self {
        let mut owned = Self { links: BTreeMap::new(), slots: BTreeMap::new(), is_closing: false };
        for link in facts.links.values().filter(|link| !link.application.is_empty()) {
            owned.links.entry(&link.application).or_default().push(link);
        }
        for host in membership.hosts().filter(|host| !host.report.is_leaving) {
            let mut served =
                host.report.links.values().filter(|status| status.key.contract_id == HTTP_SERVER);
            owned.is_closing |=
                !host.is_suspect && served.any(|status| !facts.links.contains_key(&status.key));
            for (slot, found) in &contents[host.id] {
                if let Some(app) = &found.owner {
                    owned.slots.entry(app.clone()).or_default().push((host.id, slot.clone()));
                }
            }
        }
        owned
    }
}

impl Pass<'_> {
    /// Takes the next step for `app`, and says what is left to do, if anything. What is not wanted anywhere goes
    /// only if the application `is_settled`.
    pub fn retire(&mut self, app: &str, is_settled: bool) -> Option<Result<&'static str, String>> {
        let mut surplus = Vec::new();
        let mut stages = BTreeMap::<Stage, Vec<Action>>::new();
        let links = self.owned.links.get(app).into_iter().flatten().copied();
        for link in links.filter(|link| !self.links.contains(&link.key())) {
            let stage = if link.contract_id == HTTP_SERVER { Stage::Entrances } else { Stage::Links };
            stages.entry(stage).or_default().push(Action::DeleteLink(link.key()));
            let actor = Slot::Actor { app: app.to_owned(), key: link.actor_id.clone() };
            if link.contract_id == MESSAGING && !self.slots.contains(&actor) && self.runs(&actor) {
                let muted = muted(link);
                if muted != *link || self.link_health(link).is_pending {
                    stages
                        .entry(Stage::Entrances)
                        .or_default()
                        .extend((muted != *link).then_some(Action::PutLink(muted)));
                }
            }
        }
        if self.owned.is_closing {
            stages.entry(Stage::Entrances).or_default();
        }
        for (host, slot) in self.owned.slots.get(app).into_iter().flatten() {
            let found = &self.contents[host][slot];
            let wants = self.wants.get(&(slot.clone(), (*host).to_owned()));
            let wanted = wants.into_iter().flatten().map(|want| want.count).max().unwrap_or_default();
            if found.count <= wanted || found.exit_status.is_some() && self.slots.contains(slot) {
                continue;
            }
            match slot {
                _ if self.wants_of(slot).next().is_some() => {
                    surplus.extend(self.is_replaced(slot, found, true).then(|| slot.shrink(host, wanted)));
                }
                Slot::Provider { .. } if self.is_named_by_others(app, slot) => {}
                Slot::Provider { .. } => {
                    stages.entry(Stage::Providers).or_default().push(slot.shrink(host, 0))
                }
                _ => stages.entry(Stage::Guests).or_default().push(slot.shrink(host, 0)),
            }
        }
        if surplus.is_empty() && stages.values().all(Vec::is_empty) {
            return self.attempts.is_changing(app).then_some(Ok("waiting for calls in flight"));
        }
        if is_settled && !self.attempts.is_changing(app) {
            surplus.extend(stages.into_values().next().unwrap_or_default());
        }
        let failures: Vec<String> = surplus
            .into_iter()
            .filter_map(|action| self.need(Cause { app: app.to_owned(), ..Cause::default() }, action).failure)
            .collect();
        Some(failures.into_iter().next().map_or(Ok("stopping what is no longer wanted"), Err))
    }

    /// Whether the copy `old` can go. One that works is not given up for copies that all fail.
    pub fn is_replaced(&self, slot: &Slot, old: &Found, with_links: bool) -> bool {
        let mut copies = self.wants_of(slot).filter_map(|(host, _)| self.found(host, slot)).peekable();
        let all_fail = copies.peek().is_some() && copies.all(|copy| copy.trouble.is_some());
        self.is_met(slot, with_links)
            && !self.is_replacement_unreported(slot)
            && (old.trouble.is_some() || !all_fail)
    }

    /// Whether a copy that is to stay has just been changed. Its report may then show code that no longer runs.
    fn is_replacement_unreported(&self, slot: &Slot) -> bool {
        let Slot::Actor { app, key: actor } = slot else { return false };
        let is_wanted = |id: &str| self.wants_of(slot).any(|(wanted, _)| wanted == id);
        self.hosts
            .iter()
            .any(|host| is_wanted(host.id) && self.attempts.is_unreported(app, actor, host.id, host.round))
    }

    /// Whether `slot` runs wherever it is wanted and, if asked, has tried its links there.
    fn is_met(&self, slot: &Slot, with_links: bool) -> bool {
        let runs = self.wants_of(slot).all(|(host, wants)| {
            let is_heard = self.hosts.iter().any(|known| known.id == host && !known.is_suspect);
            is_heard
                && self.found(host, slot).is_some_and(|found| {
                    !found.is_starting && wants.iter().all(|want| found.count >= want.count)
                })
        });
        let mut links = self.facts.links.values().filter(|link| Slot::of_provider(link) == *slot);
        let has_links = with_links && matches!(slot, Slot::Provider { .. });
        runs && (!has_links || links.all(|link| !self.link_health(link).is_pending))
    }

    fn is_named_by_others(&self, app: &str, provider: &Slot) -> bool {
        let mut links = self.facts.links.values().filter(|link| Slot::of_provider(link) == *provider);
        links.any(|link| {
            !link.application.is_empty() && (link.application != app || self.links.contains(&link.key()))
        })
    }
}
