//! Starting what a goal lacks, in an order in which no call meets something that is not there yet: providers and
//! new links, then new guests, then new code, and last whatever sends calls to it.

use std::collections::BTreeMap;

use espalier_manifest::Kind;
use espalier_protocol::app::{ComponentStatus, Condition, Phase};
use espalier_protocol::schedule::application;
use espalier_protocol::{Link, LinkKey};

use crate::Action;
use crate::goal::{Goal, uses};
use crate::links::{HTTP_SERVER, MESSAGING, is_same};
use crate::pass::Pass;
use crate::unit::{Found, Slot, Unit};

/// On trial, an action that has failed this often shows that the release is broken.
const TRIES: u32 = 3;

/// A guest that uses one of these is likely to fail without a link.
const NEEDED: [&str; 3] = ["wasmcloud:keyvalue", "wasmcloud:blobstore", MESSAGING];

/// What stands between a goal and its fulfilment.
#[derive(Default)]
pub(crate) struct Findings {
    /// By the name of the workload that each is about.
    conditions: BTreeMap<String, Condition>,
    /// Whether something is still on its way.
    pub is_pending: bool,
    /// Why what is new in a goal on trial does not work.
    pub defect: Option<String>,
    /// Whether something that is new in it has failed, and will be tried again.
    pub is_in_doubt: bool,
    /// The worst condition, with the name of what has it.
    pub worst: Option<Condition>,
}

impl Findings {
    fn note(&mut self, name: &str, phase: Phase, message: String) {
        self.is_pending |= phase == Phase::Reconciling;
        if self.worst.as_ref().is_none_or(|worst| worst.phase < phase) && phase > Phase::Deployed {
            self.worst = Some(Condition::new(phase, format!("{name}: {message}")));
        }
        if self.conditions.get(name).is_none_or(|condition| condition.phase < phase) {
            self.conditions.insert(name.to_owned(), Condition::new(phase, message));
        }
    }
}

pub(crate) struct Reconciler<'p, 'a> {
    pub pass: &'p mut Pass<'a>,
    pub goal: &'p Goal,
    /// On trial, the goal that it is to replace.
    pub former: Option<&'p Goal>,
    pub finished: &'p mut BTreeMap<String, i32>,
    pub findings: Findings,
}

/// What a finding is about.
struct Topic {
    name: String,
    /// Whether the goal is on trial, and this is new in it.
    is_new: bool,
}

impl Reconciler<'_, '_> {
    pub fn run(mut self) -> Findings {
        let goal = self.goal;
        let is_trial = self.former.is_some();
        let is_early = |link: &&Link| {
            link.contract_id != HTTP_SERVER
                && self.pass.facts.links.get(&link.key()).is_none_or(|stored| is_same(stored, link))
        };
        let (early, late): (Vec<&Link>, Vec<&Link>) = goal.links.iter().partition(is_early);
        // A new subscription waits for its actor.
        let lacks_actor = |link: &&Link| {
            let actor = goal
                .units
                .iter()
                .find(|unit| unit.workload.kind == Kind::Actor && unit.identity.key == link.actor_id);
            link.contract_id == MESSAGING
                && !self.pass.link_health(link).is_stored
                && actor.is_some_and(|unit| !self.pass.runs(&unit.slot))
        };
        let (subscriptions, early): (Vec<&Link>, Vec<&Link>) = early.into_iter().partition(lacks_actor);
        let (providers, guests): (Vec<&Unit>, Vec<&Unit>) =
            goal.units.iter().partition(|unit| unit.is_provider());

        providers.iter().for_each(|unit| self.unit(unit, true, true));
        early.iter().for_each(|link| self.link(link, true));
        let are_stored = early.iter().all(|link| self.pass.link_health(link).is_stored);
        // What serves now is not held up by what is broken, but nothing new is given calls that would fail.
        let is_clear =
            |findings: &Findings| !findings.is_pending && findings.defect.is_none() && !findings.is_in_doubt;
        let are_tried = is_clear(&self.findings);
        // A guest that is new comes first. One that has lost its hosts is as old as it was.
        let was_wanted = |unit: &Unit| {
            self.former.is_some_and(|former| former.units.iter().any(|old| old.slot == unit.slot))
        };
        let is_absent = |unit: &&Unit| !self.pass.runs(&unit.slot) && !was_wanted(unit);
        let (new, running): (Vec<&Unit>, Vec<&Unit>) = guests.iter().copied().partition(is_absent);
        for unit in new {
            let is_actor = unit.workload.kind == Kind::Actor;
            self.unit(unit, if is_trial || !is_actor { are_tried } else { are_stored }, true);
        }
        let may_swap = !is_trial || is_clear(&self.findings);
        running.iter().for_each(|unit| self.unit(unit, may_swap, may_swap));

        for link in subscriptions {
            self.link(link, !self.findings.is_pending);
        }
        if let Some(former) = self.former {
            self.heal(former, may_swap);
        }

        let all_run = is_clear(&self.findings);
        guests.iter().for_each(|unit| self.alias(unit, all_run || !is_trial));
        let is_whole = is_clear(&self.findings);
        for link in late {
            // A link that an abandoned release changed is put back at once.
            let is_restored = !is_trial && self.pass.facts.links.contains_key(&link.key());
            self.link(link, is_whole || is_restored);
        }
        self.findings
    }

