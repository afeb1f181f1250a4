//! Objects of any size. The actor needs the claim `wasmcloud:blobstore`.
//!
//! ```
//! use espalier_actor::blobstore::Blobstore;
//!
//! # let _host = espalier_actor::testing::Host::new();
//! let store = Blobstore::new();
//! store.create_container("photos")?;
//! let mut upload = store.upload("photos", "pear.txt", Some("text/plain"))?;
//! upload.write(b"Doyenne ")?;
//! upload.write(b"du Comice")?;
//! assert!(!store.object_exists("photos", "pear.txt")?);
//! upload.finish()?;
//! assert_eq!(store.get_range("photos", "pear.txt", 11..99)?, b"Comice");
//! # Ok::<(), espalier_actor::Error>(())
//! ```

use std::ops::Range;

pub use espalier_contracts::blobstore::*;
use serde::{Deserialize, Serialize};

use crate::call::client;
use crate::{Error, Result};

client! {
    /// A store of objects in containers.
    Blobstore for CONTRACT
}

impl Blobstore<'_> {
    /// Makes `container`, unless it exists.
    pub fn create_container(self, container: &str) -> Result<()> {
        self.call(CREATE_CONTAINER, &container.into())
    }

    /// Whether `container` exists.
    pub fn container_exists(self, container: &str) -> Result<bool> {
        self.call(CONTAINER_EXISTS, &container.into())
    }

    /// Every container.
    pub fn containers(self) -> Result<Vec<Container>> {
        self.call(LIST_CONTAINERS, &())
    }

    /// Removes `container` with all that it holds.
    pub fn remove_container(self, container: &str) -> Result<()> {
        removed(self.call(REMOVE_CONTAINERS, &vec![container.into()])?)
    }

    /// Whether `object` exists.
    pub fn object_exists(self, container: &str, object: &str) -> Result<bool> {
        self.call(OBJECT_EXISTS, &ObjectName::new(container, object))
    }

    /// What is known of `object`, which must exist.
    pub fn object_info(self, container: &str, object: &str) -> Result<Object> {
        self.call(GET_OBJECT_INFO, &ObjectName::new(container, object))
    }

    /// One page of `container`: the first, or the one for the `continuation` of the page before.
    pub fn objects(self, container: &str, continuation: Option<String>) -> Result<ObjectPage> {
        self.call(
            LIST_OBJECTS,
            &ListObjectsRequest { container_id: container.into(), continuation, ..Default::default() },
        )
    }

    /// Removes `object`, if it exists.
    pub fn remove_object(self, container: &str, object: &str) -> Result<()> {
        removed(self.call(
            REMOVE_OBJECTS,
            &RemoveObjectsRequest { container_id: container.into(), objects: vec![object.into()] },
        )?)
    }

    /// Stores `content` as `object`, in place of any that has its name.
    pub fn put(self, container: &str, object: &str, content: &[u8]) -> Result<()> {
        if content.len() <= CHUNK_SIZE {
            let chunk = chunk(&ObjectName::new(container, object), 0, content, true);
            return self.call(PUT_OBJECT, &PutObjectRequest { chunk, ..Default::default() }).map(drop);
        }
        let mut upload = self.upload(container, object, None)?;
        upload.write(content)?;
        upload.finish()
    }

    /// Starts an object that is too large to hold, or that arrives over several calls.
    pub fn upload(self, container: &str, object: &str, content_type: Option<&str>) -> Result<Upload> {
        let name = ObjectName::new(container, object);
        let content_type = content_type.map(str::to_owned);
        let request =
            PutObjectRequest { chunk: chunk(&name, 0, &[], false), content_type, content_encoding: None };
        let stream_id = self.call(PUT_OBJECT, &request)?.stream_id;
        Ok(Upload { link_name: self.0.to_owned(), name, stream_id, offset: 0 })
    }

    /// The whole of `object`.
    pub fn get(self, container: &str, object: &str) -> Result<Vec<u8>> {
        self.get_range(container, object, 0..u64::MAX)
    }

    /// As much of `range` as `object` has. It fails if the object is replaced meanwhile.
    pub fn get_range(self, container: &str, object: &str, range: Range<u64>) -> Result<Vec<u8>> {
        let before = self.object_info(container, object)?;
        let mut content = Vec::new();
        let end = range.end.min(before.content_length);
        for start in (range.start..end).step_by(CHUNK_SIZE) {
            let last = end.min(start + CHUNK_SIZE as u64) - 1;
            content.append(&mut self.first_chunk(container, object, Some(start), Some(last))?.bytes);
        }
        if self.object_info(container, object)? != before {
            return Err(Error::new(format!("the object {object:?} was replaced while it was being read")));
        }
        Ok(content)
    }

    /// The first chunk of `object`. Unless it is the last, the rest come as calls of [`RECEIVE_CHUNK`],
    /// which this actor must serve. Each has a deadline of its own.
    pub fn download(self, container: &str, object: &str) -> Result<Chunk> {
        self.first_chunk(container, object, None, None)
    }

    fn first_chunk(
        self,
        container: &str,
        object: &str,
        range_start: Option<u64>,
        range_end: Option<u64>,
    ) -> Result<Chunk> {
        let request = GetObjectRequest {
            container_id: container.into(),
            object_id: object.into(),
            range_start,
            range_end,
        };
        let response = self.call(GET_OBJECT, &request)?;
        let failure =
            || Error::new(response.error.unwrap_or_else(|| format!("the object {object:?} cannot be read")));
        response.initial_chunk.filter(|_| response.success).ok_or_else(failure)
    }
}

/// An object on its way into a store. Nobody sees it until it is finished.
///
/// To go on in a later call, serialise it. One that is left alone for an hour may be discarded.
#[derive(Debug, Serialize, Deserialize)]
#[must_use = "the object does not exist until the upload is finished"]
pub struct Upload {
    link_name: String,
    name: ObjectName,
    stream_id: Option<String>,
    offset: u64,
}

impl Upload {
    /// Appends `bytes`.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        bytes.chunks(CHUNK_SIZE).try_for_each(|bytes| self.send(bytes, false, false))
    }

    /// Makes the object appear, in place of any that has its name.
    pub fn finish(mut self) -> Result<()> {
        self.send(&[], true, false)
    }

    /// Discards what has been written.
    pub fn cancel(mut self) -> Result<()> {
        self.send(&[], false, true)
    }

    fn send(&mut self, bytes: &[u8], is_last: bool, cancel_and_remove: bool) -> Result<()> {
        let chunk = chunk(&self.name, self.offset, bytes, is_last);
        let request = PutChunkRequest { chunk, stream_id: self.stream_id.clone(), cancel_and_remove };
        Blobstore::named(&self.link_name).call(PUT_CHUNK, &request)?;
        self.offset += bytes.len() as u64;
        Ok(())
    }
}

fn chunk(name: &ObjectName, offset: u64, bytes: &[u8], is_last: bool) -> Chunk {
    let ObjectName { container_id, object_id } = name.clone();
    Chunk { object_id, container_id, bytes: bytes.to_vec(), offset, is_last }
}

fn removed(results: Vec<ItemResult>) -> Result<()> {
    match results.into_iter().find(|result| !result.success) {
        Some(ItemResult { key, error, .. }) => {
            Err(Error::new(error.unwrap_or_else(|| format!("{key:?} was not removed"))))
        }
        None => Ok(()),
    }
}
