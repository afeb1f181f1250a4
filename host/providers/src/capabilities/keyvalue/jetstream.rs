//! `builtin://keyvalue`: keys in the lattice's JetStream, as [`super::record`] lays them out.
//!
//! Every change reads the key's last record, decides, and writes only if that is still the last.
//! A lost race starts over, until the call's deadline.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use espalier_contracts::keyvalue::{KeyPage, KeysRequest, ListItem, ListRangeRequest, SetMember};
use espalier_protocol::CallErrorKind::{TooLarge, Unreachable};
use espalier_protocol::{Link, hex_sha256};
use espalier_store::{Entry, Log, Position, StoreError, Write};

use super::collection::{Collection, Copies, Obsolete};
use super::record::{Content, Kind, Record, Step, Summary};
use super::{KEY_PAGE, KeyValue, Result, Store, not_a_number, sum, wrong_kind};
use crate::environment::SharedLog;
use crate::stored::{from_stored, to_stored, unreachable};
use crate::{Binding, Environment, LinkError, LinkedActor, Provider, values};

/// Up to this many missing records are fetched one by one. More are worth setting up a scan.
const FEW: u64 = 8;
/// How many spent records one removal erases. Each removal makes two.
const ERASED_AT_ONCE: usize = 8;
/// How often a list or set may fail to add up before it counts as damaged.
const READS: usize = 20;
/// How much is read for one page of a listing, as a record has its value beside its key.
const PAGE_BYTES: usize = 16 << 20;

pub(super) struct JetStreamProvider {
    log: SharedLog,
    copies: Arc<Copies>,
}

impl JetStreamProvider {
    pub fn new(environment: Environment) -> Self {
        Self { log: SharedLog::new(environment, "KV"), copies: Arc::default() }
    }
}

#[async_trait::async_trait]
impl Provider for JetStreamProvider {
    async fn bind(
        &self,
        link: &Link,
        _: Arc<dyn LinkedActor>,
    ) -> std::result::Result<Arc<dyn Binding>, LinkError> {
        let (bucket, description) = values::bucket(link)?;
        Ok(Arc::new(KeyValue(Bucket {
            log: self.log.get().await?,
            copies: self.copies.clone(),
            bucket,
            description,
        })))
    }
}

struct Bucket {
    log: Arc<Log>,
    copies: Arc<Copies>,
    bucket: String,
    description: String,
}

/// One key of a bucket, for the length of one operation.
struct Key<'a> {
    bucket: &'a Bucket,
    name: &'a str,
    subject: String,
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_millis() as u64)
}

impl Bucket {
    fn key<'a>(&'a self, name: &'a str) -> Key<'a> {
        Key { bucket: self, name, subject: format!("{}.{}", self.bucket, hex_sha256(&[name.as_bytes()])) }
    }
}

