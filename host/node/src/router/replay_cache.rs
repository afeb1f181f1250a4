//! The signed calls that any host of the lattice has accepted, so that a captured one cannot be sent to another.
//!
//! A host enters a call by compare-and-set before it runs it. Calls must outlive JetStream, so while that is away a
//! host goes by its own memory alone.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use espalier_protocol::{Subjects, hex_sha256};
use espalier_store::{Bucket, JetStream, StoreError};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::replays::LIFETIME;

/// How long a call waits for JetStream.
const WRITE_TIMEOUT: Duration = Duration::from_millis(500);
/// The time between attempts to reach it again.
const RETRY: Duration = Duration::from_secs(1);

/// It holds nothing from a failure until the bucket answers again, so that only one call in an outage waits.
pub(crate) struct ReplayCache {
    usable: watch::Sender<Option<Arc<Bucket>>>,
    jetstream: JetStream,
}

impl ReplayCache {
    pub async fn open(
        jetstream: &JetStream,
        subjects: &Subjects,
        tasks: &mut JoinSet<()>,
    ) -> Result<Self, StoreError> {
        let bucket = Bucket::open(jetstream, &subjects.calls_bucket(), LIFETIME).await?;
        let (usable, mut changes) = watch::channel(Some(Arc::new(bucket.clone())));
        let replay_cache = Self { usable: usable.clone(), jetstream: jetstream.clone() };
        tasks.spawn(async move {
            while changes.wait_for(Option::is_none).await.is_ok() {
                tokio::time::sleep(RETRY).await;
                if let Ok(bucket) = bucket.reopen().await
                    && bucket.put("probe", Bytes::new()).await.is_ok()
                {
                    tracing::info!("calls are checked against those of other hosts again");
                    usable.send_replace(Some(bucket.into()));
                }
            }
        });
        Ok(replay_cache)
    }

    /// Whether no host is known to have accepted the call with this id. From now on one is.
    pub(super) async fn is_first(&self, id: &str) -> bool {
        // Calls could use up the room that is kept for the lattice's own records.
        let Some(bucket) = self.usable.borrow().clone().filter(|_| !self.jetstream.was_full()) else {
            return true;
        };
        let key = hex_sha256(&[id.as_bytes()]);
        let why = match tokio::time::timeout(WRITE_TIMEOUT, bucket.swap(&key[..32], Bytes::new(), 0)).await {
            Ok(Ok(written)) => return written.is_some(),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("JetStream did not answer within {WRITE_TIMEOUT:?}"),
        };
        if self.usable.send_replace(None).is_some() {
            tracing::warn!("for now, only a replay of this host's own calls is refused: {why}");
        }
        true
    }
}
