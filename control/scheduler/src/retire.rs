//! Stopping what the scheduler started and nothing wants any more, in an order in which no call is cut off: links
//! that let requests or messages in, then guests, then their other links, and last providers.

use std::collections::BTreeMap;

use crate::Action;
use crate::attempts::Cause;
use crate::links::{HTTP_SERVER, MESSAGING, muted};
use crate::pass::Pass;
use crate::unit::Slot;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Entrances,
    Guests,
    Links,
    Providers,
}

impl Pass<'_> {
    /// Takes the next step for `app`, and says what is left to do, if anything. What is not wanted anywhere goes
    /// only if the application `is_settled`.
    pub fn retire(&mut self, app: &str, is_settled: bool) -> Option<Result<&'static str, String>> {
        let (mut surplus, mut stages) = (Vec::new(), BTreeMap::<Stage, Vec<Action>>::new());
        for link in self
            .facts
            .links
            .values()
            .filter(|link| link.application == app && !self.links.contains(&link.key()))
        {
            let stage = if link.contract_id == HTTP_SERVER { Stage::Entrances } else { Stage::Links };
            stages.entry(stage).or_default().push(Action::DeleteLink(link.key()));
            let actor = Slot::Actor { app: app.to_owned(), key: link.actor_id.clone() };
            if link.contract_id == MESSAGING && !self.slots.contains(&actor) && self.runs(&actor) {
                let muted = muted(link);
                if muted != *link || self.fate(link).is_pending {
                    stages
                        .entry(Stage::Entrances)
                        .or_default()
                        .extend((muted != *link).then_some(Action::PutLink(muted)));
                }
            }
        }
        for host in self.staying() {
            // A host that still reports an entrance that is gone has yet to close it.
            let mut served =
                host.report.links.values().filter(|status| status.key.contract_id == HTTP_SERVER);
            if !host.is_suspect && served.any(|status| !self.facts.links.contains_key(&status.key)) {
                stages.entry(Stage::Entrances).or_default();
            }
            for (slot, found) in
                self.contents[host.id].iter().filter(|(_, found)| found.owner.as_deref() == Some(app))
            {
                let wants = self.wants.get(&(host.id.to_owned(), slot.clone()));
                let wanted = wants.into_iter().flatten().map(|want| want.count).max().unwrap_or_default();
                if found.count <= wanted || found.exit_status.is_some() && self.slots.contains(slot) {
                    continue;
                }
                match slot {
                    _ if self.wants.keys().any(|(_, wanted)| wanted == slot) => {
                        surplus.extend(self.is_met(slot, true).then(|| slot.shrink(host.id, wanted)));
                    }

                    Slot::Provider { .. } if self.is_named_by_others(app, slot) => {}
                    Slot::Provider { .. } => {
                        stages.entry(Stage::Providers).or_default().push(slot.shrink(host.id, 0))
                    }
                    _ => stages.entry(Stage::Guests).or_default().push(slot.shrink(host.id, 0)),
                }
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

    /// Whether `slot` runs wherever it is wanted and, if asked, has tried its links there.
    pub fn is_met(&self, slot: &Slot, with_links: bool) -> bool {
        let runs = self.wants.iter().filter(|((_, wanted), _)| wanted == slot).all(|((host, _), wants)| {
            let is_heard = self.hosts.iter().any(|known| known.id == host && !known.is_suspect);
            is_heard
                && self.found(host, slot).is_some_and(|found| {
                    !found.is_starting && wants.iter().all(|want| found.count >= want.count)
                })
        });
        let mut links =
            self.facts.links.values().filter(|link| with_links && Slot::of_provider(link) == *slot);
        runs && links.all(|link| !self.fate(link).is_pending)
    }

    fn is_named_by_others(&self, app: &str, provider: &Slot) -> bool {
        let mut links = self.facts.links.values().filter(|link| Slot::of_provider(link) == *provider);
        links.any(|link| {
            !link.application.is_empty() && (link.application != app || self.links.contains(&link.key()))
        })
    }
}
