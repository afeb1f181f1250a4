//! `wasmcloud:blobstore`: the contract, served from any [`Store`].
//!
//! No object is ever held whole. An upload's state is in the store, so its chunks may reach any copy
//! of the provider, and the object appears in one step when the last has been stored.

mod download;
mod file_names;
mod files;
mod format;
mod guest;
mod jetstream;

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use espalier_contracts::blobstore::*;
use espalier_protocol::CallErrorKind::BadRequest;
use espalier_protocol::capability::{Contract, ProviderInfo};
use espalier_protocol::text::excerpt;
use espalier_protocol::{Call, CallError, CallResult};
use espalier_runtime::operations;
use uuid::Uuid;

use self::download::Downloads;
use self::format::Format;
use crate::{Binding, BuiltinProvider, Capability, Environment, LinkedActor};

/// The descriptor.
pub const CAPABILITY: Capability =
    Capability::new(PROVIDERS).with_guest(&guest::GuestSide).with_wit(include_str!("blobstore.wit"));

const CONTRACT: Contract = Contract {
    id: espalier_contracts::blobstore::CONTRACT,
    interfaces: &["wasi:blobstore/blobstore", "wasi:blobstore/container"],
};

const PROVIDERS: &[BuiltinProvider] = &[
    BuiltinProvider {
        info: ProviderInfo::new(
            "builtin://blobstore",
            "VBZRVYYCGDRGUONXFWPHWEFLWKE25LMVXOEAPFN47ZS6IZSAVO2T7LWX",
            CONTRACT,
            "Keeps blobs in the lattice's JetStream",
        )
        .with_images(&["ghcr.io/wasmcloud/blobstore-nats"])
        .with_backend("nats")
        .with_values(&[crate::values::BUCKET]),
        new: |environment| Arc::new(jetstream::JetStreamProvider::new(environment)),
    },
    BuiltinProvider {
        info: ProviderInfo::new(
            "builtin://blobstore-fs",
            "VBBQNNCGUKIXEWLL5HL5XJE57BS3GU5DMDOKZS6ROEWPQFHEDP6NGVZM",
            CONTRACT,
            "Keeps blobs as files on the provider's host",
        )
        .with_images(&["wasmcloud.azurecr.io/blobstore_fs", "ghcr.io/wasmcloud/blobstore-fs"])
        .with_backend("filesystem")
        .with_values(files::VALUES),
        new: |environment| Arc::new(files::FilesProvider(environment)),
    },
];

/// The longest name, media type or encoding.
const MAX_NAME: usize = 1024;
/// An upload that gets no chunk for this long is discarded.
const ABANDONED: Duration = Duration::from_secs(3600);

type Result<T> = std::result::Result<T, CallError>;

/// A backend. Removing what does not exist succeeds.
#[async_trait::async_trait]
trait Store: Send + Sync + 'static {
    fn status(&self) -> std::result::Result<String, String>;
    async fn create_container(&self, name: &str) -> Result<()>;
    async fn container(&self, name: &str) -> Result<Option<Container>>;
    async fn containers(&self) -> Result<Vec<Container>>;
    async fn remove_container(&self, name: &str) -> Result<()>;
    /// At least the first [`MAX_PAGE`] + 1 objects that `request` covers, in any order.
    async fn objects(&self, request: &ListObjectsRequest) -> Result<Vec<Object>>;
    async fn remove_object(&self, name: &ObjectName) -> Result<()>;
    /// The object as it is now. Its reader gives that content or fails, whatever is put later.
    async fn open(&self, name: &ObjectName) -> Result<Option<(Object, Box<dyn Reader>)>>;
    async fn begin(&self, upload: Uuid, object: Object) -> Result<()>;
    /// Adds `chunk` to the end of `upload`. If it is the last, the object then appears.
    async fn append(&self, upload: Uuid, chunk: Chunk) -> Result<()>;
    async fn cancel(&self, upload: Uuid, name: &ObjectName) -> Result<()>;
    /// Discards the uploads that have been left for [`ABANDONED`].
    async fn sweep(&self) -> Result<()>;
}

#[async_trait::async_trait]
trait Reader: Send + Sync {
    /// Exactly these bytes.
    async fn read(&self, range: Range<u64>) -> Result<Vec<u8>>;
}

struct Blobstore {
    store: Arc<dyn Store>,
    downloads: Downloads,
    _sweeper: tokio_util::task::AbortOnDropHandle<()>,
}

impl Blobstore {
    fn bind(store: impl Store, actor: Arc<dyn LinkedActor>, environment: &Environment) -> Arc<dyn Binding> {
        let store = Arc::new(store);
        let swept = store.clone();
        let sweeper = tokio::spawn(async move {
            loop {
                if let Err(error) = swept.sweep().await {
                    tracing::debug!("abandoned uploads stay for now: {error}");
                }
                tokio::time::sleep(ABANDONED).await;
            }
        });
        Arc::new(Self {
            store,
            downloads: Downloads::new(actor, environment.limits().downloads.clone()),
            _sweeper: tokio_util::task::AbortOnDropHandle::new(sweeper),
        })
    }

