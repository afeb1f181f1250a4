//! Finding hosts for the workloads of a goal.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use espalier_manifest::{Kind, Scaling, Spread};

use crate::attempts::Cause;
use crate::goal::Goal;
use crate::membership::Host;
use crate::pass::Pass;
use crate::unit::{Slot, Unit};
use crate::{Offer, place};

/// How many further hosts fetch and compile a workload, so that they can take it over at once.
const STANDBYS: usize = 2;

/// The units of each workload by host id, under its application, release and name. A start takes a while to show
/// in a report, so it is these that a change moves as little as it can.
pub(crate) type Assignments = BTreeMap<Cause, BTreeMap<String, u32>>;

/// What a pass has given to one host.
#[derive(Default)]
pub(crate) struct HostAssignments {
    apps: BTreeSet<String>,
    slots: BTreeSet<Slot>,
    units: usize,
}

impl<'a> Pass<'a> {
    /// Fills in where each unit goes. A unit that is new takes the hosts that its name has in the release `former`.
    pub fn assign(&mut self, goal: &mut Goal, former: &str) {
        for unit in &mut goal.units {
            let name = |release: &str| Cause {
                app: goal.app.clone(),
                release: release.to_owned(),
                workload: unit.workload.name.clone(),
            };
            let own = name(&goal.release);
            let inherited = name(former);
            let assignments = self.former_assignments.get(&own).or(self.assignments.get(&inherited)).cloned();
            let assignments = self.assign_unit(&own, unit, assignments);
            self.assignments.insert(own, assignments);
        }
    }

    fn assign_unit(
        &mut self,
        cause: &Cause,
        unit: &mut Unit,
        assignments: Option<BTreeMap<String, u32>>,
    ) -> BTreeMap<String, u32> {
        let app = cause.app.as_str();
        let scaling = &unit.workload.scaling;
        let mut refusals = self.attempts.refusals(cause, self.now);
        refusals.retain(|host, _| {
            self.found(host, &unit.slot).is_none_or(|found| found.fingerprint != unit.fingerprint)
        });
        let mut hosts = self.allowed(scaling);
        if !scaling.is_daemon && hosts.iter().any(|host| !refusals.contains_key(host.id)) {
            hosts.retain(|host| !refusals.contains_key(host.id));
        }
        // An application's parts go together, because a call within a host is the cheapest.
        hosts.sort_by_cached_key(|host| {
            let assigned = self.assigned.get(host.id);
            let contents = &self.contents[host.id];
            let has_it = contents.contains_key(&unit.slot)
                || assigned.is_some_and(|assigned| assigned.slots.contains(&unit.slot));
            let has_app = assigned.is_some_and(|assigned| assigned.apps.contains(app));
            (
                host.is_suspect,
                Reverse(has_it),
                Reverse(has_app),
                contents.len().max(assigned.map_or(0, |assigned| assigned.units)),
            )
        });
        let running = |host: &Host<'_>| match &assignments {
            Some(assignments) => assignments.get(host.id).copied().unwrap_or_default(),
            None => {
                self.found(host.id, &unit.slot).map_or(0, |found| found.count.div_ceil(scaling.each.max(1)))
            }
        };
        if hosts.iter().any(|host| !host.is_suspect) && !scaling.is_daemon {
            hosts.retain(|host| !host.is_suspect || running(host) > 0);
        }
        let offers: Vec<Offer<'_>> =
            hosts.iter().map(|host| Offer { running: running(host), ..offer(host) }).collect();
        let placement = place(scaling, &offers, if unit.workload.kind == Kind::Actor { u32::MAX } else { 1 });

        let placed = || hosts.iter().map(|host| host.id.to_owned()).zip(placement.counts.iter().copied());
        let assignments: BTreeMap<String, u32> = placed().filter(|(_, units)| *units > 0).collect();
        unit.counts = assignments
            .iter()
            .map(|(host, units)| (host.clone(), units.saturating_mul(each(unit))))
            .collect();
        unit.standbys = placed()
            .filter(|(_, units)| *units == 0 && scaling.count > 0)
            .map(|(host, _)| host)
            .take(STANDBYS)
            .collect();
        let anywhere = Spread::default();
        unit.shortfall = placement.missing.iter().position(|missing| *missing > 0).map(|index| {
            let spread = scaling.spreads.get(index).unwrap_or(&anywhere);
            self.explain(spread, placement.missing[index], &refusals)
        });
        for host in assignments.keys() {
            let assigned = self.assigned.entry(host.clone()).or_default();
            assigned.apps.insert(app.to_owned());
            assigned.slots.insert(unit.slot.clone());
            assigned.units += 1;
        }
        assignments
    }

    /// The hosts that are staying, and meet any of the spreads.
    pub fn allowed(&self, scaling: &Scaling) -> Vec<Host<'a>> {
        let meets = |host: &Host<'_>| {
            scaling.spreads.is_empty() || scaling.spreads.iter().any(|spread| offer(host).meets(spread))
        };
        self.staying().filter(meets).collect()
    }

    fn explain(&self, spread: &Spread, missing: u32, refusals: &BTreeMap<String, String>) -> String {
        let matching: Vec<Host<'_>> = self.staying().filter(|host| offer(host).meets(spread)).collect();
        let labels: Vec<String> =
            spread.requirements.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let labels = labels.join(" ");
        let of = if spread.name.is_empty() { String::new() } else { format!(" of {:?}", spread.name) };
        let why = match matching.iter().find_map(|host| Some((host.name(), refusals.get(host.id)?))) {
            Some((host, why)) => format!("on {host}: {why}"),
            None if matching.is_empty() && !labels.is_empty() => {
                format!("no host has {labels}; give one that with `wash label`")
            }
            None if labels.is_empty() => {
                "a host runs only one of it; add hosts, or use a daemonscaler".to_owned()
            }
            None => format!("a host runs only one of it; add hosts with {labels}, or use a daemonscaler"),
        };
        format!("{missing}{of} cannot be placed: {why}")
    }
}

fn each(unit: &Unit) -> u32 {
    if matches!(unit.slot, Slot::Actor { .. }) { unit.workload.scaling.each.max(1) } else { 1 }
}

fn offer<'a>(host: &Host<'a>) -> Offer<'a> {
    Offer { id: host.id, labels: &host.report.inventory.labels, running: 0 }
}
