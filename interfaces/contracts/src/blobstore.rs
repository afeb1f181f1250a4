//! `wasmcloud:blobstore`: objects of any size, in named containers.
//!
//! An object travels in chunks. It appears, whole, when its last chunk is put.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::Operation;

/// The contract's id, as claims and links name it.
pub const CONTRACT: &str = "wasmcloud:blobstore";
/// The largest chunk that fits in one NATS message of the default size, with room for the rest.
pub const CHUNK_SIZE: usize = 896 << 10;
/// The most objects in one page of a listing.
pub const MAX_PAGE: usize = 1000;

/// Says whether a container exists.
pub const CONTAINER_EXISTS: Operation<String, bool> = Operation::new("Blobstore.ContainerExists");
/// Makes a container, unless it exists.
pub const CREATE_CONTAINER: Operation<String, ()> = Operation::new("Blobstore.CreateContainer");
/// Describes a container.
pub const GET_CONTAINER_INFO: Operation<String, Container> = Operation::new("Blobstore.GetContainerInfo");
/// Describes every container.
pub const LIST_CONTAINERS: Operation<(), Vec<Container>> = Operation::new("Blobstore.ListContainers");
/// Removes containers with all that they hold, and gives the failures.
pub const REMOVE_CONTAINERS: Operation<Vec<String>, Vec<ItemResult>> =
    Operation::new("Blobstore.RemoveContainers");
/// Says whether an object exists.
pub const OBJECT_EXISTS: Operation<ObjectName, bool> = Operation::new("Blobstore.ObjectExists");
/// Describes an object.
pub const GET_OBJECT_INFO: Operation<ObjectName, Object> = Operation::new("Blobstore.GetObjectInfo");
/// Gives one page of a container's objects, in the order of their names.
pub const LIST_OBJECTS: Operation<ListObjectsRequest, ObjectPage> = Operation::new("Blobstore.ListObjects");
/// Removes objects, and gives the failures.
pub const REMOVE_OBJECTS: Operation<RemoveObjectsRequest, Vec<ItemResult>> =
    Operation::new("Blobstore.RemoveObjects");
/// Puts the first chunk of an object.
pub const PUT_OBJECT: Operation<PutObjectRequest, PutObjectResponse> = Operation::new("Blobstore.PutObject");
/// Puts the next chunk of an object.
pub const PUT_CHUNK: Operation<PutChunkRequest, ()> = Operation::new("Blobstore.PutChunk");
/// Gives the first chunk of an object or range. The rest follows through [`RECEIVE_CHUNK`].
pub const GET_OBJECT: Operation<GetObjectRequest, GetObjectResponse> = Operation::new("Blobstore.GetObject");
/// The actor takes a further chunk of what it asked for. They come in order, each in a call of its own.
pub const RECEIVE_CHUNK: Operation<Chunk, ChunkResponse> = Operation::new("ChunkReceiver.ReceiveChunk");

/// A moment since 1970, in UTC.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Time {
    /// Whole seconds.
    pub sec: i64,
    /// Nanoseconds on top.
    pub nsec: u32,
}

/// What is known of a container.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Container {
    /// Its name.
    pub container_id: String,
    /// When it was made, if the store knows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub created_at: Option<Time>,
}

/// Which object.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ObjectName {
    /// Its container.
    pub container_id: String,
    /// Its name there.
    pub object_id: String,
}

impl ObjectName {
    /// The object `object` of the container `container`.
    pub fn new(container: &str, object: &str) -> Self {
        Self { container_id: container.to_owned(), object_id: object.to_owned() }
    }
}

/// What is known of an object.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Object {
    /// Its name.
    pub object_id: String,
    /// Its container.
    pub container_id: String,
    /// Its size in bytes.
    pub content_length: u64,
    /// When it was put.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_modified: Option<Time>,
    /// The media type that it was put with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_type: Option<String>,
    /// The encoding that it was put with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_encoding: Option<String>,
}

/// The argument of [`LIST_OBJECTS`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ListObjectsRequest {
    /// The container.
    pub container_id: String,
    /// The least name to list.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_with: Option<String>,
    /// From the page before. It takes the place of `start_with`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub continuation: Option<String>,
    /// The greatest name to list.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub end_with: Option<String>,
    /// The least name not to list.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub end_before: Option<String>,
    /// The most objects on the page, up to [`MAX_PAGE`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_items: Option<u32>,
}

