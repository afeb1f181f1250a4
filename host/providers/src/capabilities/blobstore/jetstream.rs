//! `builtin://blobstore`: objects in the lattice's JetStream. Under a bucket's name, the subjects are:
//!
//! - `c.<digest of its name>`: a container, with a random id that is new each time it is made.
//! - `o.<container id>.<digest of its name>`: an object, with the id of the upload that made it.
//! - `u.<upload id>`: an upload under way, or content that is waiting to be removed.
//! - `d.<container id>.<upload id>.<block>`: the bytes of one block, in as many pieces as they came in.

use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use espalier_contracts::blobstore::*;
use espalier_protocol::CallErrorKind::{BadRequest, Unreachable};
use espalier_protocol::{Link, hex_sha256};
use espalier_store::{Log, StoreError, Write};
use futures::future::try_join_all;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{ABANDONED, Blobstore, Reader, Result, Store, check_offset, no_container, no_upload, time};
use crate::environment::SharedLog;
use crate::stored::{from_stored, to_stored, unreachable};
use crate::{Binding, Environment, LinkError, LinkedActor, Provider, values};

/// Half a chunk of the usual size. It is part of the stored format.
const BLOCK: u64 = 448 << 10;

pub(super) struct JetStreamProvider(SharedLog);

impl JetStreamProvider {
    pub fn new(environment: Environment) -> Self {
        Self(SharedLog::new(environment, "BLOBS"))
    }
}

#[async_trait::async_trait]
impl Provider for JetStreamProvider {
    async fn bind(
        &self,
        link: &Link,
        actor: Arc<dyn LinkedActor>,
    ) -> std::result::Result<Arc<dyn Binding>, LinkError> {
        let (name, description) = values::bucket(link)?;
        Ok(Blobstore::bind(
            Bucket { log: self.0.get().await?, name, description },
            actor,
            &self.0.environment,
        ))
    }
}

#[derive(Serialize, Deserialize)]
struct StoredContainer {
    id: String,
    container: Container,
    /// Set first in a removal, so that no upload becomes an object whose bytes are being freed.
    is_removed: bool,
}

/// An object, or the part of one that has been uploaded.
#[derive(Clone, Serialize, Deserialize)]
struct Content {
    container: String,
    upload: String,
    object: Object,
    /// Whether a chunk is being written. If that fails, nobody knows how much of it was.
    is_busy: bool,
}

impl Content {
    /// The record that keeps other writers, and for an hour any sweep, away from it.
    fn busy(&self) -> Self {
        let object = Object { last_modified: Some(time(SystemTime::now())), ..self.object.clone() };
        Self { object, is_busy: true, ..self.clone() }
    }
}

struct Bucket {
    log: Arc<Log>,
    name: String,
    description: String,
}

fn digest(name: &str) -> String {
    hex_sha256(&[name.as_bytes()])
}

impl Bucket {
    fn container_subject(&self, name: &str) -> String {
        format!("{}.c.{}", self.name, digest(name))
    }

    fn object_subject(&self, container: &str, name: &str) -> String {
        format!("{}.o.{container}.{}", self.name, digest(name))
    }

    fn upload_subject(&self, upload: &str) -> String {
        format!("{}.u.{upload}", self.name)
    }

    fn data_subject(&self, content: &Content) -> String {
        format!("{}.d.{}.{}", self.name, content.container, content.upload)
    }

    /// The record under `subject`, and the sequence to write after.
    async fn read<T: DeserializeOwned>(&self, subject: &str) -> Result<(Option<T>, u64)> {
        match self.log.last(subject).await.map_err(unreachable)? {
            Some(entry) => Ok((Some(from_stored(&entry.payload)?), entry.sequence)),
            None => Ok((None, 0)),
        }
    }

    async fn swap(&self, subject: &str, record: Bytes, sequence: u64) -> Result<Option<u64>> {
        self.log.write(subject, record, Write::REPLACE.after(sequence)).await.map_err(unreachable)
    }

    /// Like [`Self::swap`], for a record that only guards a removal. Where there is no room for it, the removal goes ahead
    /// as if it had been written at `sequence`: no upload can store anything either.
    async fn mark_for_removal(&self, subject: &str, record: Bytes, sequence: u64) -> Result<Option<u64>> {
        let written = self.log.write(subject, record, Write::REPLACE.using_reserve().after(sequence)).await;
        written.or_else(|error| if error.is_full() { Ok(Some(sequence)) } else { Err(unreachable(error)) })
    }

