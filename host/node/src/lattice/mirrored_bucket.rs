//! A bucket that the snapshot follows, and how far the snapshot is behind this host's own writes to it.

use std::collections::HashMap;

use espalier_store::{Bucket, StoreError};
use parking_lot::Mutex;

use super::{Lattice, Snapshot};

pub(super) struct MirroredBucket {
    pub bucket: Bucket,
    /// How far a snapshot has applied it.
    applied: fn(&Snapshot) -> u64,
    /// The revision of each key's latest write, if that did not come back through the watch in time.
    overdue: Mutex<HashMap<String, u64>>,
}

impl MirroredBucket {
    pub fn new(bucket: Bucket, applied: fn(&Snapshot) -> u64) -> Self {
        Self { bucket, applied, overdue: Mutex::default() }
    }

    /// Whether `snapshot` has all that this host wrote to `key`. If not, it cannot show that a write is needless.
    pub fn is_current(&self, snapshot: &Snapshot, key: &str) -> bool {
        self.overdue.lock().get(key).is_none_or(|revision| *revision <= (self.applied)(snapshot))
    }
}

impl Lattice {
    /// Waits a little for the snapshot to have the write to `key` that got `revision`, and gives that back.
    pub(super) async fn echo(&self, followed: &MirroredBucket, key: &str, revision: u64) -> u64 {
        self.seen(|snapshot| (followed.applied)(snapshot) >= revision).await;
        let mut overdue = followed.overdue.lock();
        let applied = (followed.applied)(&self.snapshot());
        overdue.insert(key.to_owned(), revision);
        overdue.retain(|_, revision| *revision > applied);
        revision
    }

    /// Waits a little for the snapshot to have every write so far, from any host, and fails if it has not.
    pub(super) async fn catch_up(&self, followed: &MirroredBucket) -> Result<(), StoreError> {
        let revision = followed.bucket.revision().await?;
        let has_all = |snapshot: &Snapshot| (followed.applied)(snapshot) >= revision;
        self.seen(has_all).await;
        let cause = "this host is behind it, so nothing has changed; send the request again";
        has_all(&self.snapshot()).then_some(()).ok_or_else(|| StoreError::new(followed.bucket.name(), cause))
    }
}
