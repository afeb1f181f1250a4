//! `wasi:blobstore`, served by the guest's default link for `wasmcloud:blobstore`.

mod download;
mod upload;

use std::collections::VecDeque;
use std::sync::Arc;

use espalier_contracts::Operation;
use espalier_contracts::blobstore::{
    self as contract, ListObjectsRequest, ObjectName, RemoveObjectsRequest, Time,
};
use espalier_protocol::text::excerpt;
use espalier_runtime::extension::{Context, Extension, Import, State};
use serde::Serialize;
use serde::de::DeserializeOwned;
use wasmtime::Result;
use wasmtime::component::Resource;

use self::bindings::wasi::blobstore::types::{self, ContainerMetadata, ObjectId, ObjectMetadata};
use self::bindings::wasi::blobstore::{blobstore, container};
pub use self::download::Download;
pub use self::upload::Upload;

mod bindings {
    wasmtime::component::bindgen!({
        path: ["../../interfaces/wit/io.wit", "../providers/src/capabilities/blobstore/blobstore.wit"],
        world: "wasi:blobstore/imports@0.2.0-draft",
        imports: { default: async | trappable },
        with: {
            "wasi:io": wasmtime_wasi::p2::bindings::io,
            "wasi:blobstore/container.container": super::Container,
            "wasi:blobstore/container.stream-object-names": super::Names,
            "wasi:blobstore/types.incoming-value": super::Download,
            "wasi:blobstore/types.outgoing-value": super::Upload,
        },
    });
}

pub struct GuestSide;

impl Extension for GuestSide {
    fn imports(&self) -> &[Import] {
        espalier_runtime::imports! {
            "wasi:blobstore/blobstore@0.2.0-draft" => blobstore,
            "wasi:blobstore/container@0.2.0-draft" => container,
            "wasi:blobstore/types@0.2.0-draft" => types,
        }
    }
}

/// What the guest gets, unless it is trapped.
type Reply<T> = Result<Result<T, String>>;

const MAX_NAME: usize = 1024;
/// The most names that one read gives.
const MAX_NAMES: u64 = 100_000;

pub struct Container(String);

/// A listing, which is fetched a page at a time.
pub struct Names {
    page: VecDeque<String>,
    /// What asks for the next page, if there is one.
    next: Option<ListObjectsRequest>,
}

/// The guest's link.
#[derive(Clone)]
struct Store(Arc<Context>);

impl Store {
    fn of(state: &State) -> Self {
        Self(state.context().clone())
    }

    async fn ask<A: Serialize, R: DeserializeOwned>(
        &self,
        operation: Operation<A, R>,
        argument: A,
    ) -> Result<R, String> {
        self.0.ask(contract::CONTRACT, "", operation, argument).await.map_err(|error| error.message)
    }

    async fn remove(&self, container_id: String, objects: Vec<String>) -> Result<(), String> {
        first_failure(
            self.ask(contract::REMOVE_OBJECTS, RemoveObjectsRequest { container_id, objects }).await?,
        )
    }

    async fn copy(&self, from: &ObjectName, to: ObjectName) -> Result<(), String> {
        let mut source = Download::open(self.clone(), from.clone(), 0, u64::MAX).await?;
        let mut target = upload::Chunks::new(self.clone(), to);
        loop {
            let bytes = source.next().await?;
            target.put(bytes, source.is_done()).await?;
            if source.is_done() {
                return Ok(());
            }
        }
    }
}

fn first_failure(results: Vec<contract::ItemResult>) -> Result<(), String> {
    let failure = results.into_iter().find(|result| !result.success);
    failure.map_or(Ok(()), |failure| {
        Err(failure.error.unwrap_or_else(|| format!("cannot remove {}", failure.key)))
    })
}

fn seconds(time: Option<Time>) -> u64 {
    time.map_or(0, |time| time.sec.max(0) as u64)
}

impl Names {
    async fn of(store: &Store, container_id: String) -> Result<Self, String> {
        let mut names = Self {
            page: VecDeque::new(),
            next: Some(ListObjectsRequest { container_id, ..Default::default() }),
        };
        names.refill(store).await.map(|()| names)
    }

    async fn refill(&mut self, store: &Store) -> Result<(), String> {
        while let Some(request) = self.next.clone().filter(|_| self.page.is_empty()) {
            let page = store.ask(contract::LIST_OBJECTS, request.clone()).await?;
            self.page.extend(page.objects.into_iter().map(|object| object.object_id));
            let continuation = page.continuation.filter(|_| !page.is_last);
            self.next = continuation.is_some().then_some(ListObjectsRequest { continuation, ..request });
        }
        Ok(())
    }

    /// Up to `count` names, and whether they are the last.
    async fn read(&mut self, store: &Store, count: u64) -> Result<(Vec<String>, bool), String> {
        let mut names = Vec::new();
        loop {
            self.refill(store).await?;
            if self.page.is_empty() || names.len() as u64 >= count.min(MAX_NAMES) {
                return Ok((names, self.page.is_empty()));
            }
            names.extend(self.page.pop_front());
        }
    }
}

fn name_of(state: &State, container: &Resource<Container>) -> Result<String> {
    Ok(state.table.get(container)?.0.clone())
}

fn object(state: &State, container: &Resource<Container>, object_id: String) -> Result<ObjectName> {
    Ok(ObjectName { container_id: name_of(state, container)?, object_id })
}

fn keep<T: Send + 'static>(state: &mut State, outcome: Result<T, String>) -> Reply<Resource<T>> {
    Ok(match outcome {
        Ok(resource) => Ok(state.table.push(resource)?),
        Err(error) => Err(error),
    })
}

