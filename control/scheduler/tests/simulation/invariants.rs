//! What must hold, judged by what the model's hosts run.

use espalier_scheduler::Action;

use crate::host::{Host, Replica};
use crate::lattice::{Lattice, TICKS_PER_SECOND};
use crate::manifest::{Component, Manifest, STORE, key};

/// For this long, the leader may count on a copy whose host has died.
const DETECTION: u32 = 4 * TICKS_PER_SECOND;

/// The actor or provider of which `action` takes a copy away.
pub fn stopped_key(action: &Action) -> Option<&str> {
    match action {
        Action::Scale(scale) if scale.count == 0 => Some(&scale.actor_id),
        Action::StopProvider(stop) => Some(&stop.provider_ref),
        _ => None,
    }
}

impl Lattice {
    pub fn staying(&self) -> impl Iterator<Item = (&String, &Host)> {
        self.hosts.iter().filter(|(_, host)| host.leaves_at.is_none())
    }

    /// Whether some application wants `wanted` in every version that may be in force, and has a host for it.
    pub fn must_stay_available(&self, wanted: &str) -> bool {
        self.orders.values().any(|orders| {
            let find = |order| Manifest::component(order, wanted);
            let Some(versions) = orders.iter().map(find).collect::<Option<Vec<_>>>() else { return false };
            // A provider gets a new image by a stop and a start, so a single copy has a gap, as the docs say.
            let is_replaced =
                versions.iter().any(|version| version.is_provider() && version.image != versions[0].image);
            versions.iter().all(|version| {
                let hosts = self
                    .staying()
                    .filter(|(_, host)| host.is_established() && version.allows(host.zone))
                    .count();
                let copies = if version.is_daemon { hosts } else { hosts.min(version.count as usize) };
                copies > usize::from(is_replaced)
            })
        })
    }

    /// Fails if the copy of `key` that `host` is about to lose is the last healthy one.
    pub fn check_another_copy_serves(&self, key: &str, host: &str) -> Result<(), String> {
        let healthy =
            self.hosts.iter().filter(|(_, host)| host.replicas.get(key).is_some_and(Replica::is_healthy));
        let is_last = healthy.map(|(id, _)| id).eq([host]);
        if is_last && self.losses.get(key).is_none_or(|lost| lost + DETECTION < self.tick) {
            return Err(format!("availability: the last healthy copy of {key} is stopped on {host}"));
        }
        Ok(())
    }

    /// Once a sound version has taken over and runs in full, no earlier one may come back.
    pub fn forget_replaced_versions(&mut self) {
        for (name, app) in &self.apps {
            let orders = &self.orders[name];
            let [_, .., latest] = &orders[..] else { continue };
            let has_taken_over = app.state.status.generation == app.record.generation
                && app.state.candidate.is_none()
                && app.state.failure.is_none();
            if has_taken_over && !latest.is_broken() && self.check_runs(name, latest).is_ok() {
                self.orders.insert(name.clone(), vec![latest.clone()]);
            }
        }
    }

    /// Fails unless each application runs its latest version or, if that is broken, a sound one from before.
    pub fn check_converged(&self) -> Result<(), String> {
        let mut stores = 0;
        for (app, orders) in &self.orders {
            let from = if orders.last().is_some_and(Manifest::is_broken) { 0 } else { orders.len() - 1 };
            let sound = || orders[from..].iter().filter(|order| !order.is_broken());
            let verdicts: Vec<_> = sound().map(|order| self.check_runs(app, order)).collect();
            if verdicts.iter().all(Result::is_err) {
                return Err(format!("{app}: {verdicts:?}"));
            }
            let store =
                sound().flat_map(|order| &order.components).filter(|component| component.name == STORE);
            stores += store.map(|store| self.total(store)).max().unwrap_or_default();
        }
        let running = self.running(|replica| replica.image.contains(STORE), None);
        ensure(running <= stores, || format!("{running} stores run, and at most {stores} are wanted"))?;
        ensure(self.staying().count() == self.hosts.len(), || "a host is never released".to_owned())
    }

    fn check_runs(&self, app: &str, manifest: &Manifest) -> Result<(), String> {
        manifest.components.iter().try_for_each(|component| self.check_placed(component))?;
        let is_wanted =
            |replica: &Replica| manifest.components.iter().any(|wanted| wanted.image == replica.image);
        let surplus = self.running(|replica| replica.image.contains(app) && !is_wanted(replica), None);
        ensure(surplus == 0, || format!("{surplus} of other images still run"))?;

        let setting = manifest.setting.to_string();
        let link = |(actor, provider): (&Component, &Component)| {
            (key(&actor.image), key(&provider.image), Some(&*setting))
        };
        let mut wanted: Vec<_> = manifest.links().map(link).collect();
        let stored = self.facts.links.values().filter(|link| link.application == app);
        let mut stored: Vec<_> = stored
            .map(|link| (link.actor_id.clone(), link.provider_id.clone(), link.value("SETTING")))
            .collect();
        wanted.sort();
        stored.sort();
        ensure(stored == wanted, || format!("its links are {stored:?}, and not {wanted:?}"))
    }

    fn check_placed(&self, component: &Component) -> Result<(), String> {
        let Component { name, count, spreads, .. } = component;
        let is_it = |replica: &Replica| replica.image == component.image && replica.is_healthy();
        // Another application may want more copies of the shared provider, and elsewhere.
        let agrees = |running: u32, wanted: u32| running == wanted || *name == STORE && running > wanted;
        let running = self.running(is_it, None);
        let total = self.total(component);
        ensure(agrees(running, total), || format!("{running} of {name} run, and not {total}"))?;
        for (id, host) in self.staying() {
            let running: u32 =
                host.replicas.values().filter(|replica| is_it(replica)).map(|replica| replica.count).sum();
            let wanted = match component.allows(host.zone) {
                false => 0,
                true if !component.is_daemon => continue,
                true if component.is_provider() => 1,
                true => *count,
            };
            ensure(agrees(running, wanted), || format!("{running} of {name} run on {id}, and not {wanted}"))?;
        }
        let weights: u32 = spreads.iter().map(|(_, weight)| weight).sum();
        for (zone, weight) in spreads.iter().filter(|_| !component.is_daemon) {
            let hosts = self.staying().filter(|(_, host)| host.zone == *zone).count() as u32;
            let share =
                (count * weight / weights).min(if component.is_provider() { hosts } else { hosts * count });
            let running = self.running(is_it, Some(zone));
            ensure(running >= share, || {
                format!("{running} of {name} run in {zone}, whose share is {share}")
            })?;
        }
        Ok(())
    }

    /// How much of `component` the present hosts should run.
    fn total(&self, component: &Component) -> u32 {
        let hosts = self.staying().filter(|(_, host)| component.allows(host.zone)).count() as u32;
        match (component.is_daemon, component.is_provider()) {
            (true, true) => hosts,
            (true, false) => hosts * component.count,
            (false, true) => hosts.min(component.count),
            (false, false) => hosts.min(1) * component.count,
        }
    }

    fn running(&self, counts: impl Fn(&Replica) -> bool, zone: Option<&str>) -> u32 {
        let hosts = self.hosts.values().filter(|host| zone.is_none_or(|zone| host.zone == zone));
        hosts
            .flat_map(|host| host.replicas.values())
            .filter(|replica| counts(replica))
            .map(|replica| replica.count)
            .sum()
    }
}

fn ensure(holds: bool, why: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(why()) }
}
