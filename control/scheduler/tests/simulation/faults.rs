//! What operators and bad luck do to a lattice.

use espalier_scheduler::Planner;

use crate::host::Host;
use crate::lattice::{Lattice, Leader, TICKS_PER_SECOND};
use crate::manifest::{Manifest, ZONES};

pub const APPS: [&str; 2] = ["shop", "bank"];
/// How long a host that is leaving waits for its release.
const HANDOVER: u32 = 15 * TICKS_PER_SECOND;

impl Lattice {
    /// Does something about once in two seconds.
    pub fn disturb(&mut self) {
        let staying: Vec<String> = self.staying().map(|(id, _)| id.clone()).collect();
        let host = self.random.pick(&staying).clone();
        let app = *self.random.pick(&APPS);
        match self.random.below(100) {
            0 if staying.len() > 1 => self.kill(&host),
            1 if staying.len() > 1 => {
                self.log(format!("{host} begins to leave"));
                self.hosts.entry(host).and_modify(|host| host.leaves_at = Some(self.tick + HANDOVER));
            }
            2 | 3 if staying.len() < 5 => {
                let zone = *self.random.pick(&ZONES);
                self.join(zone);
            }
            4 => self.change_leader(),
            5 if self.random.one_in(2) => self.reconnect_leader(),
            6..=9 => self.deploy(app),
            10 if self.random.one_in(2) => self.order(app, Manifest::default()),
            11 | 12 => {
                let zone = *self.random.pick(&ZONES);
                self.log(format!("{host} is labelled {zone}"));
                self.hosts.entry(host).and_modify(|host| host.relabel(zone));
            }
            _ => {}
        }
        let overdue =
            self.hosts.iter().find(|(_, host)| host.leaves_at.is_some_and(|tick| tick <= self.tick));
        if let Some(id) = overdue.map(|(id, _)| id.clone()) {
            self.kill(&id);
        }
    }

    pub fn join(&mut self, zone: &'static str) {
        // Ids are in no useful order, as real keys are not.
        let id = format!("{}-{zone}-{}", self.random.below(1000), self.tick);
        self.log(format!("{id} joins"));
        self.hosts.insert(id, Host::new(zone));
    }

    fn kill(&mut self, id: &str) {
        self.log(format!("{id} is killed"));
        let keys = self.hosts.remove(id).into_iter().flat_map(|host| host.replicas.into_keys());
        self.losses.extend(keys.map(|key| (key, self.tick)));
    }

    /// Commands that are on their way still take effect, and nobody hears how they went.
    pub fn change_leader(&mut self) {
        self.log("another host leads".to_owned());
        self.term += 1;
        let former = std::mem::take::<Leader>(&mut self.leader);
        self.leader.has_news = true;
        for (id, silence) in former.membership.staying() {
            self.leader.membership.expect(&id, silence);
        }
    }

    fn reconnect_leader(&mut self) {
        self.log("the leader reconnects".to_owned());
        self.term += 1;
        self.leader.membership.gap();
        self.leader.planner = Planner::default();
        self.leader.outcomes.clear();
        self.leader.has_news = true;
    }

    pub fn deploy(&mut self, app: &str) {
        let sound = self.orders.get(app).and_then(|orders| orders.iter().rfind(|order| !order.is_broken()));
        let mut manifest = sound.cloned().unwrap_or_default().revise(app, &mut self.random);
        // A first version has no trial, so only a later one is broken.
        let serves =
            self.apps.get(app).is_some_and(|app| app.record.wanted.is_some() && app.state.serving.is_some());
        if serves && self.random.one_in(3) {
            manifest.break_image(&mut self.random);
        }
        self.order(app, manifest);
    }

    pub fn order(&mut self, app: &str, manifest: Manifest) {
        let record = &mut self.apps.entry(app.to_owned()).or_default().record;
        let release = (!manifest.components.is_empty()).then(|| manifest.release(app, record.generation + 1));
        let version = record.order(release);
        self.log(format!("{app} v{version} is ordered: {manifest:?}"));
        self.orders.entry(app.to_owned()).or_insert(vec![Manifest::default()]).push(manifest);
        self.leader.has_news = true;
    }
}