impl types::Host for State {}
impl container::Host for State {}

impl blobstore::Host for State {
    async fn container_exists(&mut self, name: String) -> Reply<bool> {
        Ok(Store::of(self).ask(contract::CONTAINER_EXISTS, name).await)
    }

    async fn get_container(&mut self, name: String) -> Reply<Resource<Container>> {
        let container = self.container_exists(name.clone()).await?.and_then(|exists| match exists {
            true => Ok(Container(name)),
            false => Err(format!("there is no container {:?}; create it first", excerpt(&name, 100))),
        });
        keep(self, container)
    }

    async fn create_container(&mut self, name: String) -> Reply<Resource<Container>> {
        let created = Store::of(self).ask(contract::CREATE_CONTAINER, name.clone()).await;
        keep(self, created.map(|()| Container(name)))
    }

    async fn delete_container(&mut self, name: String) -> Reply<()> {
        Ok(Store::of(self).ask(contract::REMOVE_CONTAINERS, vec![name]).await.and_then(first_failure))
    }

    async fn copy_object(&mut self, from: ObjectId, to: ObjectId) -> Reply<()> {
        let from = ObjectName::new(&from.container, &from.object);
        let to = ObjectName::new(&to.container, &to.object);
        Ok(Store::of(self).copy(&from, to).await)
    }

    async fn move_object(&mut self, from: ObjectId, to: ObjectId) -> Reply<()> {
        let stays = (&from.container, &from.object) == (&to.container, &to.object);
        Ok(match self.copy_object(from.clone(), to).await? {
            Ok(()) if !stays => Store::of(self).remove(from.container, vec![from.object]).await,
            outcome => outcome,
        })
    }
}

impl container::HostContainer for State {
    async fn name(&mut self, container: Resource<Container>) -> Reply<String> {
        name_of(self, &container).map(Ok)
    }

    async fn info(&mut self, container: Resource<Container>) -> Reply<ContainerMetadata> {
        let name = name_of(self, &container)?;
        let info = Store::of(self).ask(contract::GET_CONTAINER_INFO, name.clone()).await;
        Ok(info.map(|info| ContainerMetadata { name, created_at: seconds(info.created_at) }))
    }

    async fn clear(&mut self, container: Resource<Container>) -> Reply<()> {
        let store = Store::of(self);
        let name = name_of(self, &container)?;
        let clear = async {
            let mut names = Names::of(&store, name.clone()).await?;
            while !names.page.is_empty() {
                store.remove(name.clone(), names.page.drain(..).collect()).await?;
                names.refill(&store).await?;
            }
            Ok(())
        };
        Ok(clear.await)
    }

    async fn list_objects(&mut self, container: Resource<Container>) -> Reply<Resource<Names>> {
        let store = Store::of(self);
        let name = name_of(self, &container)?;
        let names = Names::of(&store, name).await;
        keep(self, names)
    }

    async fn has_object(&mut self, container: Resource<Container>, name: String) -> Reply<bool> {
        let name = object(self, &container, name)?;
        Ok(Store::of(self).ask(contract::OBJECT_EXISTS, name).await)
    }

    async fn object_info(&mut self, container: Resource<Container>, name: String) -> Reply<ObjectMetadata> {
        let name = object(self, &container, name)?;
        Ok(Store::of(self).ask(contract::GET_OBJECT_INFO, name.clone()).await.map(|object| ObjectMetadata {
            name: name.object_id,
            container: name.container_id,
            created_at: seconds(object.last_modified),
            size: object.content_length,
        }))
    }

    async fn get_data(
        &mut self,
        container: Resource<Container>,
        name: String,
        first: u64,
        last: u64,
    ) -> Reply<Resource<Download>> {
        let store = Store::of(self);
        let name = object(self, &container, name)?;
        let download = Download::open(store, name, first, last).await;
        keep(self, download)
    }

    async fn write_data(
        &mut self,
        container: Resource<Container>,
        name: String,
        value: Resource<Upload>,
    ) -> Reply<()> {
        if name.len() > MAX_NAME {
            return Ok(Err(format!("an object's name may have {MAX_NAME} bytes")));
        }
        let target = upload::Chunks::new(Store::of(self), object(self, &container, name)?);
        Ok(self.table.get_mut(&value)?.send_to(target))
    }

    async fn delete_object(&mut self, container: Resource<Container>, name: String) -> Reply<()> {
        self.delete_objects(container, vec![name]).await
    }

    async fn delete_objects(&mut self, container: Resource<Container>, names: Vec<String>) -> Reply<()> {
        let container = name_of(self, &container)?;
        Ok(Store::of(self).remove(container, names).await)
    }

    async fn drop(&mut self, container: Resource<Container>) -> Result<()> {
        Ok(self.table.delete(container).map(drop)?)
    }
}

impl container::HostStreamObjectNames for State {
    async fn read_stream_object_names(
        &mut self,
        names: Resource<Names>,
        count: u64,
    ) -> Reply<(Vec<String>, bool)> {
        let store = Store::of(self);
        Ok(self.table.get_mut(&names)?.read(&store, count).await)
    }

    async fn skip_stream_object_names(&mut self, names: Resource<Names>, count: u64) -> Reply<(u64, bool)> {
        Ok(self
            .read_stream_object_names(names, count)
            .await?
            .map(|(names, is_end)| (names.len() as u64, is_end)))
    }

    async fn drop(&mut self, names: Resource<Names>) -> Result<()> {
        Ok(self.table.delete(names).map(drop)?)
    }
}
