//! This host's copies of lists and sets, which save reading each one whole for every operation.
//!
//! A copy is never believed by itself: it is brought up to the key's last record and compared with it.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::record::{Kind, Step, Summary};

/// Copies that are not in use are dropped once there are this many, or this much has been read.
const MAX_COPIES: usize = 4096;
const MAX_BYTES: usize = 64 << 20;

/// How long the record of a removal stays, for other hosts that have read the item or are reading now.
const GRACE: Duration = Duration::from_secs(60);

pub(super) struct Item {
    id: u64,
    mark: u64,
    /// Where its record is in the stream.
    sequence: u64,
    pub value: Arc<str>,
}

/// A record that is no longer needed.
#[derive(Clone, Copy)]
pub(super) struct Obsolete {
    pub sequence: u64,
    /// The mark of the item that it added or removed.
    pub mark: u64,
}

#[derive(Default)]
pub(super) struct Collection {
    /// The summary in the last record that was applied, and that record's place.
    pub summary: Option<Summary>,
    pub sequence: u64,
    /// In the order of their ids.
    pub items: VecDeque<Item>,
    /// The ids of a set's members.
    members: HashMap<Arc<str>, u64>,
    checksum: u64,
    dead_items: VecDeque<Obsolete>,
    /// Each with the time at which this host saw it.
    removals: VecDeque<(Obsolete, Instant)>,
}

impl Collection {
    pub fn apply(&mut self, sequence: u64, after: Summary, step: Step) {
        if self.summary.is_some_and(|before| before.life != after.life) {
            *self = Self::default();
        }
        self.summary = Some(after);
        self.sequence = sequence;
        match step {
            Step::Add { mark, value } => {
                let id = after.steps;
                let value = Arc::<str>::from(value);
                self.members.extend((after.kind == Kind::Set).then(|| (value.clone(), id)));
                self.items.push_back(Item { id, mark, sequence, value });
                self.checksum ^= mark;
            }
            Step::Remove { mark, id } => {
                let place = self.items.binary_search_by_key(&id, |item| item.id).ok();
                if let Some(item) = place.and_then(|place| self.items.remove(place)) {
                    self.members.remove(&item.value);
                    self.checksum ^= item.mark;
                    self.dead_items.push_back(Obsolete { sequence: item.sequence, mark });
                }
                self.removals.push_back((Obsolete { sequence, mark }, Instant::now()));
            }
        }
    }

    /// The next record to erase. An item's goes before that of its removal, and the last of all stays.
    pub fn spent(&self, now: Instant) -> Option<Obsolete> {
        let is_due = |(removal, seen): &&(Obsolete, Instant)| {
            removal.sequence < self.sequence && now.duration_since(*seen) > GRACE
        };
        self.dead_items.front().or(self.removals.front().filter(is_due).map(|(removal, _)| removal)).copied()
    }

    /// Forgets what [`Self::spent`] gave.
    pub fn erased(&mut self) {
        self.dead_items.pop_front().or_else(|| self.removals.pop_front().map(|(removal, _)| removal));
    }

    /// Whether it holds what its last record says. It does not if it missed a removal that was erased.
    pub fn is_whole(&self) -> bool {
        self.summary.is_some_and(|summary| {
            summary.checksum == self.checksum && summary.length as usize == self.items.len()
        })
    }

    /// The step that removes the first item that equals `value`.
    pub fn removal_of(&self, value: &str) -> Option<Step> {
        let place = match self.summary?.kind {
            Kind::Set => self.items.binary_search_by_key(self.members.get(value)?, |item| item.id).ok()?,
            Kind::List => self.items.iter().position(|item| *item.value == *value)?,
        };
        Some(Step::Remove { mark: self.items[place].mark, id: self.items[place].id })
    }
}

/// A key's copy. Its lock also makes this host's writers to the key take turns, so that only hosts race.
pub(super) type Slot = Arc<tokio::sync::Mutex<Collection>>;

#[derive(Default)]
pub(super) struct Copies {
    slots: Mutex<HashMap<String, Slot>>,
    /// Since the last sweep.
    bytes_read: AtomicUsize,
}

impl Copies {
    pub fn slot(&self, subject: &str) -> Slot {
        let mut slots = self.slots.lock();
        let slot = slots.entry(subject.to_owned()).or_default().clone();
        if slots.len() > MAX_COPIES || self.bytes_read.load(Relaxed) > MAX_BYTES {
            slots.retain(|_, slot| Arc::strong_count(slot) > 1);
            self.bytes_read.store(0, Relaxed);
        }
        slot
    }

    pub fn count(&self, bytes: usize) {
        self.bytes_read.fetch_add(bytes, Relaxed);
    }
}

#[test]
fn an_item_is_erased_at_once_and_its_removal_only_later() {
    let mut copy = Collection::default();
    let mut summary = Summary::empty(Kind::List);
    for (sequence, (value, adds)) in
        (1..).zip([("a", true), ("b", true), ("c", true), ("a", false), ("b", false)])
    {
        let step = if adds { Step::add(value.into()) } else { copy.removal_of(value).unwrap() };
        summary = summary.after(&step);
        copy.apply(sequence, summary, step);
    }
    assert!(copy.is_whole());
    let mut erase_all = |now| {
        std::iter::from_fn(|| copy.spent(now).inspect(|_| copy.erased()))
            .map(|spent| spent.sequence)
            .collect::<Vec<_>>()
    };
    assert_eq!(erase_all(Instant::now()), [1, 2]);
    assert_eq!(erase_all(Instant::now() + 2 * GRACE), [4]);
}
