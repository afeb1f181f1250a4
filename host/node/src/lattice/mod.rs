//! What all hosts of a lattice share: its links, claims, owners, shapes, configuration and secrets, kept in JetStream.
//!
//! Writes go to a bucket, and reach this host's [`Snapshot`] only through its watch, like anyone
//! else's. Reads never wait.

mod announcer;
mod interface_types;
mod mirrored_bucket;
mod ownership;
mod snapshot;
mod values;

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Guard};
use bytes::Bytes;
use espalier_claims::Sealer;
use espalier_protocol::limits::Limits;
use espalier_protocol::{ClaimsRecord, Link, LinkKey, Subjects};
use espalier_store::{Batch, Bucket, JetStream, StoreError, Watcher};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use self::mirrored_bucket::MirroredBucket;
pub(crate) use self::ownership::{Alias, UNSIGNED};
use self::snapshot::{CLAIMS_PREFIX, LINK_PREFIX, LinkChange};
pub(crate) use self::snapshot::{Route, Snapshot};
pub(crate) use self::values::Opened;
use crate::events::Events;

/// How long a server that has just started may take to offer JetStream, or to find its hub.
const JETSTREAM_DELAY: Duration = Duration::from_secs(3);
/// How long a write may take to come back through the watch before the host stops waiting for it.
const ECHO: Duration = Duration::from_secs(1);
/// How long hosts remember that a change has been announced.
const ANNOUNCED: Duration = Duration::from_secs(3600);
const ANNOUNCEMENT_BACKLOG: usize = 16_384;

pub(crate) struct Lattice {
    snapshot: ArcSwap<Snapshot>,
    changed: watch::Sender<()>,
    data: MirroredBucket,
    owners: MirroredBucket,
    config: MirroredBucket,
    values: MirroredBucket,
    pub sealer: Sealer,
    pub limits: Arc<Limits>,
}

