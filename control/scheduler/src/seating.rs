//! Finding hosts for the workloads of a goal.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use espalier_manifest::{Kind, Scaling, Spread};

use crate::attempts::Cause;
use crate::goal::Goal;
use crate::pass::Pass;
use crate::roster::Host;
use crate::unit::{Slot, Unit};
use crate::{Offer, place};

/// How many further hosts fetch and compile a workload, so that they can take it over at once.
const STANDBYS: usize = 2;

/// The units of each workload by host id, under its application, release and name. A start takes a while to show
/// in a report, so it is these that a change moves as little as it can.
pub(crate) type Seats = BTreeMap<(String, String, String), BTreeMap<String, u32>>;

impl<'a> Pass<'a> {
    /// Fills in where each unit goes. A unit that is new takes the seats that its name has in the release `former`.
    pub fn seat(&mut self, goal: &mut Goal, former: &str) {
        for unit in &mut goal.units {
            let name = |release: &str| (goal.app.clone(), release.to_owned(), unit.workload.name.clone());
            let (own, inherited) = (name(&goal.release), name(former));
            let seats = self.former_seats.get(&own).or(self.seats.get(&inherited)).cloned();
            let cause = Cause { app: own.0.clone(), release: own.1.clone(), workload: own.2.clone() };
            let seats = self.seat_unit(&cause, unit, seats);
            self.seats.insert(own, seats);
        }
    }

    fn seat_unit(
        &mut self,
        cause: &Cause,
        unit: &mut Unit,
        seats: Option<BTreeMap<String, u32>>,
    ) -> BTreeMap<String, u32> {
        let (app, scaling, mut refusals) =
            (cause.app.as_str(), &unit.workload.scaling, self.attempts.refusals(cause, self.now));
        refusals.retain(|host, _| {
            self.found(host, &unit.slot).is_none_or(|found| found.fingerprint != unit.fingerprint)
        });
        let mut hosts = self.allowed(scaling);
        if !scaling.is_daemon && hosts.iter().any(|host| !refusals.contains_key(host.id)) {
            hosts.retain(|host| !refusals.contains_key(host.id));
        }
        // An application's parts go together, because a call within a host is the cheapest.
        hosts.sort_by_cached_key(|host| {
            let (seated, contents) = (self.seated.get(host.id), &self.contents[host.id]);
            let has_it = contents.contains_key(&unit.slot)
                || seated.into_iter().flatten().any(|(_, slot)| *slot == unit.slot);
            let has_app = seated.into_iter().flatten().any(|(other, _)| other == app);
            (
                host.is_suspect,
                Reverse(has_it),
                Reverse(has_app),
                contents.len().max(seated.map_or(0, Vec::len)),
            )
        });
        let running = |host: &Host<'_>| match &seats {
            Some(seats) => seats.get(host.id).copied().unwrap_or_default(),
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
        let seats: BTreeMap<String, u32> = placed().filter(|(_, units)| *units > 0).collect();
        unit.counts =
            seats.iter().map(|(host, units)| (host.clone(), units.saturating_mul(each(unit)))).collect();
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
        for host in seats.keys() {
            self.seated.entry(host.clone()).or_default().push((app.to_owned(), unit.slot.clone()));
        }
        seats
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
        let (labels, of) = (
            labels.join(" "),
            if spread.name.is_empty() { String::new() } else { format!(" of {:?}", spread.name) },
        );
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