    async fn put_object(
        &self,
        PutObjectRequest { chunk, content_type, content_encoding }: PutObjectRequest,
    ) -> Result<PutObjectResponse> {
        let upload = Uuid::new_v4();
        let name = chunk.name();
        let is_last = chunk.is_last;
        check_name("an object's name", &name.object_id)?;
        if content_type.iter().chain(&content_encoding).any(|label| label.len() > MAX_NAME) {
            return Err(
                BadRequest.because(format!("a content type or encoding may have at most {MAX_NAME} bytes"))
            );
        }
        let ObjectName { container_id, object_id } = name.clone();
        self.store
            .begin(
                upload,
                Object { object_id, container_id, content_type, content_encoding, ..Object::default() },
            )
            .await?;
        if let Err(error) = self.store.append(upload, chunk).await {
            let _ = self.store.cancel(upload, &name).await;
            return Err(error);
        }
        Ok(PutObjectResponse { stream_id: (!is_last).then(|| upload.to_string()) })
    }

    async fn put_chunk(
        &self,
        PutChunkRequest { chunk, stream_id, cancel_and_remove }: PutChunkRequest,
    ) -> Result<()> {
        let upload = stream_id.and_then(|id| id.parse().ok()).ok_or_else(no_upload)?;
        if cancel_and_remove {
            self.store.cancel(upload, &chunk.name()).await
        } else {
            self.store.append(upload, chunk).await
        }
    }

    async fn list_containers(&self) -> Result<Vec<Container>> {
        let mut containers = self.store.containers().await?;
        containers.sort_by(|a, b| a.container_id.cmp(&b.container_id));
        Ok(containers)
    }
}

#[async_trait::async_trait]
impl Binding for Blobstore {
    fn status(&self) -> std::result::Result<String, String> {
        self.store.status()
    }

    async fn call(&self, call: Call) -> CallResult {
        let store = &*self.store;
        let format = Format::of(&call.body);
        operations! { call, format;
            CONTAINER_EXISTS => |name| store.container(&name).await?.is_some(),
            CREATE_CONTAINER => |name| store.create_container(check_name("a container's name", &name)?).await?,
            GET_CONTAINER_INFO => |name| store.container(&name).await?.ok_or_else(|| no_container(&name))?,
            LIST_CONTAINERS => |()| self.list_containers().await?,
            REMOVE_CONTAINERS => |names| failures(names, |name| async move { store.remove_container(&name).await }).await,
            OBJECT_EXISTS => |name| store.open(&name).await?.is_some(),
            GET_OBJECT_INFO => |name| store.open(&name).await?.ok_or_else(|| no_object(&name))?.0,
            LIST_OBJECTS => |request| request.page(store.objects(&request).await?),
            REMOVE_OBJECTS => |RemoveObjectsRequest { container_id, objects }| {
                let named = |object_id: String| ObjectName { container_id: container_id.clone(), object_id };
                failures(objects, |object| async move { store.remove_object(&named(object)).await }).await
            },
            PUT_OBJECT => |request| self.put_object(request).await?,
            PUT_CHUNK => |request| self.put_chunk(request).await?,
            GET_OBJECT => |request| self.downloads.start(store, request, format).await?,
        }
    }

    async fn drained(&self) {
        self.downloads.finished().await;
    }
}

async fn failures<F: Future<Output = Result<()>>>(
    names: Vec<String>,
    remove: impl Fn(String) -> F,
) -> Vec<ItemResult> {
    let mut failures = Vec::new();
    for key in names {
        if let Err(error) = remove(key.clone()).await {
            failures.push(ItemResult { key, success: false, error: Some(error.message) });
        }
    }
    failures
}

fn check_name<'a>(what: &str, name: &'a str) -> Result<&'a str> {
    if (1..=MAX_NAME).contains(&name.len()) {
        Ok(name)
    } else {
        Err(BadRequest.because(format!("{what} must have 1 to {MAX_NAME} bytes")))
    }
}

fn time(moment: SystemTime) -> Time {
    let elapsed = moment.duration_since(UNIX_EPOCH).unwrap_or_default();
    Time { sec: elapsed.as_secs() as i64, nsec: elapsed.subsec_nanos() }
}

fn no_container(name: &str) -> CallError {
    BadRequest.because(format!("there is no container {:?}; create it first", excerpt(name, 100)))
}

fn no_object(name: &ObjectName) -> CallError {
    BadRequest.because(format!(
        "there is no object {:?} in {:?}",
        excerpt(&name.object_id, 100),
        excerpt(&name.container_id, 100)
    ))
}

fn no_upload() -> CallError {
    BadRequest.because(
        "there is no such upload; give the streamId from PutObject, for the same object and within an hour",
    )
}

fn check_offset(chunk: &Chunk, stored: u64) -> Result<()> {
    if chunk.offset == stored {
        return Ok(());
    }
    Err(BadRequest.because(format!(
        "the chunk's offset is {}, but the upload has {stored} bytes; send chunks in order",
        chunk.offset
    )))
}