    /// Starts what the `former` goal lacks, unless the one on trial `is_starting` its own in that place.
    fn heal(&mut self, former: &Goal, is_starting: bool) {
        for unit in former.units.iter().filter(|unit| !self.finished.contains_key(&unit.fingerprint)) {
            let is_shared = self.goal.units.iter().any(|new| new.slot == unit.slot);
            if is_shared && (is_starting || unit.workload.kind != Kind::Actor) {
                continue;
            }
            for (host, &count) in &unit.counts {
                if self.pass.found(host, &unit.slot).is_none() {
                    self.pass.need(former.cause(&unit.workload.name), unit.start(&former.app, host, count));
                }
            }
        }
    }

    fn topic(&self, unit: &Unit) -> Topic {
        Topic {
            name: unit.workload.name.clone(),
            is_new: self.former.is_some_and(|former| self.goal.renews(former, unit)),
        }
    }

    fn note(&mut self, topic: &Topic, phase: Phase, message: String) {
        self.findings.note(&topic.name, phase, message);
    }

    fn fail(&mut self, topic: &Topic, why: String, is_final: bool) {
        self.findings.is_in_doubt |= topic.is_new;
        if topic.is_new && is_final {
            self.findings.defect.get_or_insert(format!("{}: {why}", topic.name));
        }
        self.note(topic, Phase::Failed, why);
    }

    /// Takes `action` if it `may`, and notes how that goes.
    fn act(&mut self, topic: &Topic, action: Action, doing: &str, may: bool) {
        let place = action.host().map(|host| format!(" on {}", self.pass.name(host))).unwrap_or_default();
        if !may {
            return self.note(topic, Phase::Reconciling, "waiting for what it needs".to_owned());
        }
        let progress = self.pass.need_once(self.goal.cause(&topic.name), action);
        match progress.failure {
            Some(why) => self.fail(
                topic,
                format!("{why}{}", if place.is_empty() { place } else { format!(" ({})", place.trim()) }),
                progress.tries >= TRIES,
            ),
            None => self.note(topic, Phase::Reconciling, format!("{doing}{place}")),
        }
    }

