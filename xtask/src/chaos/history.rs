//! What clients were told during a run, what was there at its end, and whether the two keep the promises.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::bank::Books;
use super::faults::Fault;

pub const FILE: &str = "history.json";
/// Few, so that hosts race to append to each.
pub const LISTS: usize = 8;

pub fn list_of(id: u64) -> usize {
    id as usize % LISTS
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// A call between two actors of one host, which gives back its id.
    Local,
    /// Appends its id to a list, and gives the new length.
    Write,
    /// The same through an actor that runs on only one host. If that call ran twice, the id would be there twice.
    Relayed,
    /// Gives the length of a list.
    Read,
    /// Adds its id to a configuration, as an operator would.
    Setting,
    /// Moves money in the bank. Its id is the amount.
    Transfer,
}

/// Times are in milliseconds.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Operation {
    pub id: u64,
    pub kind: Kind,
    pub host: usize,
    pub began: u64,
    pub ended: u64,
    pub outcome: Result<u64, String>,
}

impl Operation {
    pub fn is_append(&self) -> bool {
        matches!(self.kind, Kind::Write | Kind::Relayed)
    }
}

/// One fault.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Episode {
    pub fault: Fault,
    /// Which hub node, or which host's machine.
    pub victim: usize,
    pub began: u64,
    /// When it was taken away.
    pub ended: u64,
    /// When everything worked again.
    pub settled: u64,
}

/// What one host reads at the end.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct View {
    pub lists: Vec<Vec<u64>>,
    pub settings: BTreeSet<u64>,
    pub links: serde_json::Value,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct History {
    pub episodes: Vec<Episode>,
    pub operations: Vec<Operation>,
    pub views: Vec<View>,
    /// `None` if the bank did not run.
    #[serde(default)]
    pub books: Option<Books>,
    /// What did not recover by itself.
    pub stuck: Option<String>,
}

impl History {
    pub fn read(file: &Path) -> Result<Self> {
        Ok(serde_json::from_slice(&std::fs::read(file)?)?)
    }

    pub fn summary(&self) -> String {
        let count =
            |counts: fn(&Operation) -> bool| self.operations.iter().filter(|done| counts(done)).count();
        let acknowledged = count(|done| done.is_append() && done.outcome.is_ok());
        let writes = count(Operation::is_append);
        let local = count(|done| done.kind == Kind::Local);
        let transfers = self.books.as_ref().map_or(0, |books| books.bookings.len());
        format!(
            "{} faults, {acknowledged} of {writes} appends acknowledged, {transfers} transfers, {local} local calls",
            self.episodes.len()
        )
    }

    /// Each way in which a promise was broken.
    pub fn check(&self) -> Vec<String> {
        let mut breaches = Vec::from_iter(self.stuck.iter().map(|why| format!("not recovered: {why}")));
        breaches.extend(self.operations.iter().filter_map(|done| self.check_local(done)));
        let Some(view) = self.views.first().filter(|view| view.lists.len() == LISTS) else {
            breaches.push("nothing was read at the end".to_owned());
            return breaches;
        };
        if self.views.iter().any(|other| other != view) {
            breaches.push("the hosts end in different states".to_owned());
        }
        if !self.operations.iter().any(|done| done.is_append() && done.outcome.is_ok()) {
            breaches.push("no write was acknowledged, so the run shows nothing".to_owned());
        }
        breaches.extend(self.check_writes(view));
        breaches.extend(self.books.iter().flat_map(|books| books.check(&self.operations)));
        breaches.extend(self.operations.iter().filter_map(|done| self.check_read(done)));
        breaches
    }

    fn check_local(&self, done: &Operation) -> Option<String> {
        let excuses = |episode: &Episode| {
            episode.fault.ends_host()
                && episode.victim == done.host
                && done.ended >= episode.began
                && done.began <= episode.settled
        };
        (done.kind == Kind::Local && done.outcome != Ok(done.id) && !self.episodes.iter().any(excuses))
            .then(|| format!("a local call failed: {done:?}"))
    }

