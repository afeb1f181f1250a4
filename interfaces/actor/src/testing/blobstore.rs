//! The blob contract in memory.

use std::collections::{BTreeMap, BTreeSet};

use espalier_contracts::blobstore::*;

use super::serve;
use crate::{Error, Result};

#[derive(Default)]
pub(super) struct Store {
    containers: BTreeSet<String>,
    objects: BTreeMap<ObjectName, (Object, Vec<u8>)>,
    /// By stream id, which is a place in this list.
    uploads: Vec<Option<(Object, Vec<u8>)>>,
    pub undelivered: Vec<Chunk>,
}

impl Store {
    pub fn serve(&mut self, operation: &str, payload: &[u8]) -> Result<Vec<u8>> {
        serve! { operation, payload;
            CONTAINER_EXISTS => |name| Ok(self.containers.contains(&name)),
            CREATE_CONTAINER => |name| {
                self.containers.insert(name);
                Ok(())
            },
            GET_CONTAINER_INFO => |name| self.container(&name),
            LIST_CONTAINERS => |()| self.containers.iter().map(|name| self.container(name)).collect(),
            REMOVE_CONTAINERS => |names| {
                self.containers.retain(|name| !names.contains(name));
                self.objects.retain(|name, _| !names.contains(&name.container_id));
                Ok(Vec::new())
            },
            OBJECT_EXISTS => |name| Ok(self.objects.contains_key(&name)),
            GET_OBJECT_INFO => |name| Ok(self.object(&name)?.0.clone()),
            LIST_OBJECTS => |request| {
                self.container(&request.container_id)?;
                let objects = self.objects.values().map(|(object, _)| object.clone());
                Ok(request.page(objects.filter(|object| object.container_id == request.container_id).collect()))
            },
            REMOVE_OBJECTS => |RemoveObjectsRequest { container_id, objects }| {
                self.objects.retain(|name, _| name.container_id != container_id || !objects.contains(&name.object_id));
                Ok(Vec::new())
            },
            PUT_OBJECT => |PutObjectRequest { chunk, content_type, content_encoding }| {
                let ObjectName { container_id, object_id } = chunk.name();
                let object = Object { object_id, container_id, content_type, content_encoding, ..Object::default() };
                let stream_id = Some(self.uploads.len().to_string());
                let is_last = chunk.is_last;
                self.uploads.push(Some((object, Vec::new())));
                self.put(PutChunkRequest { chunk, stream_id: stream_id.clone(), cancel_and_remove: false })?;
                Ok(PutObjectResponse { stream_id: stream_id.filter(|_| !is_last) })
            },
            PUT_CHUNK => |request| self.put(request),
            GET_OBJECT => |request| Ok(self.get(&request).unwrap_or_else(|error| {
                GetObjectResponse { error: Some(error.to_string()), ..GetObjectResponse::default() }
            })),
        }
        Err(Error::new(format!("{CONTRACT} has no operation {operation:?}")))
    }

    fn container(&self, name: &str) -> Result<Container> {
        let name =
            self.containers.get(name).ok_or_else(|| Error::new(format!("there is no container {name:?}")))?;
        Ok(Container { container_id: name.clone(), created_at: None })
    }

    fn object(&self, name: &ObjectName) -> Result<&(Object, Vec<u8>)> {
        self.objects.get(name).ok_or_else(|| Error::new(format!("there is no object {:?}", name.object_id)))
    }

    fn put(
        &mut self,
        PutChunkRequest { chunk, stream_id, cancel_and_remove }: PutChunkRequest,
    ) -> Result<()> {
        self.container(&chunk.container_id)?;
        let slot = stream_id.and_then(|id| self.uploads.get_mut(id.parse::<usize>().ok()?));
        let Some(slot @ Some(_)) = slot else { return Err(Error::new("there is no such upload")) };
        match slot {
            _ if cancel_and_remove => *slot = None,
            Some((object, content)) if object.content_length == chunk.offset => {
                content.extend(&chunk.bytes);
                object.content_length = content.len() as u64;
            }
            _ => return Err(Error::new("the chunk's offset is not where the upload has got to")),
        }
        self.objects.extend(slot.take_if(|_| chunk.is_last).map(|object| (chunk.name(), object)));
        Ok(())
    }

    fn get(&mut self, request: &GetObjectRequest) -> Result<GetObjectResponse> {
        let (object, content) =
            self.object(&ObjectName::new(&request.container_id, &request.object_id))?.clone();
        let range = request.within(object.content_length);
        let mut chunks = (range.start..range.end.max(range.start + 1)).step_by(CHUNK_SIZE).map(|offset| {
            let end = range.end.min(offset + CHUNK_SIZE as u64);
            let object_id = request.object_id.clone();
            let container_id = request.container_id.clone();
            Chunk {
                object_id,
                container_id,
                bytes: content[offset as usize..end as usize].to_vec(),
                offset,
                is_last: end == range.end,
            }
        });
        let initial_chunk = chunks.next();
        self.undelivered.extend(chunks);
        let Object { content_type, content_encoding, .. } = object;
        let content_length = range.end - range.start;
        Ok(GetObjectResponse {
            success: true,
            error: None,
            initial_chunk,
            content_length,
            content_type,
            content_encoding,
        })
    }
}
