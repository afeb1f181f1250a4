//! Room in JetStream that is kept for the lattice's own records.
//!
//! A full server refuses every write, whatever its stream, and does not tell its limit beforehand. So hosts fill a stream
//! with padding. Whoever first finds JetStream full marks that stream, waits until all writers of guests' data have seen
//! the mark, and purges the padding. Guests' writes are then refused until the padding fits again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::HeaderMap;
use bytes::Bytes;
use serde_json::{Value, json};
use tokio::sync::{Mutex, watch};

use crate::error::NO_STREAM;
use crate::{JetStream, StoreError, Stream};

const NAME: &str = "ESPALIERRESERVE";
const PREFIX: &str = "$ESPALIER.RESERVE";
const SIZE: usize = 4 << 20;
const PIECE: usize = 256 << 10;
/// The key of the mark in the stream's metadata, which can be changed while there is no room. Its value is the number of
/// bytes that were in use, apart from the padding.
const MARK: &str = "espalier.full";
/// How often a busy writer looks at the mark. One that has not for twice as long waits for that, but no longer than this.
const FRESH: Duration = Duration::from_millis(250);
/// How often the padding is tried although nothing has been deleted, in case the limit has been raised.
const RETRY: Duration = Duration::from_secs(10);
/// An account that may have fewer streams than this needs them all for its data.
const FEW_STREAMS: i64 = 32;

/// What one user of JetStream knows of the reserve.
#[derive(Default)]
pub(crate) struct Reserve {
    seen: watch::Sender<Observation>,
    /// Held while the mark is looked at. It has the time when the padding was last tried, or the mark first seen.
    tried: Arc<Mutex<Option<Instant>>>,
    releasing: Mutex<()>,
}

#[derive(Clone, Copy, Default)]
struct Observation {
    at: Option<Instant>,
    is_full: bool,
}

impl Observation {
    fn is_within(&self, time: Duration) -> bool {
        self.at.is_some_and(|at| at.elapsed() < time)
    }
}

fn mark_of(info: &Value) -> Option<u64> {
    info["config"]["metadata"][MARK].as_str()?.parse().ok()
}

fn is_whole(info: &Value) -> bool {
    info["state"]["bytes"].as_u64() >= Some(SIZE as u64)
}

impl JetStream {
    fn padding(&self) -> Stream {
        Stream::new(self.clone(), NAME)
    }

    /// Sets room aside for the lattice's own records, unless that is done, or each stream has a limit of its own.
    pub async fn reserve_room(&self) -> Result<(), StoreError> {
        if self.max_bytes() > 0 {
            return Ok(());
        }
        let limits = self.ask_account("INFO", &Value::Null).await?["limits"].take();
        if limits["max_streams"].as_i64().is_some_and(|most| (1..FEW_STREAMS).contains(&most)) {
            return Err(StoreError::new(
                NAME,
                format!("the account allows fewer than {FEW_STREAMS} streams"),
            ));
        }
        let padding = self.padding();
        padding.ensure(json!({ "subjects": [format!("{PREFIX}.*")], "max_msgs_per_subject": 1 })).await?;
        let info = padding.info().await?;
        match mark_of(&info) {
            Some(_) => self.restore(u64::MAX, &mut None).await.map(drop),
            None if is_whole(&info) => Ok(()),
            None => self.pad().await,
        }
    }

    /// Whether all of that room is set aside at present.
    pub async fn has_reserve(&self) -> Result<bool, StoreError> {
        self.padding().ask("STREAM.INFO", json!({})).await.map(|info| is_whole(&info))
    }

    /// Whether the last writer found JetStream full. Unlike [`Self::is_full`], it writes nothing to find out if that still holds.
    pub async fn is_marked_full(&self) -> Result<bool, StoreError> {
        self.padding().ask("STREAM.INFO", json!({})).await.map(|info| mark_of(&info).is_some())
    }

    /// Whether guests' data is being refused, because JetStream has been found full.
    pub async fn is_full(&self) -> bool {
        if !self.reserve.seen.borrow().is_within(FRESH) {
            self.refresh_mark();
            // If JetStream does not answer, the write itself will find that out.
            let mut seen = self.reserve.seen.subscribe();
            let _ = tokio::time::timeout(FRESH, async {
                seen.wait_for(|seen| seen.is_within(2 * FRESH)).await.is_ok()
            })
            .await;
        }
        self.reserve.seen.borrow().is_full
    }

    /// The same without any wait, and so as it was some seconds ago, for a writer of small records.
    pub fn was_full(&self) -> bool {
        let seen = *self.reserve.seen.borrow();
        if !seen.is_within(RETRY) {
            self.refresh_mark();
        }
        seen.is_full
    }

