//! Work that is in order for each key, and in parallel for different ones.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};

use futures::channel::oneshot;
use parking_lot::Mutex;

enum Item<J> {
    Job(J),
    /// Someone waits for all that is before it.
    Flush(oneshot::Sender<()>),
}

/// A queue of jobs for each key that is being worked on. An idle key costs nothing.
///
/// It starts no task: whoever adds the first job of a key becomes that key's worker. Its users bound its length.
pub struct KeyedQueue<J>(Mutex<HashMap<String, VecDeque<Item<J>>>>);

impl<J> Default for KeyedQueue<J> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<J> KeyedQueue<J> {
    /// Gives `job` back if nobody works on `key`. The caller then must, until [`Self::pop`] gives nothing.
    #[must_use]
    pub fn push(&self, key: &str, job: J) -> Option<J> {
        match self.0.lock().entry(key.to_owned()) {
            Entry::Occupied(queue) => queue.into_mut().push_back(Item::Job(job)),
            Entry::Vacant(queue) => {
                queue.insert(VecDeque::new());
                return Some(job);
            }
        }
        None
    }

    /// The next job for the worker of `key`, who has finished the one before.
    pub fn pop(&self, key: &str) -> Option<J> {
        let mut queues = self.0.lock();
        while let Some(item) = queues.get_mut(key)?.pop_front() {
            match item {
                Item::Job(job) => return Some(job),
                Item::Flush(waiter) => _ = waiter.send(()),
            }
        }
        queues.remove(key);
        None
    }

    /// Returns once the jobs that `key` has now are done.
    pub async fn flush(&self, key: &str) {
        let (waiter, done) = oneshot::channel();
        match self.0.lock().get_mut(key) {
            Some(queue) => queue.push_back(Item::Flush(waiter)),
            None => return,
        }
        let _ = done.await;
    }
}

#[test]
fn a_key_is_flushed_once_its_own_earlier_jobs_are_done() {
    use futures::FutureExt;
    let queue = KeyedQueue::default();
    assert_eq!([queue.push("a", 1), queue.push("b", 2), queue.push("a", 3)], [Some(1), Some(2), None]);
    let mut flushed = Box::pin(queue.flush("a"));
    assert!(queue.flush("c").now_or_never().is_some() && (&mut flushed).now_or_never().is_none());
    assert_eq!((queue.push("a", 4), queue.pop("a"), (&mut flushed).now_or_never()), (None, Some(3), None));
    assert_eq!((queue.pop("a"), flushed.now_or_never(), queue.pop("a")), (Some(4), Some(()), None));
}
