//! How a new version takes over.
//!
//! It begins as a candidate. Its images are looked up, then fetched and compiled where they will run. It then runs on
//! trial, while nothing of the old version is stopped, and takes over only once it has worked for a while.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use espalier_protocol::app::{Condition, Phase};
use espalier_protocol::schedule::{Prepare, Prepared};

use crate::attempts::{Cause, Progress};
use crate::converge::Findings;
use crate::goal::{Claims, Goal};
use crate::pass::Pass;
use crate::unit::{Slot, Unit};
use crate::{Action, App, Release, State};

/// How long a candidate must work before the version that it replaces is stopped.
const WATCH: Duration = Duration::from_secs(2);
/// How long something that is new in it may keep failing.
const FAILURE_GRACE: Duration = Duration::from_secs(5);
/// How long it may take to work.
const TRIAL: Duration = Duration::from_secs(60);

pub(crate) struct Verification {
    began: Instant,
    /// Whether it works, or is failing, and since when.
    streak: Option<(bool, Instant)>,
}

/// What a pass works towards for one application.
#[derive(Default)]
pub(crate) struct Target {
    pub serving: Option<Goal>,
    pub on_trial: Option<Goal>,
    /// How far a candidate has got, if it is not on trial.
    pub candidacy: Option<Condition>,
}

impl Pass<'_> {
    /// What serves has first call on keys, aliases and links.
    pub fn targets(
        &mut self,
        apps: &mut BTreeMap<String, App>,
        trials: &mut BTreeMap<String, Verification>,
    ) -> Vec<Target> {
        let mut claims = Claims::default();
        let mut courses = Vec::new();
        for (name, App { state, .. }) in apps.iter() {
            let mut course = Target::default();
            match state.serving.as_ref().map(|release| Goal::of(name, release, self.facts)) {
                Some(Ok(mut goal)) => {
                    self.assign(&mut goal, "");
                    claims.add(&goal);
                    self.want(&goal);
                    course.serving = Some(goal);
                }
                // It was sound when it took over, so this host reads it otherwise than the one that led then.
                Some(Err(why)) => {
                    self.managed.remove(name);
                    course.candidacy = Some(Condition::new(Phase::Failed, why));
                }
                None => {}
            }
            courses.push(course);
        }
        for ((name, App { state, .. }), course) in apps.iter_mut().zip(&mut courses) {
            let Some(candidate) = &mut state.candidate else { continue };
            course.candidacy = self.identify(name, candidate);
            if course.candidacy.is_some() {
                continue;
            }
            let mut goal = match Goal::of(name, candidate, self.facts)
                .and_then(|goal| claims.check(&goal).map(|()| goal))
            {
                Ok(goal) => goal,
                Err(why) => {
                    state.give_up(why);
                    continue;
                }
            };
            claims.add(&goal);
            self.assign(&mut goal, course.serving.as_ref().map_or("", |serving| &serving.release));
            let Some(serving) = &course.serving else {
                state.promote();
                self.want(&goal);
                course.serving = Some(goal);
                continue;
            };
            course.candidacy = if state.is_on_trial { None } else { self.prepare(&goal, serving) };
            if course.candidacy.is_none() {
                state.is_on_trial = true;
                trials.entry(name.clone()).or_insert(Verification { began: self.now, streak: None });
                self.want(&goal);
                course.on_trial = Some(goal);
            }
        }
        courses
    }

    /// Has each image looked up by a host that may run it. Gives how that goes, until it is done.
    fn identify(&mut self, app: &str, release: &mut Release) -> Option<Condition> {
        let mut conditions = Vec::new();
        for workload in &release.application.workloads {
            if release.identities.contains_key(&workload.name) {
                continue;
            }
            let cause =
                Cause { app: app.to_owned(), release: release.id.clone(), workload: workload.name.clone() };
            let allowed = self.allowed(&workload.scaling);
            let refusals = self.attempts.refusals(&cause, self.now);
            let hosts = if allowed.is_empty() { self.staying().collect() } else { allowed };
            let host = hosts.iter().min_by_key(|host| (host.is_suspect, refusals.contains_key(host.id)));
            let Some(host) = host else {
                return Some(Condition::new(Phase::Reconciling, "waiting for a host"));
            };
            let sets_of = release.has_sets.then(|| (app.to_owned(), release.id.clone()));
            let pinned = Prepared {
                digest: release.digests.get(&workload.name).cloned().unwrap_or_default(),
                ..Prepared::default()
            };
            let request = Prepare { sets_of, ..Unit::new(app, workload, &pinned, self.facts).prepare() };
            match self.need(cause, Action::Prepare(host.id.to_owned(), request)) {
                Progress { prepared: Some(identity), .. } => {
                    drop(release.identities.insert(workload.name.clone(), identity))
                }
                progress => conditions.push(fetching(&workload.name, host.name(), progress)),
            }
        }
        worst(conditions)
    }

    /// Has what is new in `goal` made ready wherever it will run. Gives how that goes, until it is done.
    fn prepare(&mut self, goal: &Goal, serving: &Goal) -> Option<Condition> {
        let mut conditions = Vec::new();
        for unit in &goal.units {
            let name = &unit.workload.name;
            let was_homeless =
                serving.units.iter().any(|old| old.workload.name == *name && old.counts.is_empty());
            if let Some(why) = unit.shortfall.as_ref().filter(|_| unit.counts.is_empty() && !was_homeless) {
                conditions.push(Condition::new(Phase::Failed, format!("{name}: {why}")));
            }
            let links = goal
                .links
                .iter()
                .filter(|link| Slot::of_provider(link) == unit.slot && goal.renews_link(serving, link));
            let sets_of = goal.has_sets.then(|| (goal.app.clone(), goal.release.clone()));
            let request = Prepare { links: links.cloned().collect(), sets_of, ..unit.prepare() };
            for host in unit.counts.keys() {
                if !request.links.is_empty()
                    || self.found(host, &unit.slot).is_none_or(|found| found.fingerprint != unit.fingerprint)
                {
                    let progress =
                        self.need(goal.cause(name), Action::Prepare(host.clone(), request.clone()));
                    conditions.extend(
                        progress.prepared.is_none().then(|| fetching(name, &self.name(host), progress)),
                    );
                }
            }
        }
        worst(conditions)
    }

    /// Has the sets that `goal` brings written, unless they were the last to be. Gives how that goes, until it is done.
    pub fn write_sets(&mut self, goal: &Goal, state: &mut State) -> Option<Progress> {
        if goal.has_sets && state.written.0 != goal.release {
            let action =
                Action::WriteSets { app: goal.app.clone(), id: goal.release.clone(), turn: state.written.1 };
            let progress = self.need(goal.cause(""), action);
            if progress.prepared.is_none() {
                return Some(progress);
            }
            state.written.1 += 1;
        }
        state.written.0.clone_from(&goal.release);
        None
    }
}

