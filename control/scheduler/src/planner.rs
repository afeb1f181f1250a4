//! One pass over every application: from what is wanted and what runs to what should happen next.

use std::collections::BTreeMap;
use std::time::Instant;

use espalier_protocol::app::{Condition, Phase};
use espalier_protocol::schedule::Prepared;

use crate::assignment::Assignments;
use crate::attempts::Attempts;
use crate::converge::{Findings, Reconciler};
use crate::membership::Host;
use crate::pass::Pass;
use crate::rollout::{Target, Verification};
use crate::{Action, Facts, Membership, Record, Release, State, Task, TaskId};

/// One application.
#[derive(Debug, Clone, Default)]
pub struct App {
    /// What is wanted.
    pub record: Record,
    /// How far that has got. A pass changes it, and the leader stores it.
    pub state: State,
}

impl App {
    /// Each release that runs, or is about to.
    pub fn releases(&self) -> impl Iterator<Item = &Release> {
        self.record.wanted.iter().chain(&self.state.serving)
    }
}

/// What one pass has decided.
#[derive(Default)]
#[non_exhaustive]
pub struct Plan {
    /// What to do now.
    pub tasks: Vec<Task>,
    /// The hosts that are leaving, and whose work runs elsewhere or has nowhere to go.
    pub released: Vec<String>,
    /// Whether a later pass may decide otherwise, even if nothing changes meanwhile.
    pub is_waiting: bool,
}

/// What a leader remembers between passes. A new one finds its way without it.
#[derive(Default)]
pub struct Planner {
    attempts: Attempts,
    assignments: Assignments,
    trials: BTreeMap<String, Verification>,
}

impl Planner {
    /// Records how a task went. `round` is that of the latest survey, whose answers may not show it.
    pub fn finished(
        &mut self,
        id: &TaskId,
        outcome: Result<Option<Prepared>, String>,
        now: Instant,
        round: u64,
    ) {
        self.attempts.finished(id, outcome, now, round);
    }

    /// Decides what comes next, and brings each application's state up to date.
    pub fn plan(
        &mut self,
        apps: &mut BTreeMap<String, App>,
        membership: &Membership,
        facts: &Facts,
        now: Instant,
    ) -> Plan {
        self.attempts.begin(membership, now);
        for (name, App { record, state }) in apps.iter_mut() {
            if state.follow(record) {
                self.attempts.reset(name);
                self.trials.remove(name);
            }
        }
        let mut pass = Pass::new(apps, membership, facts, &mut self.attempts, now);
        pass.former_assignments = std::mem::take(&mut self.assignments);
        let courses = pass.targets(apps, &mut self.trials);
        let mut is_waiting = false;
        for ((name, App { record, state }), course) in apps.iter_mut().zip(courses) {
            let condition = pass.reconcile_app(name, record, state, course, self.trials.get_mut(name));
            is_waiting |= condition.phase > Phase::Deployed;
            let status = &mut state.status;
            status.status = condition;
            status.serving_version = state.serving.as_ref().map(|release| release.version.clone());
            status.previous_version = state.previous.as_ref().map(|release| release.version.clone());
        }
        self.trials.retain(|name, _| apps.get(name).is_some_and(|app| app.state.candidate.is_some()));
        let released = pass.released();
        self.assignments = pass.assignments;
        Plan {
            tasks: std::mem::take(&mut self.attempts.due),
            released,
            is_waiting: is_waiting || self.attempts.is_waiting,
        }
    }
}

impl Pass<'_> {
    /// Takes the next steps for one application, and says how it fares.
    fn reconcile_app(
        &mut self,
        app: &str,
        record: &Record,
        state: &mut State,
        course: Target,
        trial: Option<&mut Verification>,
    ) -> Condition {
        let goal = course.on_trial.as_ref().or(course.serving.as_ref());
        let former = course.serving.as_ref().filter(|_| course.on_trial.is_some());
        match goal.and_then(|goal| self.write_sets(goal, state)).map(|progress| progress.failure) {
            // What serves is still healed.
            Some(Some(_)) if former.is_none() => {}
            Some(Some(why)) => {
                state.give_up(why);
                return Condition::new(Phase::Reconciling, "its configuration and secrets cannot be written");
            }
            Some(None) => return Condition::new(Phase::Reconciling, "writing its configuration and secrets"),
            None => {}
        }
        let is_kept = |job: &String| {
            course
                .serving
                .iter()
                .chain(&course.on_trial)
                .flat_map(|goal| &goal.units)
                .any(|unit| unit.fingerprint == *job)
        };
        state.finished.retain(|job, _| is_kept(job));
        let finished = &mut state.finished;
        let findings = goal.map(|goal| {
            Reconciler { pass: self, goal, former, finished, findings: Findings::default() }.run()
        });
        let findings = findings.unwrap_or_default();
        state.status.components = goal.map(|goal| self.components(goal, &findings)).unwrap_or_default();

        let serving = state.serving.as_ref().map(|release| release.version.clone());
        let wanted = record.wanted.as_ref().map_or("", |wanted| &wanted.version);
        let still = serving.map(|serving| format!(", and {serving} still serves")).unwrap_or_default();
        if let Some(trial) = trial.filter(|_| former.is_some()) {
            let step = findings.worst.as_ref().map_or("watching it", |worst| &worst.message).to_owned();
            match trial.judge(&findings, self.now) {
                Some(Ok(())) => state.promote(),
                Some(Err(why)) => state.give_up(why),
                None => {}
            }
            return Condition::new(Phase::Reconciling, format!("rolling out {wanted}: {step}"));
        }
        if let Some(goal) = goal.filter(|_| !findings.is_pending) {
            for unit in goal.units.iter().filter(|unit| !unit.identity.digest.is_empty()) {
                for host in &unit.standbys {
                    self.need(goal.cause(&unit.workload.name), Action::Prepare(host.clone(), unit.prepare()));
                }
            }
        }
        // With nothing serving, what is left may be a release that a candidate is about to adopt.
        let may_retire = self.managed.contains(app) && (state.serving.is_some() || state.candidate.is_none());
        let retiring = may_retire.then(|| self.retire(app, !findings.is_pending)).flatten();
        let is_undoing = findings.is_pending || retiring.as_ref().is_some_and(Result::is_ok);
        match (&state.failure, course.candidacy, findings.worst, retiring) {
            (Some(why), ..) if is_undoing => {
                Condition::new(Phase::Reconciling, format!("undoing {wanted}: {why}"))
            }
            (Some(why), ..) => {
                Condition::new(Phase::Failed, format!("{wanted} was not rolled out{still}: {why}"))
            }
            (_, Some(Condition { phase: Phase::Failed, message }), ..) => {
                Condition::new(Phase::Failed, format!("{wanted} cannot start yet{still}: {message}"))
            }
            (_, Some(condition), ..) | (_, _, Some(condition), _) => condition,
            (.., Some(Ok(step))) => Condition::new(Phase::Reconciling, step),
            (.., Some(Err(why))) => Condition::new(Phase::Failed, why),
            _ => {
                Condition::new(if record.wanted.is_some() { Phase::Deployed } else { Phase::Undeployed }, "")
            }
        }
    }

    fn released(&self) -> Vec<String> {
        let may_go = |host: &&Host<'_>| {
            host.report.is_leaving
                && self.contents[host.id]
                    .iter()
                    .all(|(slot, found)| found.exit_status.is_some() || self.is_replaced(slot, found, false))
        };
        self.hosts.iter().filter(may_go).map(|host| host.id.to_owned()).collect()
    }
}