    fn unit(&mut self, unit: &Unit, may_start: bool, may_replace: bool) {
        let app = &self.goal.app;
        let topic = self.topic(unit);
        let ended = self.pass.hosts.iter().filter_map(|host| self.pass.found(host.id, &unit.slot));
        if let Some(status) =
            ended.filter(|found| found.fingerprint == unit.fingerprint).find_map(|found| found.exit_status)
        {
            self.finished.insert(unit.fingerprint.clone(), status);
        }
        match self.finished.get(&unit.fingerprint) {
            Some(0) => return self.note(&topic, Phase::Deployed, "it has completed".to_owned()),
            Some(status) => {
                return self.fail(
                    &topic,
                    format!("it exited with status {status}; `wash logs` has its output"),
                    true,
                );
            }
            None => {}
        }
        // A provider is replaced by a stop and a start, so its other copies must be serving meanwhile.
        let is_up = |host: &String| {
            self.pass.found(host, &unit.slot).is_some_and(|found| {
                let mut links = self
                    .goal
                    .links
                    .iter()
                    .filter(|link| Slot::of_provider(link) == unit.slot)
                    .map(|link| self.pass.link_health(link));
                let is_proven = !topic.is_new
                    || found.fingerprint != unit.fingerprint
                    || found.trouble.is_none()
                        && links.all(|link_health| !link_health.is_pending && link_health.failure.is_none());
                !found.is_starting && is_proven
            })
        };
        let mut may_replace = may_replace && (!unit.is_provider() || unit.counts.keys().all(is_up));
        for (host, &count) in &unit.counts {
            let start = unit.start(app, host, count);
            let name = self.pass.name(host);
            match self.pass.found(host, &unit.slot).cloned() {
                None => self.act(&topic, start, "starting", may_start),
                Some(found)
                    if found.fingerprint != unit.fingerprint && !self.must_stay(host, unit, &found) =>
                {
                    let action =
                        if unit.workload.kind == Kind::Actor { start } else { unit.slot.shrink(host, 0) };
                    self.act(&topic, action, "replacing", may_replace);
                    may_replace &= !unit.is_provider();
                }
                Some(found) if found.count < count => self.act(&topic, start, "scaling", true),
                Some(Found { trouble: Some(why), .. }) => {
                    self.fail(&topic, format!("{why} (on {name})"), true)
                }
                Some(Found { is_starting: true, .. }) => {
                    self.note(&topic, Phase::Reconciling, format!("starting on {name}"))
                }
                Some(found) if found.fingerprint != unit.fingerprint => {
                    let whose = found
                        .owner
                        .map_or("that was started by hand".to_owned(), |owner| format!("of {owner:?}"));
                    self.note(
                        &topic,
                        Phase::Deployed,
                        format!(
                            "on {name} it uses the copy {whose}, whose image or configuration may differ"
                        ),
                    );
                }
                Some(_) => {}
            }
        }
        if let Some(why) = &unit.shortfall {
            self.note(&topic, Phase::Failed, why.clone());
        }
        let has_link = |contract: &str| {
            let actor_id = unit.identity.key.clone();
            let contract_id = contract.to_owned();
            let next = self
                .pass
                .facts
                .links
                .range(LinkKey { actor_id, contract_id, link_name: String::new() }..)
                .next();
            next.is_some_and(|(key, _)| key.actor_id == unit.identity.key && key.contract_id == contract)
        };
        let is_unlinked = |contract: &&&str| {
            uses(&unit.identity, contract, self.pass.facts)
                && self
                    .goal
                    .links
                    .iter()
                    .all(|link| link.actor_id != unit.identity.key || link.contract_id != **contract)
                && !has_link(contract)
        };
        if let Some(contract) = NEEDED
            .iter()
            .filter(|_| !unit.is_provider() && unit.identity.contracts.is_some())
            .find(is_unlinked)
        {
            self.note(&topic, Phase::Deployed, format!("it uses {contract}, and has no link for that"));
        }
    }

    /// Whether `found` is a provider that is not this application's to replace.
    fn must_stay(&self, host: &str, unit: &Unit, found: &Found) -> bool {
        let wants = self.pass.wants.get(&(unit.slot.clone(), host.to_owned()));
        unit.is_provider()
            && (found.owner.as_ref().is_none_or(|owner| !self.pass.managed.contains(owner))
                || wants
                    .into_iter()
                    .flatten()
                    .any(|want| want.app != self.goal.app && want.fingerprint == found.fingerprint))
    }