impl ListObjectsRequest {
    /// Whether it asks for the object called `name`, on this page or a later one.
    pub fn covers(&self, name: &str) -> bool {
        self.continuation.as_deref().or(self.start_with.as_deref()).is_none_or(|least| name >= least)
            && self.end_with.as_deref().is_none_or(|greatest| name <= greatest)
            && self.end_before.as_deref().is_none_or(|end| name < end)
    }

    /// The page that it asks for, out of a container's `objects` in any order.
    pub fn page(&self, mut objects: Vec<Object>) -> ObjectPage {
        objects.retain(|object| self.covers(&object.object_id));
        objects.sort_by(|a, b| a.object_id.cmp(&b.object_id));
        let most =
            self.max_items.filter(|most| *most > 0).map_or(MAX_PAGE, |most| MAX_PAGE.min(most as usize));
        // A page of long names is shorter, so that it too fits in one message.
        let mut room = CHUNK_SIZE;
        let fits = |object: &&Object| {
            let labels =
                object.content_type.iter().chain(&object.content_encoding).map(String::len).sum::<usize>();
            room = room.saturating_sub(object.object_id.len() + object.container_id.len() + labels + 128);
            room > 0
        };
        let length = objects.iter().take(most).take_while(fits).count();
        let continuation = objects.drain(length..).next().map(|next| next.object_id);
        ObjectPage { objects, is_last: continuation.is_none(), continuation }
    }
}

/// The result of [`LIST_OBJECTS`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ObjectPage {
    /// The objects.
    pub objects: Vec<Object>,
    /// Whether no page follows.
    pub is_last: bool,
    /// What asks for the next page.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub continuation: Option<String>,
}

/// The argument of [`REMOVE_OBJECTS`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RemoveObjectsRequest {
    /// The container.
    pub container_id: String,
    /// The objects' names. One that does not exist counts as removed.
    pub objects: Vec<String>,
}

/// How one of several removals went.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ItemResult {
    /// The name.
    pub key: String,
    /// Whether it was removed.
    pub success: bool,
    /// Why not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// A part of an object.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Chunk {
    /// The object's name.
    pub object_id: String,
    /// Its container.
    pub container_id: String,
    /// The content.
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
    /// Where in the object it starts.
    pub offset: u64,
    /// Whether it ends the object, or the range that was asked for.
    pub is_last: bool,
}

impl Chunk {
    /// The object that it is a part of.
    pub fn name(&self) -> ObjectName {
        ObjectName::new(&self.container_id, &self.object_id)
    }
}

/// The argument of [`PUT_OBJECT`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct PutObjectRequest {
    /// Its offset is zero.
    pub chunk: Chunk,
    /// A media type to keep with the object.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_type: Option<String>,
    /// An encoding to keep with the object.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_encoding: Option<String>,
}

/// The result of [`PUT_OBJECT`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct PutObjectResponse {
    /// Names the upload, if the chunk was not the last.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stream_id: Option<String>,
}

/// The argument of [`PUT_CHUNK`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct PutChunkRequest {
    /// It starts where the one before ended.
    pub chunk: Chunk,
    /// What [`PUT_OBJECT`] gave.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stream_id: Option<String>,
    /// Abandons the upload. An object that it was to replace stays.
    pub cancel_and_remove: bool,
}

/// The argument of [`GET_OBJECT`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct GetObjectRequest {
    /// The object's name.
    pub object_id: String,
    /// Its container.
    pub container_id: String,
    /// The first byte to give.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub range_start: Option<u64>,
    /// The last byte to give, which is included.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub range_end: Option<u64>,
}

impl GetObjectRequest {
    /// The bytes that it covers in an object of `size` bytes.
    pub fn within(&self, size: u64) -> Range<u64> {
        let start = self.range_start.unwrap_or(0).min(size);
        start..self.range_end.map_or(size, |last| last.saturating_add(1)).clamp(start, size)
    }
}

/// The result of [`GET_OBJECT`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct GetObjectResponse {
    /// Whether the object exists.
    pub success: bool,
    /// Why not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The start of what was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub initial_chunk: Option<Chunk>,
    /// The size of all that was asked for.
    pub content_length: u64,
    /// The media type that it was put with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_type: Option<String>,
    /// The encoding that it was put with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_encoding: Option<String>,
}

/// The result of [`RECEIVE_CHUNK`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ChunkResponse {
    /// Asks for no more chunks.
    pub cancel_download: bool,
}