    /// Passes on the `error` of a write for the upload `content`. One that has found no room cannot go on, so it gives back
    /// what it has taken.
    async fn failed_upload(&self, content: &Content, error: StoreError) -> espalier_protocol::CallError {
        if error.is_full() {
            let _ = self.free(content).await;
        }
        unreachable(error)
    }

    /// Like [`Self::swap`], for the upload `content`.
    async fn swap_for(
        &self,
        content: &Content,
        subject: &str,
        record: Bytes,
        sequence: u64,
    ) -> Result<Option<u64>> {
        match self.log.write(subject, record, Write::REPLACE.after(sequence)).await {
            Ok(written) => Ok(written),
            Err(error) => Err(self.failed_upload(content, error).await),
        }
    }

    /// The records under `filter` that `keep` leaves, which it may thin out as they come.
    async fn collect<T: DeserializeOwned>(&self, filter: &str, keep: impl Fn(&mut Vec<T>)) -> Result<Vec<T>> {
        let mut scan = self.log.scan(&format!("{}.{filter}", self.name), 0).await.map_err(unreachable)?;
        let mut records = Vec::new();
        while let Some(entry) = scan.next().await.map_err(unreachable)? {
            records.push(from_stored(&entry.payload)?);
            if records.len() > 4 * MAX_PAGE {
                keep(&mut records);
            }
        }
        keep(&mut records);
        Ok(records)
    }

    async fn purge(&self, filter: &str, through: Option<u64>) -> Result<()> {
        self.log.purge(filter, through).await.map_err(unreachable)
    }

    async fn container_id(&self, name: &str) -> Result<Option<String>> {
        Ok(self.live_container(name).await?.map(|stored| stored.id))
    }

    async fn live_container(&self, name: &str) -> Result<Option<StoredContainer>> {
        Ok(self
            .read::<StoredContainer>(&self.container_subject(name))
            .await?
            .0
            .filter(|stored| !stored.is_removed))
    }

    /// Frees all that the container `id` held, and then its record, which is at `sequence`.
    async fn empty(&self, name: &str, id: &str, sequence: u64) -> Result<()> {
        self.purge(&format!("{}.o.{id}.*", self.name), None).await?;
        self.purge(&format!("{}.d.{id}.>", self.name), None).await?;
        self.purge(&self.container_subject(name), Some(sequence)).await
    }

    /// Notes that `content` is about to be let go of, so that a sweep frees it if this host cannot.
    async fn mark_unused(&self, content: &Content) -> Result<()> {
        let subject = self.upload_subject(&content.upload);
        match self.log.write(&subject, to_stored(&content.busy()), Write::REPLACE.using_reserve()).await {
            Err(error) if !error.is_full() => Err(unreachable(error)),
            _ => Ok(()),
        }
    }

    /// Frees the bytes of `content`, which is known not to be an object's.
    async fn free(&self, content: &Content) -> Result<()> {
        self.purge(&format!("{}.*", self.data_subject(content)), None).await?;
        self.purge(&self.upload_subject(&content.upload), None).await
    }

    async fn commit(&self, content: &Content) -> Result<()> {
        let Object { container_id, object_id, .. } = &content.object;
        let subject = self.object_subject(&content.container, object_id);
        let replaced = loop {
            let (replaced, sequence) = self.read::<Content>(&subject).await?;
            // An earlier attempt was stored after all. To replace it would free this object's own blocks.
            if replaced.as_ref().is_some_and(|replaced| replaced.upload == content.upload) {
                break None;
            }
            if let Some(replaced) = &replaced {
                self.mark_unused(replaced).await?;
            }
            if self.swap_for(content, &subject, to_stored(content), sequence).await?.is_some() {
                break replaced;
            }
        };
        // A removal that has not begun by now will find the object. One that has may have missed it.
        if self.container_id(container_id).await?.as_ref() != Some(&content.container) {
            self.purge(&subject, None).await?;
            return self.free(content).await.and(Err(no_container(container_id)));
        }
        // The object is there. What fails from here on is left to a sweep.
        if let Some(replaced) = replaced {
            let _ = self.free(&replaced).await;
        }
        let _ = self.purge(&self.upload_subject(&content.upload), None).await;
        Ok(())
    }

