//! All that is known during one pass of the planner.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use espalier_protocol::LinkKey;
use espalier_protocol::command::StartProvider;

use crate::assignment::{Assignments, HostAssignments};
use crate::attempts::{Attempts, Cause, Progress};
use crate::goal::Goal;
use crate::membership::Host;
use crate::retire::OwnedResources;
use crate::unit::{self, Found, Slot};
use crate::{Action, App, Facts, Membership};

/// One application's wish for a slot on a host.
pub(crate) struct Want {
    pub app: String,
    pub count: u32,
    pub fingerprint: String,
}

pub(crate) struct Pass<'a> {
    pub hosts: Vec<Host<'a>>,
    pub contents: BTreeMap<&'a str, BTreeMap<Slot, Found>>,
    pub facts: &'a Facts,
    pub attempts: &'a mut Attempts,
    pub now: Instant,
    round: u64,
    /// The applications whose things may be changed.
    pub managed: BTreeSet<String>,
    pub former_assignments: Assignments,
    pub assignments: Assignments,
    /// What has been given to each host so far.
    pub assigned: BTreeMap<String, HostAssignments>,
    pub owned: OwnedResources<'a>,
    /// By slot and host id.
    pub wants: BTreeMap<(Slot, String), Vec<Want>>,
    /// Those of every goal, placed or not.
    pub slots: BTreeSet<Slot>,
    pub links: BTreeSet<LinkKey>,
    /// The starts of providers so far, by host, reference and link name.
    starts: BTreeMap<[String; 3], (Cause, StartProvider)>,
}

impl<'a> Pass<'a> {
    pub fn new(
        apps: &BTreeMap<String, App>,
        membership: &'a Membership,
        facts: &'a Facts,
        attempts: &'a mut Attempts,
        now: Instant,
    ) -> Self {
        let contents = membership.hosts().map(|host| (host.id, unit::contents(&host))).collect();
        Self {
            hosts: membership.hosts().collect(),
            owned: OwnedResources::of(membership, &contents, facts),
            contents,
            facts,
            attempts,
            now,
            round: membership.round(),
            managed: apps
                .iter()
                .filter(|(_, app)| !app.record.is_abandoned)
                .map(|(name, _)| name.clone())
                .collect(),
            former_assignments: Assignments::new(),
            assignments: Assignments::new(),
            assigned: BTreeMap::new(),
            wants: BTreeMap::new(),
            slots: BTreeSet::new(),
            links: BTreeSet::new(),
            starts: BTreeMap::new(),
        }
    }

    pub fn staying(&self) -> impl Iterator<Item = Host<'a>> {
        self.hosts.iter().copied().filter(|host| !host.report.is_leaving)
    }

    pub fn found(&self, host: &str, slot: &Slot) -> Option<&Found> {
        self.contents.get(host)?.get(slot)
    }

    pub fn name(&self, id: &str) -> String {
        self.hosts.iter().find(|host| host.id == id).map_or(id, Host::name).to_owned()
    }

    /// Says that `action` is needed.
    pub fn need(&mut self, cause: Cause, action: Action) -> Progress {
        let host = self.hosts.iter().find(|host| Some(host.id) == action.host());
        self.attempts.need(cause, action, self.now, host.map_or(self.round, |host| host.round))
    }

    /// Like [`Self::need`], where applications that want the same provider on one host share the first one's start.
    pub fn need_once(&mut self, cause: Cause, action: Action) -> Progress {
        let Action::StartProvider(start) = action else { return self.need(cause, action) };
        let key = [&start.host_id, &start.provider_ref, &start.link_name].map(String::clone);
        let (cause, start) = self.starts.entry(key).or_insert((cause, start)).clone();
        self.need(cause, Action::StartProvider(start))
    }

    pub fn runs(&self, slot: &Slot) -> bool {
        self.hosts.iter().any(|host| self.found(host.id, slot).is_some())
    }

    /// Each host that `slot` is wanted on, and by whom.
    pub fn wants_of(&self, slot: &Slot) -> impl Iterator<Item = (&str, &[Want])> {
        let from = self.wants.range((slot.clone(), String::new())..);
        from.take_while(move |((wanted, _), _)| wanted == slot).map(|((_, host), wants)| (&**host, &**wants))
    }

    pub fn want(&mut self, goal: &Goal) {
        self.links.extend(goal.links.iter().map(|link| link.key()));
        for unit in &goal.units {
            self.slots.insert(unit.slot.clone());
            for (host, &count) in &unit.counts {
                let want = Want { app: goal.app.clone(), count, fingerprint: unit.fingerprint.clone() };
                self.wants.entry((unit.slot.clone(), host.clone())).or_default().push(want);
            }
        }
    }
}
