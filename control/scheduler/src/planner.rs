//! One pass over every application: from what is wanted and what runs to what should happen next.
//!
//! A new version is a candidate. Its images are looked up, then fetched and compiled where they will run. It then
//! runs on trial, while nothing of the old version is stopped, and takes over only once it has worked for a while.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use espalier_protocol::LinkKey;
use espalier_protocol::app::{Condition, Phase};
use espalier_protocol::schedule::Prepared;

use crate::attempts::{Attempts, Progress};
use crate::converge::{Converging, Findings};
use crate::goal::{Claims, Goal};
use crate::roster::Host;
use crate::seating::Seats;
use crate::unit::{self, Found, Slot, Unit};
use crate::{Action, Facts, Record, Release, Roster, State, Task, TaskId};

/// How long a candidate must work before the version that it replaces is stopped.
const WATCH: Duration = Duration::from_secs(2);
/// How long something that is new in it may keep failing.
const DOUBT: Duration = Duration::from_secs(5);
/// How long it may take to work.
const TRIAL: Duration = Duration::from_secs(60);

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

struct Trial {
    began: Instant,
    /// Whether it works, or is failing, and since when.
    streak: Option<(bool, Instant)>,
}

/// What a leader remembers between passes. A new one finds its way without it.
#[derive(Default)]
pub struct Planner {
    attempts: Attempts,
    seats: Seats,
    trials: BTreeMap<String, Trial>,
}

/// One application's wish for a slot on a host.
pub(crate) struct Want {
    pub app: String,
    pub count: u32,
    pub fingerprint: String,
}

/// All that is known during one pass.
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
}

/// What a pass works towards for one application.
#[derive(Default)]
struct Course {
    serving: Option<Goal>,
    on_trial: Option<Goal>,
    /// How far a candidate has got, if it is not on trial.
    candidacy: Option<Condition>,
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
        roster: &Roster,
        facts: &Facts,
        now: Instant,
    ) -> Plan {
        self.attempts.begin(roster, now);
        for (name, App { record, state }) in apps.iter_mut() {
            if state.follow(record) {
                self.attempts.reset(name);
                self.trials.remove(name);
            }
        }
        let mut pass = Pass::new(apps, roster, facts, &mut self.attempts, now);
        pass.former_seats = std::mem::take(&mut self.seats);
        let courses = pass.courses(apps, &mut self.trials);
        let mut is_waiting = false;
        for ((name, App { record, state }), course) in apps.iter_mut().zip(courses) {
            let condition = pass.pursue(name, record, state, course, self.trials.get_mut(name));
            is_waiting |= condition.phase == Phase::Reconciling;
            let status = &mut state.status;
            status.status = condition;
            status.serving_version = state.serving.as_ref().map(|release| release.version.clone());
            status.previous_version = state.previous.as_ref().map(|release| release.version.clone());
        }
        self.trials.retain(|name, _| apps.get(name).is_some_and(|app| app.state.candidate.is_some()));
        let released = pass.released();
        self.seats = pass.seats;
        Plan {
            tasks: std::mem::take(&mut self.attempts.due),
            released,
            is_waiting: is_waiting || self.attempts.is_waiting,
        }
    }
}