    /// A write that was not acknowledged may be there, but only once.
    fn check_writes(&self, view: &View) -> Vec<String> {
        let mut copies = HashMap::<u64, usize>::new();
        view.lists.iter().flatten().for_each(|id| *copies.entry(*id).or_default() += 1);
        let mut breaches = Vec::new();
        for done in &self.operations {
            let breach = match (done.is_append().then(|| copies.remove(&done.id)), &done.outcome) {
                (None, Ok(_)) if done.kind == Kind::Setting && !view.settings.contains(&done.id) => "lost",
                (Some(None), Ok(_)) => "lost",
                (Some(Some(2..)), _) => "doubled",
                (Some(_), Ok(length))
                    if view.lists[list_of(done.id)].get((*length as usize).wrapping_sub(1))
                        != Some(&done.id) =>
                {
                    "moved"
                }
                _ => continue,
            };
            breaches.push(format!("a write was {breach}: {done:?}"));
        }
        // One write that is lost or doubled moves all that follow it.
        breaches.sort_by_key(|breach| breach.contains("was moved"));
        breaches.extend(copies.keys().map(|id| format!("nobody wrote the item {id}")));
        breaches
    }

    fn check_read(&self, read: &Operation) -> Option<String> {
        let length = *read.outcome.as_ref().ok().filter(|_| read.kind == Kind::Read)?;
        let is_missed = |write: &&Operation| {
            write.is_append()
                && list_of(write.id) == list_of(read.id)
                && write.ended < read.began
                && write.outcome.as_ref().is_ok_and(|written| *written > length)
        };
        self.operations
            .iter()
            .find(is_missed)
            .map(|write| format!("a read was stale: {read:?} after {write:?}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first list gets 8, 16 and 24, of which 16 was not acknowledged, and 32 never arrives.
    fn sound() -> History {
        let done = |id, kind, outcome| Operation { id, kind, host: 0, began: id, ended: id + 1, outcome };
        let mut view = View { lists: vec![Vec::new(); LISTS], settings: [41].into(), ..View::default() };
        view.lists[0] = vec![8, 16, 24];
        let operations = vec![
            done(8, Kind::Write, Ok(1)),
            done(16, Kind::Relayed, Err("504".into())),
            done(24, Kind::Relayed, Ok(3)),
            done(32, Kind::Write, Err("503".into())),
            done(40, Kind::Read, Ok(3)),
            done(41, Kind::Setting, Ok(0)),
            done(42, Kind::Local, Ok(42)),
        ];
        History { operations, views: vec![view], ..History::default() }
    }

    #[test]
    fn a_write_that_was_not_acknowledged_may_be_there_or_not() {
        assert_eq!(sound().check(), [""; 0]);
    }

    #[test]
    fn each_broken_promise_is_found() {
        type Damage = fn(&mut History);
        let damages: [(&str, Damage); 11] = [
            ("was lost", |history| history.views[0].lists[0].truncate(2)),
            ("was lost", |history| history.views[0].settings.clear()),
            ("was doubled", |history| history.views[0].lists[0].push(8)),
            ("was doubled", |history| history.views[0].lists[0].push(16)),
            ("was moved", |history| history.views[0].lists[0].reverse()),
            ("nobody wrote", |history| history.views[0].lists[0].push(48)),
            ("was stale", |history| history.operations[4].outcome = Ok(2)),
            ("local call failed", |history| history.operations[6].outcome = Err("503".into())),
            ("different states", |history| history.views.push(View::default())),
            ("nothing was read", |history| history.views.clear()),
            ("not recovered", |history| history.stuck = Some("a host".into())),
        ];
        for (expected, damage) in damages {
            let mut history = sound();
            damage(&mut history);
            assert!(history.check()[0].contains(expected), "{expected}: {:?}", history.check());
        }
    }

    #[test]
    fn only_the_end_of_its_own_host_excuses_a_local_call() {
        for (fault, victim, is_excused) in
            [(Fault::HostKilled, 0, true), (Fault::HostKilled, 1, false), (Fault::LeafKilled, 0, false)]
        {
            let mut history = sound();
            history.operations[6].outcome = Err("refused".into());
            history.episodes.push(Episode { fault, victim, began: 0, ended: 50, settled: 60 });
            assert_eq!(history.check().is_empty(), is_excused);
        }
    }
}
