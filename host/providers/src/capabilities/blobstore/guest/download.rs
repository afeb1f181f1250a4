//! An object on its way to the guest, a chunk at a time.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use espalier_contracts::blobstore::{
    CHUNK_SIZE, GET_OBJECT, GET_OBJECT_INFO, GetObjectRequest, Object, ObjectName,
};
use tokio_util::io::StreamReader;
use wasmtime::Result;
use wasmtime::component::Resource;
use wasmtime_wasi::p2::DynInputStream;
use wasmtime_wasi::p2::pipe::AsyncReadStream;

use super::{Reply, State, Store, types};

const REPLACED: &str = "the object was replaced while it was being read; read it again";

pub struct Download {
    store: Store,
    name: ObjectName,
    /// The object as it was when the download began.
    object: Object,
    left: Range<u64>,
}

impl Download {
    /// The bytes from `first` to `last`, which is included, as far as the object has them.
    pub(super) async fn open(store: Store, name: ObjectName, first: u64, last: u64) -> Result<Self, String> {
        let object = store.ask(GET_OBJECT_INFO, name.clone()).await?;
        let range =
            GetObjectRequest { range_start: Some(first), range_end: Some(last), ..Default::default() };
        Ok(Self { left: range.within(object.content_length), store, name, object })
    }

    pub(super) fn is_done(&self) -> bool {
        self.left.is_empty()
    }

    /// Each chunk is a request of its own, so the last is held back until the object is known to be the same.
    pub(super) async fn next(&mut self) -> Result<Vec<u8>, String> {
        if self.is_done() {
            return Ok(Vec::new());
        }
        let start = self.left.start;
        let end = self.left.end.min(self.left.start + CHUNK_SIZE as u64);
        let ObjectName { container_id, object_id } = self.name.clone();
        let request =
            GetObjectRequest { object_id, container_id, range_start: Some(start), range_end: Some(end - 1) };
        let response = self.store.ask(GET_OBJECT, request).await?;
        let bytes =
            response.initial_chunk.ok_or_else(|| response.error.unwrap_or(REPLACED.to_owned()))?.bytes;
        if bytes.len() as u64 != end - start
            || end == self.left.end
                && self.store.ask(GET_OBJECT_INFO, self.name.clone()).await? != self.object
        {
            return Err(REPLACED.to_owned());
        }
        self.left.start = end;
        Ok(bytes)
    }
}

impl types::HostIncomingValue for State {
    async fn size(&mut self, value: Resource<Download>) -> Result<u64> {
        let left = &self.table.get(&value)?.left;
        Ok(left.end - left.start)
    }

    async fn incoming_value_consume_sync(&mut self, value: Resource<Download>) -> Reply<Vec<u8>> {
        let mut download = self.table.delete(value)?;
        let mut whole = Vec::new();
        let limit = self.context().limits().body.clone();
        if download.left.end - download.left.start > limit.get() as u64 {
            return Ok(Err(format!("an object of over {limit} must be read as a stream")));
        }
        while !download.is_done() {
            match download.next().await {
                Ok(bytes) => whole.extend(bytes),
                Err(error) => return Ok(Err(error)),
            }
        }
        Ok(Ok(whole))
    }

    async fn incoming_value_consume_async(
        &mut self,
        value: Resource<Download>,
    ) -> Reply<Resource<DynInputStream>> {
        let download = self.table.delete(value)?;
        let buffers = self.buffers();
        let Some(held) = buffers.hold(CHUNK_SIZE.min((download.left.end - download.left.start) as usize))
        else {
            return Ok(Err("too many objects are being read at once".to_owned()));
        };
        let chunks = futures::stream::try_unfold((download, held), |(mut download, held)| async move {
            let bytes = Bytes::from(download.next().await.map_err(io::Error::other)?);
            io::Result::Ok((!bytes.is_empty()).then_some((bytes, (download, held))))
        });
        let stream: DynInputStream = Box::new(AsyncReadStream::new(StreamReader::new(Box::pin(chunks))));
        Ok(Ok(self.table.push(stream)?))
    }

    async fn drop(&mut self, value: Resource<Download>) -> Result<()> {
        Ok(self.table.delete(value).map(drop)?)
    }
}