impl Key<'_> {
    async fn lock(&self) -> tokio::sync::OwnedMutexGuard<Collection> {
        self.bucket.copies.slot(&self.subject).lock_owned().await
    }

    /// The last record's content, and its place. Text that has expired reads as nothing.
    async fn last(&self) -> Result<(Content, Position)> {
        let Some(entry) = self.bucket.log.last(&self.subject).await.map_err(unreachable)? else {
            return Ok((Content::Nothing, Position::default()));
        };
        match from_stored::<Record>(&entry.payload)?.content {
            Content::Text { expires: Some(expires), .. } if expires <= now() => {
                self.tidy(entry.sequence).await;
                Ok((Content::Nothing, Position::default()))
            }
            content => Ok((content, entry.position())),
        }
    }

    /// Gives the record's place, or `None` if the key has changed since `after`.
    async fn write(&self, content: Content, after: Option<Position>) -> Result<Option<u64>> {
        self.try_write(content, after).await?.map_err(unreachable)
    }

    /// The same, with what JetStream has said of a failure.
    async fn try_write(
        &self,
        content: Content,
        after: Option<Position>,
    ) -> Result<std::result::Result<Option<u64>, StoreError>> {
        let log = &self.bucket.log;
        let mut write = Write::REPLACE;
        write.after = after;
        write.uses_reserve =
            matches!(content, Content::Nothing | Content::Collection { step: Step::Remove { .. }, .. });
        match content {
            Content::Text { expires, .. } => {
                write.lifetime = expires.map(|at| Duration::from_millis(at.saturating_sub(now())))
            }
            Content::Collection { after, .. } => write.replaces = after.steps == 1,
            Content::Nothing | Content::Bytes(_) => {}
        }
        let is_removal = content == Content::Nothing;
        let record = to_stored(&Record { key: self.name.to_owned(), content });
        if record.len() > log.max_payload() {
            let size = record.len();
            let limit = log.max_payload();
            return Err(TooLarge.because(format!(
                "a key and value take {size} bytes, and the limit is {limit}; use the blobstore"
            )));
        }
        let written = match log.write(&self.subject, record, write).await {
            Ok(written) => written,
            Err(error) => return Ok(Err(error)),
        };
        match written {
            Some(sequence) if is_removal => self.tidy(sequence).await,
            Some(_) => {}
            // Without a pause, a host that is nearer to the server would win every time.
            None => tokio::time::sleep(Duration::from_micros(rand::random_range(0..2000))).await,
        }
        Ok(Ok(written))
    }

    /// Removes the key, which has `content` at `sequence`, where there is no room for a record that says so.
    async fn discard(&self, content: Content, mut sequence: u64) -> Result<()> {
        let life_of =
            |content| if let Content::Collection { after, .. } = content { Some(after.life) } else { None };
        let life = life_of(content);
        loop {
            self.bucket.log.purge(&self.subject, Some(sequence)).await.map_err(unreachable)?;
            // A change that another host has just made to the same list or set goes with it.
            let (content, position) = self.last().await?;
            if life.is_none() || life_of(content) != life {
                return Ok(());
            }
            sequence = position.sequence;
        }
    }

    /// Frees the room of a key that holds nothing as of `sequence`. It holds nothing if this fails, too.
    async fn tidy(&self, sequence: u64) {
        let _ = self.bucket.log.purge(&self.subject, Some(sequence)).await;
    }

    /// Makes `copy` what the key holds now, and gives the summary and place to build on.
    async fn read(&self, kind: Kind, copy: &mut Collection) -> Result<(Summary, Position)> {
        for _ in 0..READS {
            let (sequence, after, step) = match self.last().await? {
                (Content::Collection { after, step }, position) if after.kind == kind => {
                    (position.sequence, after, step)
                }
                (Content::Nothing, position) => {
                    *copy = Collection::default();
                    return Ok((Summary::empty(kind), position));
                }
                _ => return Err(wrong_kind()),
            };
            let is_behind = |known: &Summary| {
                known.life == after.life && known.steps < after.steps && copy.sequence < sequence
            };
            let known =
                copy.summary.filter(|known| is_behind(known) || (*known, copy.sequence) == (after, sequence));
            if known.is_none() {
                *copy = Collection::default();
            }
            match after.steps - known.map_or(0, |known| known.steps) {
                0 => {}
                1 => self.apply(copy, sequence, after, step),
                missing => self.catch_up(copy, sequence, missing).await?,
            }
            match copy.summary {
                Some(summary) if copy.is_whole() && summary.kind == kind && copy.sequence >= sequence => {
                    return Ok((summary, copy.sequence.into()));
                }
                _ => *copy = Collection::default(),
            }
        }
        Err(Unreachable.because(
            "a list or set is missing some of its records in JetStream; if that lasts, delete its key to start again",
        ))
    }

    async fn catch_up(&self, copy: &mut Collection, last: u64, missing: u64) -> Result<()> {
        let log = &self.bucket.log;
        let mut scan = if missing > FEW {
            Some(log.scan(&self.subject, copy.sequence).await.map_err(unreachable)?)
        } else {
            None
        };
        loop {
            let entry = match &mut scan {
                Some(scan) => scan.next().await,
                None if copy.sequence < last => log.following(&self.subject, copy.sequence).await,
                None => Ok(None),
            };
            let Some(Entry { sequence, payload, .. }) = entry.map_err(unreachable)? else { return Ok(()) };
            match from_stored::<Record>(&payload)?.content {
                Content::Collection { after, step } => self.apply(copy, sequence, after, step),
                _ => {
                    *copy = Collection::default();
                    copy.sequence = sequence;
                }
            }
        }
    }

    fn apply(&self, copy: &mut Collection, sequence: u64, after: Summary, step: Step) {
        self.bucket.copies.count(if let Step::Add { value, .. } = &step { value.len() + 96 } else { 32 });
        copy.apply(sequence, after, step);
    }

    async fn remove(&self, kind: Kind, value: &str) -> Result<bool> {
        let mut copy = self.lock().await;
        loop {
            let (before, position) = self.read(kind, &mut copy).await?;
            let Some(step) = copy.removal_of(value) else { return Ok(false) };
            let after = before.after(&step);
            let content = if after.length == 0 {
                Content::Nothing
            } else {
                Content::Collection { after, step: step.clone() }
            };
            let Some(sequence) = self.write(content, Some(position)).await? else { continue };
            if after.length > 0 {
                self.apply(&mut copy, sequence, after, step);
                // The item is gone whether or not its room can be freed now.
                let _ = self.erase_spent(&mut copy).await;
            }
            return Ok(true);
        }
    }

    async fn erase_spent(&self, copy: &mut Collection) -> Result<()> {
        let log = &self.bucket.log;
        for _ in 0..ERASED_AT_ONCE {
            let Some(Obsolete { sequence, mark }) = copy.spent(Instant::now()) else { break };
            // If the server has lost writes, that place may hold another record by now.
            let entry = log
                .following(&self.subject, sequence - 1)
                .await
                .map_err(unreachable)?
                .filter(|entry| entry.sequence == sequence);
            let record = entry.map(|entry| from_stored::<Record>(&entry.payload)).transpose()?;
            if let Some(Record { content: Content::Collection { step, .. }, .. }) = record
                && matches!(step, Step::Add { mark: found, .. } | Step::Remove { mark: found, .. } if found == mark)
            {
                log.erase(sequence).await.map_err(unreachable)?;
            }
            copy.erased();
        }
        Ok(())
    }
}