impl<'a> Pass<'a> {
    fn new(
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

    /// Says that `action` is needed, for a workload of an application.
    pub fn need(&mut self, cause: (&str, &str), action: Action) -> Progress {
        let host = self.hosts.iter().find(|host| Some(host.id) == action.host());
        self.attempts.need(cause, action, self.now, host.map_or(self.round, |host| host.round))
    }

    /// What serves has first call on keys, aliases and links.
    fn courses(
        &mut self,
        apps: &mut BTreeMap<String, App>,
        trials: &mut BTreeMap<String, Trial>,
    ) -> Vec<Course> {
        let (mut claims, mut courses) = (Claims::default(), Vec::new());
        for (name, App { state, .. }) in apps.iter() {
            let mut course = Course::default();
            match state.serving.as_ref().map(|release| Goal::of(name, release, self.facts)) {
                Some(Ok(mut goal)) => {
                    self.seat(&mut goal, "");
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
            self.seat(&mut goal, course.serving.as_ref().map_or("", |serving| &serving.release));
            let Some(serving) = &course.serving else {
                state.promote();
                self.want(&goal);
                course.serving = Some(goal);
                continue;
            };
            course.candidacy = if trials.contains_key(name) { None } else { self.prepare(&goal, serving) };
            if course.candidacy.is_none() {
                trials.entry(name.clone()).or_insert(Trial { began: self.now, streak: None });
                self.want(&goal);
                course.on_trial = Some(goal);
            }
        }
        courses
    }

    fn want(&mut self, goal: &Goal) {
        self.links.extend(goal.links.iter().map(|link| link.key()));
        for unit in &goal.units {
            self.slots.insert(unit.slot.clone());
            for (host, &count) in &unit.counts {
                let want = Want { app: goal.app.clone(), count, fingerprint: unit.fingerprint.clone() };
                self.wants.entry((host.clone(), unit.slot.clone())).or_default().push(want);
            }
        }
    }

    /// Has each image looked up by a host that may run it. Gives how that goes, until it is done.
    fn identify(&mut self, app: &str, release: &mut Release) -> Option<Condition> {
        let mut conditions = Vec::new();
        for workload in &release.application.workloads {
            if release.identities.contains_key(&workload.name) {
                continue;
            }
            let (allowed, refusals) =
                (self.allowed(&workload.scaling), self.attempts.refusals(app, &workload.name, self.now));
            let hosts = if allowed.is_empty() { self.staying().collect() } else { allowed };
            let host = hosts.iter().min_by_key(|host| (host.is_suspect, refusals.contains_key(host.id)));
            let Some(host) = host else {
                return Some(Condition::new(Phase::Reconciling, "waiting for a host"));
            };
            let action = Unit::new(app, workload, &Prepared::default(), self.facts).prepare(host.id);
            match self.need((app, &workload.name), action) {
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
            for host in unit.counts.keys() {
                if self.found(host, &unit.slot).is_none_or(|found| found.fingerprint != unit.fingerprint) {
                    let progress = self.need((&goal.app, name), unit.prepare(host));
                    conditions.extend(
                        progress.prepared.is_none().then(|| fetching(name, &self.name(host), progress)),
                    );
                }
            }
        }
        worst(conditions)
    }

    /// Takes the next steps for one application, and says how it fares.
    fn pursue(
        &mut self,
        app: &str,
        record: &Record,
        state: &mut State,
        course: Course,
        trial: Option<&mut Trial>,
    ) -> Condition {
        let goal = course.on_trial.as_ref().or(course.serving.as_ref());
        let former = course.serving.as_ref().filter(|_| course.on_trial.is_some());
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
            Converging { pass: self, goal, former, finished, findings: Findings::default() }.run()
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
        for unit in goal
            .iter()
            .flat_map(|goal| &goal.units)
            .filter(|unit| !findings.is_pending && !unit.identity.digest.is_empty())
        {
            unit.standbys
                .iter()
                .for_each(|host| drop(self.need((app, &unit.workload.name), unit.prepare(host))));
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
            host.report.is_leaving && self.contents[host.id].keys().all(|slot| self.is_met(slot, false))
        };
        self.hosts.iter().filter(may_go).map(|host| host.id.to_owned()).collect()
    }
}

impl Trial {
    /// Whether the candidate takes over, once that is clear.
    fn judge(&mut self, findings: &Findings, now: Instant) -> Option<Result<(), String>> {
        let works = (findings.is_in_doubt || !findings.is_pending).then_some(!findings.is_in_doubt);
        self.streak =
            works.map(|works| self.streak.filter(|(worked, _)| *worked == works).unwrap_or((works, now)));
        let worst = || findings.worst.as_ref().map(|worst| worst.message.clone()).unwrap_or_default();
        match (&findings.defect, self.streak) {
            (Some(why), _) => Some(Err(why.clone())),
            (_, Some((true, since))) => (now >= since + WATCH).then_some(Ok(())),
            (_, Some((false, since))) => (now >= since + DOUBT).then(|| Err(worst())),
            _ => (now >= self.began + TRIAL)
                .then(|| Err(format!("it did not start within {TRIAL:?}: {}", worst()))),
        }
    }
}

fn fetching(workload: &str, host: &str, progress: Progress) -> Condition {
    match progress.failure {
        Some(why) => Condition::new(Phase::Failed, format!("{workload}: {why} (on {host})")),
        None => Condition::new(Phase::Reconciling, format!("{workload}: fetching and compiling on {host}")),
    }
}

/// The first of the worst.
fn worst(conditions: Vec<Condition>) -> Option<Condition> {
    conditions.into_iter().rev().max_by_key(|condition| condition.phase)
}