    /// Fails if the stream `name`, which holds guests' data, may not grow at present.
    pub async fn admit(&self, name: &str) -> Result<(), StoreError> {
        if self.is_full().await { Err(StoreError::no_room(name)) } else { Ok(()) }
    }

    /// Has a task find out whether the mark is there, and take it away if it can, unless one is at that already.
    fn refresh_mark(&self) {
        let Ok(mut tried) = self.reserve.tried.clone().try_lock_owned() else { return };
        let jetstream = self.clone();
        tokio::spawn(async move {
            let is_full =
                match jetstream.padding().ask("STREAM.INFO", json!({})).await.map(|info| mark_of(&info)) {
                    Ok(Some(used)) => {
                        jetstream.reserve.seen.send_modify(|seen| seen.is_full = true);
                        !jetstream.restore(used, &mut tried).await.unwrap_or(false)
                    }
                    Ok(None) => false,
                    Err(_) => jetstream.reserve.seen.borrow().is_full,
                };
            *tried = tried.filter(|_| is_full);
            jetstream.reserve.seen.send_replace(Observation { at: Some(Instant::now()), is_full });
        });
    }

    /// Takes the mark away if the padding fits again, and says whether it did. The mark says that `used` bytes did not.
    async fn restore(&self, used: u64, tried: &mut Option<Instant>) -> Result<bool, StoreError> {
        let now_used = self.used_apart_from(&self.padding().info().await?).await?;
        if now_used + 2 * PIECE as u64 > used && tried.get_or_insert_with(Instant::now).elapsed() < RETRY {
            return Ok(false);
        }
        *tried = Some(Instant::now());
        let fits = self.pad().await.is_ok();
        self.mark((!fits).then_some(now_used)).await.map(|()| fits)
    }

    /// Writes all of the padding and a piece to spare, or none of it.
    async fn pad(&self) -> Result<(), StoreError> {
        let padding = self.padding();
        let piece = Bytes::from(vec![0; PIECE.min(self.max_entry()).max(1)]);
        let count = SIZE.div_ceil(piece.len());
        for number in 0..=count {
            if let Err(error) =
                padding.store(format!("{PREFIX}.{number}"), HeaderMap::new(), piece.clone()).await
            {
                padding.purge("").await?;
                return Err(error);
            }
        }
        padding.purge(&format!("{PREFIX}.{count}")).await
    }

    async fn used_apart_from(&self, padding: &Value) -> Result<u64, StoreError> {
        let used = self.ask_account("INFO", &Value::Null).await?["storage"].as_u64().unwrap_or_default();
        let copies = padding["config"]["num_replicas"].as_u64().unwrap_or(1);
        Ok(used.saturating_sub(copies * padding["state"]["bytes"].as_u64().unwrap_or_default()))
    }

    async fn mark(&self, used: Option<u64>) -> Result<(), StoreError> {
        let padding = self.padding();
        let mut config = padding.info().await?["config"].take();
        config["metadata"] = json!({ MARK: used.map(|used| used.to_string()).unwrap_or_default() });
        padding.succeeded(padding.ask("STREAM.UPDATE", config).await?).map(drop)
    }

    /// Frees the reserve if `error` says that JetStream is full. That goes on if the future is dropped.
    pub(crate) fn release_after(&self, error: &StoreError) -> Option<impl Future<Output = ()> + use<>> {
        let jetstream = error.is_account_full().then(|| self.clone())?;
        let task = tokio::spawn(async move {
            if let Err(error) = jetstream.release().await {
                tracing::warn!(
                    "the room that is kept for the lattice's own records cannot be freed: {error}"
                );
            }
        });
        Some(async { drop(task.await) })
    }

    async fn release(&self) -> Result<(), StoreError> {
        let Ok(_releasing) = self.reserve.releasing.try_lock() else {
            drop(self.reserve.releasing.lock().await);
            return Ok(());
        };
        let padding = self.padding();
        let info = padding.ask("STREAM.INFO", json!({})).await?;
        if info["error"]["err_code"] == NO_STREAM || info["state"]["messages"] == 0 {
            return Ok(());
        }
        tracing::warn!(
            "JetStream is full, so guests' writes are refused; delete data, or raise its max_file_store"
        );
        self.mark(Some(self.used_apart_from(&info).await?)).await?;
        self.reserve.seen.send_replace(Observation { at: Some(Instant::now()), is_full: true });
        tokio::time::sleep(3 * FRESH).await;
        padding.purge("").await
    }
}
