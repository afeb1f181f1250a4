//! Work that is in order for each key, and in parallel for different ones.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::oneshot;

enum Turn<J> {
    Job(J),
    /// Someone waits for all that is before it.
    Mark(oneshot::Sender<()>),
}

struct Inner<J> {
    /// A key is here for as long as someone works on it.
    lanes: HashMap<String, VecDeque<Turn<J>>>,
    /// Every job up to this sequence has been added.
    reached: u64,
    waiting: BTreeMap<u64, Vec<oneshot::Sender<()>>>,
}

pub(super) struct Lanes<J>(Mutex<Inner<J>>);

impl<J> Lanes<J> {
    pub fn new() -> Self {
        Self(Mutex::new(Inner { lanes: HashMap::new(), reached: 0, waiting: BTreeMap::new() }))
    }

    fn lock(&self) -> MutexGuard<'_, Inner<J>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives `job` back if nobody works on `key`. The caller then must, until [`Self::next`] gives nothing.
    pub fn add(&self, key: &str, job: J) -> Option<J> {
        match self.lock().lanes.entry(key.to_owned()) {
            Entry::Occupied(lane) => lane.into_mut().push_back(Turn::Job(job)),
            Entry::Vacant(lane) => {
                lane.insert(VecDeque::new());
                return Some(job);
            }
        }
        None
    }

    pub fn next(&self, key: &str) -> Option<J> {
        let mut inner = self.lock();
        while let Some(turn) = inner.lanes.get_mut(key)?.pop_front() {
            match turn {
                Turn::Job(job) => return Some(job),
                Turn::Mark(mark) => _ = mark.send(()),
            }
        }
        inner.lanes.remove(key);
        None
    }

    /// Says that every job up to `sequence` has been added.
    pub fn reach(&self, sequence: u64) {
        let mut inner = self.lock();
        inner.reached = sequence;
        while let Some(first) = inner.waiting.first_entry().filter(|first| *first.key() <= sequence) {
            first.remove().into_iter().for_each(|waiter| _ = waiter.send(()));
        }
    }

    /// Returns once the jobs for `key` up to `sequence` are done.
    pub async fn settled(&self, key: &str, sequence: u64) {
        let added = {
            let (mut inner, (waiter, added)) = (self.lock(), oneshot::channel());
            if inner.reached < sequence {
                inner.waiting.entry(sequence).or_default().push(waiter);
            }
            added
        };
        let _ = added.await;
        let (mark, passed) = oneshot::channel();
        match self.lock().lanes.get_mut(key) {
            Some(lane) => lane.push_back(Turn::Mark(mark)),
            None => return,
        }
        let _ = passed.await;
    }
}

#[tokio::test]
async fn a_key_is_settled_once_its_own_earlier_jobs_are_done() {
    use futures::FutureExt;
    let lanes = Lanes::new();
    assert_eq!([lanes.add("a", 1), lanes.add("b", 2), lanes.add("a", 3)], [Some(1), Some(2), None]);
    let mut settled = Box::pin(lanes.settled("a", 3));
    assert!(lanes.settled("c", 3).now_or_never().is_none());
    lanes.reach(3);
    assert!(lanes.settled("c", 3).now_or_never().is_some() && (&mut settled).now_or_never().is_none());
    assert_eq!((lanes.add("a", 4), lanes.next("a"), (&mut settled).now_or_never()), (None, Some(3), None));
    assert_eq!((lanes.next("a"), settled.now_or_never(), lanes.next("a")), (Some(4), Some(()), None));
}