#[async_trait::async_trait]
impl Store for Bucket {
    fn status(&self) -> std::result::Result<String, String> {
        self.log.check_connection().map(|()| self.description.clone()).map_err(|error| error.to_string())
    }

    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        match self.key(key).last().await?.0 {
            Content::Text { value, .. } => Ok(Some(value.into())),
            Content::Bytes(value) => Ok(Some(value.into_vec())),
            Content::Nothing => Ok(None),
            Content::Collection { .. } => Err(wrong_kind()),
        }
    }

    async fn set(&self, key: &str, value: Vec<u8>, expires: u32) -> Result<()> {
        let expires = (expires > 0).then(|| now() + u64::from(expires) * 1000);
        let content = String::from_utf8(value).map_or_else(
            |other| Content::Bytes(other.into_bytes().into()),
            |value| Content::Text { value, expires },
        );
        self.key(key).write(content, None).await.map(drop)
    }

    async fn add(&self, key: &str, amount: i64, range: RangeInclusive<i64>) -> Result<i64> {
        let key = self.key(key);
        let _turn = key.lock().await;
        loop {
            let (stored, expires, position) = match key.last().await? {
                (Content::Text { value, expires }, position) => (Some(value), expires, position),
                (Content::Nothing, position) => (None, None, position),
                (Content::Bytes(_), _) => return Err(not_a_number()),
                (Content::Collection { .. }, _) => return Err(wrong_kind()),
            };
            let sum = sum(stored.as_deref().map(str::as_bytes), amount, &range)?;
            if key.write(Content::Text { value: sum.to_string(), expires }, Some(position)).await?.is_some() {
                return Ok(sum);
            }
        }
    }

    /// The cursor is a place in the stream.
    async fn keys(&self, KeysRequest { prefix, cursor }: KeysRequest) -> Result<KeyPage> {
        let filter = format!("{}.*", self.bucket);
        let scan = self.log.scan(&filter, cursor.min(i64::MAX as u64)).await;
        let mut scan = scan.map_err(unreachable)?;
        let mut page = KeyPage::default();
        let mut size = 0;
        while let Some(Entry { sequence, payload, .. }) = scan.next().await.map_err(unreachable)? {
            let Record { key, content } = from_stored(&payload)?;
            let has_value = match content {
                Content::Text { expires, .. } => expires.is_none_or(|expires| expires > now()),
                other => matches!(other, Content::Bytes(_)),
            };
            page.keys.extend((has_value && key.starts_with(&prefix)).then_some(key));
            size += payload.len().max(PAGE_BYTES / KEY_PAGE);
            if size >= PAGE_BYTES {
                return Ok(KeyPage { cursor: Some(sequence), ..page });
            }
        }
        Ok(page)
    }

    async fn contains(&self, key: &str) -> Result<bool> {
        Ok(self.key(key).last().await?.0 != Content::Nothing)
    }

    async fn delete(&self, key: &str) -> Result<bool> {
        let key = self.key(key);
        *key.lock().await = Collection::default();
        loop {
            let (content, position) = key.last().await?;
            if content == Content::Nothing {
                return Ok(false);
            }
            match key.try_write(Content::Nothing, Some(position)).await? {
                Ok(Some(_)) => return Ok(true),
                Ok(None) => {}
                Err(error) if error.is_full() => {
                    return key.discard(content, position.sequence).await.map(|()| true);
                }
                Err(error) => return Err(unreachable(error)),
            }
        }
    }

    async fn list_add(&self, ListItem { list_name, value }: ListItem) -> Result<u32> {
        let key = self.key(&list_name);
        let step = Step::add(value);
        let _turn = key.lock().await;
        loop {
            let (after, position) = match key.last().await? {
                (Content::Collection { after: before, .. }, position) if before.kind == Kind::List => {
                    (before.after(&step), position)
                }
                (Content::Nothing, position) => (Summary::empty(Kind::List).after(&step), position),
                _ => return Err(wrong_kind()),
            };
            if key.write(Content::Collection { after, step: step.clone() }, Some(position)).await?.is_some() {
                return Ok(after.length);
            }
        }
    }

    async fn list_remove(&self, ListItem { list_name, value }: ListItem) -> Result<bool> {
        self.key(&list_name).remove(Kind::List, &value).await
    }

    async fn list_range(&self, request: ListRangeRequest) -> Result<Vec<String>> {
        let key = self.key(&request.list_name);
        let mut copy = key.lock().await;
        key.read(Kind::List, &mut copy).await?;
        Ok(copy.items.range(request.within(copy.items.len())).map(|item| item.value.to_string()).collect())
    }

    async fn set_add(&self, SetMember { set_name, value }: SetMember) -> Result<bool> {
        let key = self.key(&set_name);
        let mut copy = key.lock().await;
        loop {
            let (before, position) = key.read(Kind::Set, &mut copy).await?;
            if copy.removal_of(&value).is_some() {
                return Ok(false);
            }
            let step = Step::add(value.clone());
            if key
                .write(Content::Collection { after: before.after(&step), step }, Some(position))
                .await?
                .is_some()
            {
                return Ok(true);
            }
        }
    }

    async fn set_remove(&self, SetMember { set_name, value }: SetMember) -> Result<bool> {
        self.key(&set_name).remove(Kind::Set, &value).await
    }

    async fn sets(&self, keys: &[String]) -> Result<Vec<BTreeSet<String>>> {
        let mut sets = Vec::new();
        for key in keys.iter().map(|key| self.key(key)) {
            let mut copy = key.lock().await;
            key.read(Kind::Set, &mut copy).await?;
            sets.push(copy.items.iter().map(|item| item.value.to_string()).collect());
        }
        Ok(sets)
    }
}