    /// Marks the upload that `name` has as busy, for `chunk` or else for its removal, and gives it with the sequence to write after.
    async fn claim(&self, upload: Uuid, name: &ObjectName, chunk: Option<&Chunk>) -> Result<(Content, u64)> {
        let subject = self.upload_subject(&upload.to_string());
        let (content, sequence) = self.read::<Content>(&subject).await?;
        let is_for_name = |content: &Content| {
            ObjectName::new(&content.object.container_id, &content.object.object_id) == *name
        };
        let content = content.filter(is_for_name).ok_or_else(no_upload)?;
        chunk.iter().try_for_each(|chunk| check_offset(chunk, content.object.content_length))?;
        let busy = || {
            BadRequest
                .because("a chunk of this upload has failed or is still being stored; start the upload again")
        };
        if content.is_busy {
            return Err(busy());
        }
        let record = to_stored(&content.busy());
        let claimed = match chunk {
            Some(_) => self.swap_for(&content, &subject, record, sequence).await?,
            None => self.mark_for_removal(&subject, record, sequence).await?,
        };
        Ok((content, claimed.ok_or_else(busy)?))
    }
}

/// Each block that `range` touches, and the part of `range` that is in it.
fn blocks(range: Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> {
    let part = move |block: u64| (block, range.start.max(block * BLOCK)..range.end.min((block + 1) * BLOCK));
    (range.start / BLOCK..range.end.div_ceil(BLOCK)).map(part).filter(|(_, part)| !part.is_empty())
}

#[async_trait::async_trait]
impl Store for Bucket {
    fn status(&self) -> std::result::Result<String, String> {
        self.log.check_connection().map(|()| self.description.clone()).map_err(|error| error.to_string())
    }

    async fn create_container(&self, name: &str) -> Result<()> {
        let subject = self.container_subject(name);
        if let (Some(StoredContainer { id, is_removed: true, .. }), sequence) = self.read(&subject).await? {
            self.empty(name, &id, sequence).await?;
        }
        let container =
            Container { container_id: name.to_owned(), created_at: Some(time(SystemTime::now())) };
        self.swap(
            &subject,
            to_stored(&StoredContainer { id: Uuid::new_v4().to_string(), container, is_removed: false }),
            0,
        )
        .await
        .map(drop)
    }

    async fn container(&self, name: &str) -> Result<Option<Container>> {
        Ok(self.live_container(name).await?.map(|stored| stored.container))
    }

    async fn containers(&self) -> Result<Vec<Container>> {
        let live = |containers: &mut Vec<StoredContainer>| containers.retain(|stored| !stored.is_removed);
        Ok(self.collect("c.*", live).await?.into_iter().map(|stored| stored.container).collect())
    }

    /// One that fails half-way is finished by the next removal or creation of that name.
    async fn remove_container(&self, name: &str) -> Result<()> {
        let subject = self.container_subject(name);
        while let (Some(mut stored), sequence) = self.read::<StoredContainer>(&subject).await? {
            stored.is_removed = true;
            if let Some(marked) = self.mark_for_removal(&subject, to_stored(&stored), sequence).await? {
                // Unmarked, it could take an object as soon as there is room, so that is looked for again.
                if marked == sequence {
                    self.empty(name, &stored.id, marked).await?;
                }
                return self.empty(name, &stored.id, marked).await;
            }
        }
        Ok(())
    }

    async fn objects(&self, request: &ListObjectsRequest) -> Result<Vec<Object>> {
        let id = self
            .container_id(&request.container_id)
            .await?
            .ok_or_else(|| no_container(&request.container_id))?;
        let first_page = |contents: &mut Vec<Content>| {
            contents.retain(|content| request.covers(&content.object.object_id));
            // An object that is replaced during the scan comes twice.
            contents.sort_by(|a, b| a.object.object_id.cmp(&b.object.object_id));
            contents.dedup_by(|a, b| a.object.object_id == b.object.object_id);
            contents.truncate(MAX_PAGE + 1);
        };
        Ok(self
            .collect(&format!("o.{id}.*"), first_page)
            .await?
            .into_iter()
            .map(|content| content.object)
            .collect())
    }

    async fn remove_object(&self, name: &ObjectName) -> Result<()> {
        let Some(id) = self.container_id(&name.container_id).await? else { return Ok(()) };
        let subject = self.object_subject(&id, &name.object_id);
        let (Some(content), sequence) = self.read::<Content>(&subject).await? else { return Ok(()) };
        self.mark_unused(&content).await?;
        self.purge(&subject, Some(sequence)).await?;
        self.free(&content).await
    }

    async fn open(&self, name: &ObjectName) -> Result<Option<(Object, Box<dyn Reader>)>> {
        let Some(id) = self.container_id(&name.container_id).await? else { return Ok(None) };
        let (Some(content), _) = self.read::<Content>(&self.object_subject(&id, &name.object_id)).await?
        else {
            return Ok(None);
        };
        let reader = Blocks { log: self.log.clone(), subject: self.data_subject(&content) };
        Ok(Some((content.object, Box::new(reader))))
    }

    async fn begin(&self, upload: Uuid, mut object: Object) -> Result<()> {
        let container = self
            .container_id(&object.container_id)
            .await?
            .ok_or_else(|| no_container(&object.container_id))?;
        object.last_modified = Some(time(SystemTime::now()));
        let content = Content { container, upload: upload.to_string(), object, is_busy: false };
        self.swap(&self.upload_subject(&content.upload), to_stored(&content), 0).await.map(drop)
    }

    async fn append(&self, upload: Uuid, chunk: Chunk) -> Result<()> {
        let (mut content, sequence) = self.claim(upload, &chunk.name(), Some(&chunk)).await?;
        let start = chunk.offset;
        let bytes = Bytes::from(chunk.bytes);
        let subject = self.data_subject(&content);
        content.object.content_length += bytes.len() as u64;
        for (block, part) in blocks(start..content.object.content_length) {
            let piece = bytes.slice((part.start - start) as usize..(part.end - start) as usize);
            if let Err(error) = self.log.write(&format!("{subject}.{block}"), piece, Write::APPEND).await {
                return Err(self.failed_upload(&content, error).await);
            }
        }
        content.object.last_modified = Some(time(SystemTime::now()));
        if chunk.is_last {
            return self.commit(&content).await;
        }
        self.swap_for(&content, &self.upload_subject(&content.upload), to_stored(&content), sequence)
            .await?
            .map(drop)
            .ok_or_else(no_upload)
    }

    /// An upload that is busy may be about to become the object, so it is left to a sweep.
    async fn cancel(&self, upload: Uuid, name: &ObjectName) -> Result<()> {
        match self.claim(upload, name, None).await {
            Ok((content, _)) => self.free(&content).await,
            Err(error) if error.kind == BadRequest => Ok(()),
            Err(error) => Err(error),
        }
    }

    async fn sweep(&self) -> Result<()> {
        let cutoff = time(SystemTime::now() - ABANDONED).sec;
        let is_abandoned = |content: &Content| content.object.last_modified.is_none_or(|at| at.sec < cutoff);
        for content in
            self.collect("u.*", |contents: &mut Vec<Content>| contents.retain(is_abandoned)).await?
        {
            // Claiming it keeps a late chunk from making an object of bytes that are being freed.
            let subject = self.upload_subject(&content.upload);
            if let (Some(content), sequence) = self.read::<Content>(&subject).await?
                && is_abandoned(&content)
                && self.mark_for_removal(&subject, to_stored(&content.busy()), sequence).await?.is_some()
            {
                match self
                    .read::<Content>(&self.object_subject(&content.container, &content.object.object_id))
                    .await?
                    .0
                {
                    Some(object) if object.upload == content.upload => self.purge(&subject, None).await?,
                    _ => self.free(&content).await?,
                }
            }
        }
        Ok(())
    }
}

struct Blocks {
    log: Arc<Log>,
    subject: String,
}

impl Blocks {
    async fn part(&self, block: u64, part: Range<u64>) -> Result<Vec<u8>> {
        let subject = format!("{}.{block}", self.subject);
        let wanted = (part.end - block * BLOCK) as usize;
        let mut bytes = Vec::with_capacity(wanted);
        let mut sequence = 0;
        while bytes.len() < wanted {
            let piece = self.log.following(&subject, sequence).await.map_err(unreachable)?;
            let piece = piece.ok_or_else(|| {
                Unreachable.because("the object was replaced or removed while it was being read")
            })?;
            bytes.extend_from_slice(&piece.payload);
            sequence = piece.sequence;
        }
        bytes.truncate(wanted);
        Ok(bytes.split_off((part.start - block * BLOCK) as usize))
    }
}

#[async_trait::async_trait]
impl Reader for Blocks {
    async fn read(&self, range: Range<u64>) -> Result<Vec<u8>> {
        Ok(try_join_all(blocks(range).map(|(block, part)| self.part(block, part))).await?.concat())
    }
}
