//! All that is known during one pass of the planner.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use espalier_protocol::LinkKey;
use espalier_protocol::command::StartProvider;

use crate::attempts::{Attempts, Cause, Progress};
use crate::goal::Goal;
use crate::roster::Host;
use crate::seating::Seats;
use crate::unit::{self, Found, Slot};
use crate::{Action, App, Facts, Roster};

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
    pub former_seats: Seats,
    pub seats: Seats,
    /// What has been given to each host so far, and for which application.
    pub seated: BTreeMap<String, Vec<(String, Slot)>>,
    /// By host id and slot.
    pub wants: BTreeMap<(String, Slot), Vec<Want>>,
    /// Those of every goal, placed or not.
    pub slots: BTreeSet<Slot>,
    pub links: BTreeSet<LinkKey>,
    /// The starts of providers so far.
    starts: Vec<(Cause, StartProvider)>,
}

impl<'a> Pass<'a> {
    pub fn new(
        apps: &BTreeMap<String, App>,
        roster: &'a Roster,
        facts: &'a Facts,
        attempts: &'a mut Attempts,
        now: Instant,
    ) -> Self {
        Self {
            hosts: roster.hosts().collect(),
            contents: roster.hosts().map(|host| (host.id, unit::contents(&host))).collect(),
            facts,
            attempts,
            now,
            round: roster.round(),
            managed: apps
                .iter()
                .filter(|(_, app)| !app.record.is_abandoned)
                .map(|(name, _)| name.clone())
                .collect(),
            former_seats: Seats::new(),
            seats: Seats::new(),
            seated: BTreeMap::new(),
            wants: BTreeMap::new(),
            slots: BTreeSet::new(),
            links: BTreeSet::new(),
            starts: Vec::new(),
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
        let is_same = |other: &StartProvider| {
            (&other.host_id, &other.provider_ref, &other.link_name)
                == (&start.host_id, &start.provider_ref, &start.link_name)
        };
        let (cause, start) =
            self.starts.iter().find(|(_, other)| is_same(other)).cloned().unwrap_or((cause, start));
        self.starts.push((cause.clone(), start.clone()));
        self.need(cause, Action::StartProvider(start))
    }

    pub fn runs(&self, slot: &Slot) -> bool {
        self.hosts.iter().any(|host| self.found(host.id, slot).is_some())
    }

    pub fn want(&mut self, goal: &Goal) {
        self.links.extend(goal.links.iter().map(|link| link.key()));
        for unit in &goal.units {
            self.slots.insert(unit.slot.clone());
            for (host, &count) in &unit.counts {
                let want = Want { app: goal.app.clone(), count, fingerprint: unit.fingerprint.clone() };
                self.wants.entry((host.clone(), unit.slot.clone())).or_default().push(want);
            }
        }
    }
}