impl Verification {
    /// Whether the candidate takes over, once that is clear.
    pub fn judge(&mut self, findings: &Findings, now: Instant) -> Option<Result<(), String>> {
        let works = (findings.is_in_doubt || !findings.is_pending).then_some(!findings.is_in_doubt);
        self.streak =
            works.map(|works| self.streak.filter(|(worked, _)| *worked == works).unwrap_or((works, now)));
        let worst = || findings.worst.as_ref().map(|worst| worst.message.clone()).unwrap_or_default();
        match (&findings.defect, self.streak) {
            (Some(why), _) => Some(Err(why.clone())),
            (_, Some((true, since))) => (now >= since + WATCH).then_some(Ok(())),
            (_, Some((false, since))) => (now >= since + FAILURE_GRACE).then(|| Err(worst())),
            _ => (now >= self.began + TRIAL)
                .then(|| Err(format!("it did not start within {TRIAL:?}: {}", worst()))),
        }
    }
}

fn fetching(workload: &str, host: &str, progress: Progress) -> Condition {
    match progress.failure {
        Some(why) => Condition::new(Phase::Failed, format!("{workload}: {why} (on {host})")),
        None => Condition::new(Phase::Reconciling, format!("{workload}: getting ready on {host}")),
    }
}

/// The first of the worst.
fn worst(conditions: Vec<Condition>) -> Option<Condition> {
    conditions.into_iter().rev().max_by_key(|condition| condition.phase)
}