impl Lattice {
    /// Returns once the snapshot is complete. The tasks that keep it so go into `tasks`.
    pub async fn join(
        jetstream: &JetStream,
        subjects: &Subjects,
        sealer: Sealer,
        events: Events,
        tasks: &mut JoinSet<()>,
    ) -> Result<Arc<Self>, StoreError> {
        let names = (
            subjects.lattice_bucket(),
            subjects.owners_bucket(),
            subjects.once_bucket(),
            subjects.config_bucket(),
            subjects.values_bucket(),
        );
        let started = Instant::now();
        while let Err(error) = jetstream.domain().await {
            if started.elapsed() > JETSTREAM_DELAY {
                return Err(error);
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        let open = |name, max_age| Bucket::open(jetstream, name, max_age);
        let (data, owners, once, config, values) = tokio::try_join!(
            open(&names.0, Duration::ZERO),
            open(&names.1, Duration::ZERO),
            open(&names.2, ANNOUNCED),
            open(&names.3, Duration::ZERO),
            open(&names.4, Duration::ZERO)
        )?;
        let watch = |bucket: &Bucket| Watcher::start(bucket.clone());
        let ((stored_data, mut data_watcher), owners_watch, config_watch, values_watch) =
            tokio::try_join!(watch(&data), watch(&owners), watch(&config), watch(&values))?;

        let lattice = Arc::new(Self {
            snapshot: ArcSwap::default(),
            changed: watch::Sender::new(()),
            data: MirroredBucket::new(data, |snapshot| snapshot.revision),
            owners: MirroredBucket::new(owners, |snapshot| snapshot.owners_revision),
            config: MirroredBucket::new(config, |snapshot| snapshot.config_revision),
            values: MirroredBucket::new(values, |snapshot| snapshot.values_revision),
            sealer,
            limits: jetstream.connection().limits().clone(),
        });
        lattice.follow(values_watch, Self::apply_values, tasks);
        lattice.apply(&stored_data);
        lattice.follow(owners_watch, Self::apply_owners, tasks);
        lattice.follow(config_watch, Self::apply_config, tasks);

        let (announce, announcements) = mpsc::channel(ANNOUNCEMENT_BACKLOG);
        tasks.spawn(announcer::announce(announcements, once, events));
        let shared = lattice.clone();
        tasks.spawn(async move {
            loop {
                for change in shared.apply(&data_watcher.next().await) {
                    // If this host is too far behind, it leaves the event to the others.
                    let _ = announce.try_send(change);
                }
            }
        });
        Ok(lattice)
    }

    fn follow(
        self: &Arc<Self>,
        (stored, mut watcher): (Batch, Watcher),
        apply: fn(&Self, &Batch),
        tasks: &mut JoinSet<()>,
    ) {
        apply(self, &stored);
        let lattice = self.clone();
        tasks.spawn(async move {
            loop {
                apply(&lattice, &watcher.next().await);
            }
        });
    }

    /// It must not be held across an await.
    pub fn snapshot(&self) -> Guard<Arc<Snapshot>> {
        self.snapshot.load()
    }

    /// Changes whenever the snapshot does.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Gives the revision that holds the change.
    pub async fn put_link(&self, link: &Link) -> Result<u64, StoreError> {
        self.put(&self.data, &format!("{LINK_PREFIX}{}", link.key().id()), json(link)).await
    }

    /// Gives the revision that holds the change.
    pub async fn delete_link(&self, key: &LinkKey) -> Result<u64, StoreError> {
        self.delete(&self.data, &format!("{LINK_PREFIX}{}", key.id())).await
    }

    /// Claims that are stored already need no write.
    pub async fn put_claims(&self, claims: &ClaimsRecord) -> Result<(), StoreError> {
        let entry = claims_entry(&claims.subject);
        let snapshot = self.snapshot.load_full();
        if snapshot.claims(&claims.subject) == Some(claims) && self.data.is_current(&snapshot, &entry) {
            return Ok(());
        }
        self.put(&self.data, &entry, json(claims)).await.map(drop)
    }

    pub async fn put_config(&self, entity: &str, key: &str, value: Bytes) -> Result<u64, StoreError> {
        self.put(&self.config, &format!("{entity}_{key}"), value).await
    }

    /// Classic hosts notice only a purge.
    pub async fn delete_config(&self, entity: &str, key: &str) -> Result<u64, StoreError> {
        self.purge(&self.config, &format!("{entity}_{key}")).await
    }

    /// Every key of `entity` whose write has been acknowledged, by any host.
    pub async fn config_keys(&self, entity: &str) -> Result<Vec<String>, StoreError> {
        self.catch_up(&self.config).await?;
        Ok(self.snapshot().config(entity).map(|(key, _)| key.to_owned()).collect())
    }

    /// Waits a little for the snapshot to meet `condition`.
    pub async fn seen(&self, condition: impl Fn(&Snapshot) -> bool) {
        let mut changes = self.changes();
        let _ = tokio::time::timeout(ECHO, async {
            changes.wait_for(|()| condition(&self.snapshot())).await.is_ok()
        })
        .await;
    }

    async fn put(&self, followed: &MirroredBucket, key: &str, value: Bytes) -> Result<u64, StoreError> {
        Ok(self.echo(followed, key, followed.bucket.put(key, value).await?).await)
    }

    async fn delete(&self, followed: &MirroredBucket, key: &str) -> Result<u64, StoreError> {
        Ok(self.echo(followed, key, followed.bucket.delete(key).await?).await)
    }

    async fn purge(&self, followed: &MirroredBucket, key: &str) -> Result<u64, StoreError> {
        Ok(self.echo(followed, key, followed.bucket.purge(key).await?).await)
    }

    fn apply(&self, batch: &Batch) -> Vec<(LinkChange, u64)> {
        let mut links = Vec::new();
        self.update(|snapshot| {
            snapshot.revision = batch.revision;
            links = batch
                .changes
                .iter()
                .filter_map(|change| Some((snapshot.apply(change)?, change.revision)))
                .collect();
        });
        links
    }

    fn apply_owners(&self, batch: &Batch) {
        self.update(|snapshot| {
            snapshot.owners_revision = batch.revision;
            batch.changes.iter().for_each(|change| snapshot.apply_owner(change));
        });
    }

    fn apply_config(&self, batch: &Batch) {
        self.update(|snapshot| {
            snapshot.config_revision = batch.revision;
            batch.changes.iter().for_each(|change| snapshot.apply_config(change));
        });
    }

    fn apply_values(&self, batch: &Batch) {
        self.update(|snapshot| {
            snapshot.values_revision = batch.revision;
            let changed =
                batch.changes.iter().filter_map(|change| snapshot.apply_set(change, &self.sealer)).collect();
            snapshot.resolve_links(&changed);
        });
    }

    fn update(&self, mut change: impl FnMut(&mut Snapshot)) {
        self.snapshot.rcu(|current| {
            let mut next = Snapshot::clone(current);
            change(&mut next);
            next
        });
        self.changed.send_replace(());
    }
}

fn claims_entry(key: &str) -> String {
    format!("{CLAIMS_PREFIX}{key}")
}

pub(crate) fn json(record: &impl serde::Serialize) -> Bytes {
    serde_json::to_vec(record).expect("records hold only strings, numbers and maps of them").into()
}
