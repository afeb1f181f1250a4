//! `GetObject`: the first chunk in the reply, and the rest in calls to the actor, one after another.

use std::ops::Range;
use std::sync::Arc;

use espalier_contracts::Operation;
use espalier_contracts::blobstore::*;
use espalier_protocol::CallErrorKind::Overloaded;
use espalier_protocol::limits::Limit;
use espalier_protocol::text::{excerpt, printable};
use tokio_util::task::TaskTracker;

use super::format::Format;
use super::{Reader, Result, Store, no_object};
use crate::{CallOptions, LinkedActor};

/// [`RECEIVE_CHUNK`] from the side that writes the argument and reads the result.
const SEND_CHUNK: Operation<ChunkResponse, Chunk> = Operation::new(RECEIVE_CHUNK.name());

pub(super) struct Downloads {
    actor: Arc<dyn LinkedActor>,
    tasks: TaskTracker,
    limit: Limit,
}

struct Download {
    name: ObjectName,
    reader: Box<dyn Reader>,
    left: Range<u64>,
}

impl Download {
    async fn next(&mut self) -> Result<Chunk> {
        let offset = self.left.start;
        let end = self.left.end.min(self.left.start + CHUNK_SIZE as u64);
        let bytes = self.reader.read(offset..end).await?;
        let ObjectName { container_id, object_id } = self.name.clone();
        self.left.start = end;
        Ok(Chunk { object_id, container_id, bytes, offset, is_last: self.left.is_empty() })
    }

    async fn deliver(&mut self, actor: &dyn LinkedActor, format: Format) -> Result<()> {
        while !self.left.is_empty() {
            let chunk = format.result(SEND_CHUNK, &self.next().await?)?;
            let reply = actor.call(SEND_CHUNK.name(), chunk, CallOptions::default()).await?;
            if !reply.is_empty() && Format::of(&reply).argument(SEND_CHUNK, &reply)?.cancel_download {
                break;
            }
        }
        Ok(())
    }
}

impl Downloads {
    pub fn new(actor: Arc<dyn LinkedActor>, limit: Limit) -> Self {
        let tasks = TaskTracker::new();
        tasks.close();
        Self { actor, tasks, limit }
    }

    pub async fn start(
        &self,
        store: &dyn Store,
        request: GetObjectRequest,
        format: Format,
    ) -> Result<GetObjectResponse> {
        let name = ObjectName::new(&request.container_id, &request.object_id);
        let mut attempts = 0..3;
        let (object, mut download, first) = loop {
            let Some((object, reader)) = store.open(&name).await? else {
                return Ok(GetObjectResponse {
                    error: Some(no_object(&name).message),
                    ..GetObjectResponse::default()
                });
            };
            let mut download =
                Download { name: name.clone(), reader, left: request.within(object.content_length) };
            match download.next().await {
                // It may have been replaced since it was opened.
                Err(_) if attempts.next().is_some() => {}
                first => break (object, download, first?),
            }
        };
        let content_length = download.left.end - first.offset;
        let actor = self.actor.clone();
        if !first.is_last {
            if self.tasks.len() >= self.limit.get() {
                return Err(Overloaded.because(format!(
                    "the link has its limit of downloads under way, {}; try again",
                    self.limit
                )));
            }
            self.tasks.spawn(async move {
                if let Err(error) = download.deliver(&*actor, format).await {
                    let name = excerpt(&download.name.object_id, 100);
                    tracing::warn!("the download of {name:?} ends early: {}", printable(&error.message));
                }
            });
        }
        let Object { content_type, content_encoding, .. } = object;
        Ok(GetObjectResponse {
            success: true,
            error: None,
            initial_chunk: Some(first),
            content_length,
            content_type,
            content_encoding,
        })
    }

    pub async fn finished(&self) {
        self.tasks.wait().await;
    }
}