    fn link(&mut self, link: &Link, may: bool) {
        let goal = self.goal;
        let link_health = self.pass.link_health(link);
        let actor = goal.units.iter().find(|unit| unit.identity.key == link.actor_id);
        let name = actor.map_or(&link.actor_id, |unit| &unit.workload.name).clone();
        let topic = Topic { name, is_new: self.former.is_some_and(|former| goal.renews_link(former, link)) };
        let stored = self.pass.facts.links.get(&link.key());
        if !link_health.is_stored
            && stored.is_some_and(|stored| !self.pass.managed.contains(&stored.application))
        {
            let Link { actor_id, contract_id, link_name, .. } = link;
            let why = format!(
                "it has another link for {contract_id}, which the scheduler did not put; remove that with `wash link del {actor_id} {contract_id} --link-name {link_name}`"
            );
            return self.fail(&topic, why, true);
        }
        match link_health.failure {
            _ if !link_health.is_stored => self.act(&topic, Action::PutLink(link.clone()), "linking", may),
            Some(why) if link_health.is_served && !topic.is_new || link_health.is_pending => {
                self.note(&topic, Phase::Failed, why)
            }
            // A provider tries a link again by itself, so time decides whether this is final.
            Some(why) => self.fail(&topic, why, false),
            None => {}
        }
        if link_health.is_pending {
            self.note(&topic, Phase::Reconciling, format!("waiting for its link for {}", link.contract_id));
        }
    }

    fn alias(&mut self, unit: &Unit, may: bool) {
        let alias = &unit.identity.alias;
        let topic = self.topic(unit);
        let holder = self.pass.facts.aliases.get(alias).filter(|holder| **holder != unit.identity.key);
        let Some(holder) = holder.filter(|_| unit.workload.kind == Kind::Actor && self.pass.runs(&unit.slot))
        else {
            return;
        };
        let actors = self.pass.hosts.iter().flat_map(|host| &host.report.inventory.actors);
        let mut groups = actors.filter(|actor| actor.id == *holder).flat_map(|actor| &actor.instances);
        match groups.any(|group| application(&group.annotations).is_none()) {
            true => self.fail(
                &topic,
                format!("its call alias {alias:?} stands for {holder}, which was started by hand; stop that"),
                true,
            ),
            false => {
                self.act(&topic, Action::TakeAlias(unit.identity.key.clone()), "taking its call alias", may)
            }
        }
    }
}

impl Pass<'_> {
    /// How each unit of `goal` fares.
    pub fn components(&self, goal: &Goal, findings: &Findings) -> Vec<ComponentStatus> {
        let status = |unit: &Unit| {
            let mut status = ComponentStatus::default();
            status.name = unit.workload.name.clone();
            status.id = unit.identity.key.clone();
            status.kind = match unit.slot {
                Slot::Actor { .. } => "actor",
                Slot::Provider { .. } => "capability",
                Slot::Program { .. } => "program",
            }
            .to_owned();
            status.status = findings
                .conditions
                .get(&unit.workload.name)
                .cloned()
                .unwrap_or(Condition::new(Phase::Deployed, ""));
            let scaling = &unit.workload.scaling;
            status.wanted = match scaling.is_daemon {
                true => unit.counts.values().map(|count| u64::from(*count)).sum(),
                false => {
                    u64::from(scaling.count)
                        * u64::from(if unit.workload.kind == Kind::Actor { scaling.each } else { 1 })
                }
            };
            let counts = unit.counts.keys().filter_map(|host| Some((host, self.found(host, &unit.slot)?)));
            status.hosts = counts
                .filter(|(_, found)| found.exit_status.is_none())
                .map(|(host, found)| (self.name(host), found.count))
                .collect();
            status
        };
        goal.units.iter().map(status).collect()
    }
}
