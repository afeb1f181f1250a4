//! An object on its way from the guest. It appears only when the guest finishes it.
//!
//! Guests write before or after they say where to. Before, the bytes wait in memory; after, they flow.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use espalier_contracts::blobstore::{
    CHUNK_SIZE, Chunk, ObjectName, PUT_CHUNK, PUT_OBJECT, PutChunkRequest, PutObjectRequest,
};
use espalier_runtime::extension::Reservation;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use wasmtime::Result;
use wasmtime::component::Resource;
use wasmtime_wasi::p2::{DynOutputStream, OutputStream, Pollable, StreamError, StreamResult};

use super::{Reply, State, Store, types};

/// The provider's side of one upload.
pub(super) struct Chunks {
    store: Store,
    name: ObjectName,
    offset: u64,
    stream_id: Option<String>,
}

impl Chunks {
    pub fn new(store: Store, name: ObjectName) -> Self {
        Self { store, name, offset: 0, stream_id: None }
    }

    pub async fn put(&mut self, bytes: Vec<u8>, is_last: bool) -> Result<(), String> {
        let ObjectName { container_id, object_id } = self.name.clone();
        let offset = self.offset;
        self.offset += bytes.len() as u64;
        let chunk = Chunk { object_id, container_id, bytes, offset, is_last };
        if offset > 0 {
            let request =
                PutChunkRequest { chunk, stream_id: self.stream_id.clone(), cancel_and_remove: false };
            return self.store.ask(PUT_CHUNK, request).await;
        }
        self.stream_id =
            self.store.ask(PUT_OBJECT, PutObjectRequest { chunk, ..Default::default() }).await?.stream_id;
        Ok(())
    }
}

/// What the guest has written and the provider has not got.
struct Pending {
    bytes: BytesMut,
    held: Reservation,
    is_flowing: bool,
    is_finished: bool,
    error: Option<String>,
}

impl Pending {
    fn has_room(&self) -> bool {
        !self.is_flowing || self.bytes.len() < CHUNK_SIZE || self.error.is_some()
    }
}

type Shared = Arc<watch::Sender<Pending>>;

pub struct Upload {
    pending: Shared,
    has_stream: bool,
    sender: Option<AbortOnDropHandle<Result<(), String>>>,
}

impl Upload {
    pub(super) fn send_to(&mut self, target: Chunks) -> Result<(), String> {
        if self.sender.is_some() {
            return Err("the value is being written to an object already".to_owned());
        }
        self.pending.send_modify(|pending| pending.is_flowing = true);
        let pending = self.pending.clone();
        self.sender = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            let outcome = send(&pending, target).await;
            pending.send_modify(|pending| pending.error = outcome.clone().err());
            outcome
        })));
        Ok(())
    }
}

async fn send(pending: &Shared, mut target: Chunks) -> Result<(), String> {
    let mut changes = pending.subscribe();
    let mut is_last = false;
    while !is_last {
        drop(changes.wait_for(|pending| pending.is_finished || pending.bytes.len() >= CHUNK_SIZE).await);
        let mut chunk = Ok(Vec::new());
        pending.send_modify(|pending| {
            let bytes = pending.bytes.split_to(pending.bytes.len().min(CHUNK_SIZE));
            pending.held.shrink(bytes.len());
            is_last = pending.is_finished && pending.bytes.is_empty();
            chunk = pending.error.clone().map_or_else(|| Ok(bytes.to_vec()), Err);
        });
        target.put(chunk?, is_last).await?;
    }
    Ok(())
}

struct Stream(Shared);

impl Stream {
    fn check(&self) -> StreamResult<()> {
        let error = self.0.borrow().error.clone();
        error.map_or(Ok(()), |error| Err(StreamError::LastOperationFailed(wasmtime::Error::msg(error))))
    }
}

impl OutputStream for Stream {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        self.0.send_modify(|pending| match pending.held.grow(bytes.len()) {
            true => pending.bytes.extend_from_slice(&bytes),
            false => {
                pending.error =
                    Some("the value is too large to wait in memory; call write-data first".to_owned())
            }
        });
        self.check()
    }

    fn flush(&mut self) -> StreamResult<()> {
        self.check()
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        self.check().map(|()| if self.0.borrow().has_room() { CHUNK_SIZE } else { 0 })
    }
}

#[async_trait::async_trait]
impl Pollable for Stream {
    async fn ready(&mut self) {
        drop(self.0.subscribe().wait_for(Pending::has_room).await);
    }
}

impl types::HostOutgoingValue for State {
    async fn new_outgoing_value(&mut self) -> Result<Resource<Upload>> {
        let held = Reservation::nothing(self.buffers());
        let pending =
            Pending { bytes: BytesMut::new(), held, is_flowing: false, is_finished: false, error: None };
        Ok(self.table.push(Upload {
            pending: watch::Sender::new(pending).into(),
            has_stream: false,
            sender: None,
        })?)
    }

    async fn outgoing_value_write_body(
        &mut self,
        value: Resource<Upload>,
    ) -> Result<Result<Resource<DynOutputStream>, ()>> {
        let upload = self.table.get_mut(&value)?;
        if std::mem::replace(&mut upload.has_stream, true) {
            return Ok(Err(()));
        }
        let stream: DynOutputStream = Box::new(Stream(upload.pending.clone()));
        Ok(Ok(self.table.push(stream)?))
    }

    async fn finish(&mut self, value: Resource<Upload>) -> Reply<()> {
        let Upload { pending, sender, .. } = self.table.delete(value)?;
        pending.send_modify(|pending| pending.is_finished = true);
        match sender {
            Some(sender) => Ok(sender.await?),
            None => Ok(Err("the value belongs to no object; call write-data before finish".to_owned())),
        }
    }

    async fn drop(&mut self, value: Resource<Upload>) -> Result<()> {
        if self.table.delete(value)?.sender.is_some() {
            let warning = b"an object was not stored, because its outgoing-value was dropped without finish";
            self.context().say(espalier_protocol::logs::Channel::Warn, warning);
        }
        Ok(())
    }
}
