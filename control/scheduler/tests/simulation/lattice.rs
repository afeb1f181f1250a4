//! The hosts, the network and the leader's loop, after `host/node/src/scheduler/leader.rs`.

use std::collections::BTreeMap;
use std::time::Instant;

use espalier_scheduler::{Action, App, Facts, HEARTBEAT_INTERVAL, Membership, Planner, Task, TaskId};

use crate::host::{Host, Outcome};
use crate::invariants::stopped_key;
use crate::manifest::Manifest;
use crate::random::Random;

const TICKS_PER_HEARTBEAT: u32 = 2;
pub const TICKS_PER_SECOND: u32 = 4;
/// Is in the error of every action that failed by chance.
pub const INJECTED: &str = "injected";

/// What a leader loses with its lease.
#[derive(Default)]
pub struct Leader {
    pub membership: Membership,
    pub planner: Planner,
    /// With the tick at which each arrives.
    pub outcomes: Vec<(u32, TaskId, Outcome)>,
    pub has_news: bool,
    is_waiting: bool,
    released: Vec<String>,
}

pub struct Command {
    pub task: Task,
    /// The tick at which it takes effect.
    due: u32,
    term: u32,
    /// Whether it stops a copy of something that had to stay available when it was sent.
    is_guarded: bool,
}

pub struct Lattice {
    pub random: Random,
    pub tick: u32,
    pub now: Instant,
    pub steps: Vec<String>,
    pub has_faults: bool,
    pub hosts: BTreeMap<String, Host>,
    /// By key, the tick at which a fault last took a copy away.
    pub losses: BTreeMap<String, u32>,
    pub facts: Facts,
    pub apps: BTreeMap<String, App>,
    /// For each application, the version that last ran in full, and all that has been ordered since.
    pub orders: BTreeMap<String, Vec<Manifest>>,
    pub leader: Leader,
    pub term: u32,
    pub in_flight: Vec<Command>,
}

impl Lattice {
    pub fn new(seed: u64) -> Self {
        Self {
            random: Random(seed),
            tick: 0,
            now: Instant::now(),
            steps: Vec::new(),
            has_faults: true,
            hosts: BTreeMap::new(),
            losses: BTreeMap::new(),
            facts: Facts::default(),
            apps: BTreeMap::new(),
            orders: BTreeMap::new(),
            leader: Leader::default(),
            term: 1,
            in_flight: Vec::new(),
        }
    }

    pub fn log(&mut self, step: String) {
        self.steps.push(format!("{:4} {}", self.tick, step.replace("22", "")));
    }

    /// One tick. Gives the actions that were sent in it.
    pub fn step(&mut self) -> Result<Vec<Action>, String> {
        self.tick += 1;
        self.now += HEARTBEAT_INTERVAL / TICKS_PER_HEARTBEAT;
        self.hosts.values_mut().for_each(Host::tick);
        for command in Vec::from_iter(self.in_flight.extract_if(.., |command| command.due <= self.tick)) {
            self.execute(command)?;
        }
        let leader = &mut self.leader;
        for (_, id, outcome) in leader.outcomes.extract_if(.., |(due, ..)| *due <= self.tick) {
            leader.planner.finished(&id, outcome, self.now, leader.membership.round());
        }
        let sent = self.in_flight.len();
        let is_heartbeat = self.tick.is_multiple_of(TICKS_PER_HEARTBEAT);
        if is_heartbeat {
            leader.has_news |= leader.is_waiting || leader.membership.has_silence();
            leader.membership.beat();
            self.plan();
        }
        if is_heartbeat || self.random.one_in(2) {
            self.survey()?;
        }
        if self.leader.membership.has_answered() {
            self.plan();
        }
        self.forget_replaced_versions();
        Ok(self.in_flight[sent..].iter().map(|command| command.task.action.clone()).collect())
    }

    fn is_unlucky(&mut self, one_in: u32) -> bool {
        self.has_faults && self.random.one_in(one_in)
    }

    fn survey(&mut self) -> Result<(), String> {
        let request = self.leader.membership.survey(self.leader.released.clone());
        for (id, host) in &mut self.hosts {
            let reply = host.answer(id, self.term, &request, &self.facts.links);
            if !(self.has_faults && self.random.one_in(30)) {
                self.leader.has_news |= self.leader.membership.hear(reply) || self.leader.is_waiting;
            }
        }
        for id in &request.released {
            let Some(host) = self.hosts.get(id) else { continue };
            for key in host.replicas.keys().filter(|key| self.must_stay_available(key)) {
                self.check_another_copy_serves(key, id)?;
            }
            self.hosts.remove(id);
            self.log(format!("{id} is released"));
        }
        Ok(())
    }

    fn plan(&mut self) {
        if !self.leader.has_news || !self.leader.membership.is_known() {
            return;
        }
        let before: Vec<_> = self.apps.values().map(|app| app.state.status.status.clone()).collect();
        let plan = self.leader.planner.plan(&mut self.apps, &self.leader.membership, &self.facts, self.now);
        self.leader.has_news = false;
        self.leader.is_waiting = plan.is_waiting;
        self.leader.released = plan.released;
        let changed = self.apps.iter().zip(before).filter(|((_, app), old)| app.state.status.status != *old);
        let statuses = changed.map(|((name, app), _)| format!("  {name} is {:?}", app.state.status.status));
        Vec::from_iter(statuses).into_iter().for_each(|status| self.log(status));
        for task in plan.tasks {
            // A host keeps the order of its commands.
            let queue =
                self.in_flight.iter().filter(|earlier| earlier.task.action.host() == task.action.host());
            let due = queue.map(|earlier| earlier.due).fold(self.tick + 1 + self.random.below(3), u32::max);
            let is_guarded = stopped_key(&task.action).is_some_and(|key| self.must_stay_available(key));
            self.log(format!("send: {}", task.action));
            self.in_flight.push(Command { task, due, term: self.term, is_guarded });
        }
    }

    fn execute(&mut self, Command { task, term, is_guarded, .. }: Command) -> Result<(), String> {
        let Task { id, action, .. } = task;
        let described = action.to_string();
        let mut due = self.tick;
        let mut outcome = match action {
            _ if self.is_unlucky(15) => Err(format!("an {INJECTED} failure")),
            Action::PutLink(link) => {
                self.leader.has_news = true;
                self.facts.links.insert(link.key(), link);
                Ok(None)
            }
            Action::DeleteLink(key) => {
                self.leader.has_news = true;
                self.facts.links.remove(&key);
                Ok(None)
            }
            action => {
                let host = action.host().expect("no manifest has sets or aliases");
                if let Some(key) = stopped_key(&action).filter(|_| is_guarded) {
                    self.check_another_copy_serves(key, host)?;
                }
                match self.hosts.get_mut(host) {
                    Some(host) => host.execute(action, self.random.below(4)),
                    None => Err(format!("no answer after an {INJECTED} fault")),
                }
            }
        };
        self.log(format!("done: {described}: {:?}", outcome.as_ref().map(drop)));
        if self.is_unlucky(20) {
            self.log("its outcome is lost".to_owned());
            outcome = Err(format!("an {INJECTED} timeout"));
            due += 2 * TICKS_PER_SECOND;
        }
        if term == self.term {
            self.leader.outcomes.push((due, id, outcome));
        }
        Ok(())
    }
}
