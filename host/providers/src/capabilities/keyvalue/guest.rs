//! `wasi:keyvalue`, served by the guest's links for `wasmcloud:keyvalue`.
//!
//! A bucket is the link that has its name. Without one, it is a part of the default link's keys, apart from
//! those of every other bucket.

use espalier_contracts::Operation;
use espalier_contracts::keyvalue::{CONTAINS, CONTRACT, COUNT, DEL, GET_BYTES, KEYS, KeysRequest, SET_BYTES};
use espalier_protocol::DEFAULT_LINK_NAME;
use espalier_runtime::extension::{Extension, Import, State};
use serde::Serialize;
use serde::de::DeserializeOwned;
use wasmtime::Result;
use wasmtime::component::Resource;

use self::bindings::wasi::keyvalue::store::{self, Error, KeyResponse};
use self::bindings::wasi::keyvalue::{atomics, batch};

mod bindings {
    wasmtime::component::bindgen!({
        path: "../providers/src/capabilities/keyvalue/keyvalue.wit",
        world: "wasi:keyvalue/imports",
        imports: { default: async | trappable },
        with: { "wasi:keyvalue/store.bucket": super::Bucket },
    });
}

pub struct GuestSide;

impl Extension for GuestSide {
    fn imports(&self) -> &[Import] {
        espalier_runtime::imports! {
            "wasi:keyvalue/atomics@0.2.0-draft" => atomics,
            "wasi:keyvalue/batch@0.2.0-draft" => batch,
            "wasi:keyvalue/store@0.2.0-draft" => store,
        }
    }
}

/// What the keys of a bucket without a link start with. Its name and a slash follow.
const APART: &str = "@bucket/";
const MAX_NAME: usize = 256;

/// What the guest gets, unless it is trapped.
type Reply<T> = Result<Result<T, Error>>;

#[derive(Clone, Default)]
pub struct Bucket {
    link: String,
    /// Empty for a link's own keys.
    prefix: String,
}

impl Bucket {
    fn without_link(name: &str) -> Self {
        Self {
            link: String::new(),
            prefix: format!("{APART}{}/", name.replace('%', "%25").replace('/', "%2F")),
        }
    }

    /// The provider's key for the guest's `key`. One that looks like another bucket's goes under the empty name.
    fn stored(&self, key: &str) -> String {
        match self.prefix.is_empty() && key.starts_with(APART) {
            true => format!("{APART}/{key}"),
            false => format!("{}{key}", self.prefix),
        }
    }

    /// The reverse of [`Self::stored`], if the key is this bucket's.
    fn own<'a>(&self, stored: &'a str) -> Option<&'a str> {
        match stored.strip_prefix(APART) {
            Some(rest) if self.prefix.is_empty() => rest.strip_prefix('/'),
            _ => stored.strip_prefix(&self.prefix),
        }
    }
}

async fn ask<A: Serialize, R: DeserializeOwned>(
    state: &mut State,
    bucket: &Resource<Bucket>,
    operation: Operation<A, R>,
    argument: impl FnOnce(&Bucket) -> A,
) -> Reply<R> {
    let bucket = state.table.get(bucket)?.clone();
    let reply = state.context().ask(CONTRACT, &bucket.link, operation, argument(&bucket)).await;
    Ok(reply.map_err(|error| Error::Other(error.message)))
}

impl store::Host for State {
    async fn open(&mut self, name: String) -> Reply<Resource<Bucket>> {
        let bucket = match name.as_str() {
            _ if name.len() > MAX_NAME => {
                return Ok(Err(Error::Other(format!("a bucket's name may have {MAX_NAME} bytes"))));
            }
            "" | DEFAULT_LINK_NAME => Bucket::default(),
            _ if self.context().host.has_link(CONTRACT, &name) => {
                Bucket { link: name, prefix: String::new() }
            }
            _ => Bucket::without_link(&name),
        };
        Ok(Ok(self.table.push(bucket)?))
    }
}

impl store::HostBucket for State {
    async fn get(&mut self, bucket: Resource<Bucket>, key: String) -> Reply<Option<Vec<u8>>> {
        let value = ask(self, &bucket, GET_BYTES, |bucket| bucket.stored(&key)).await?;
        Ok(value.map(|value| value.map(|bytes| bytes.into_vec())))
    }

    async fn set(&mut self, bucket: Resource<Bucket>, key: String, value: Vec<u8>) -> Reply<()> {
        ask(self, &bucket, SET_BYTES, |bucket| (bucket.stored(&key), value.into())).await
    }

    async fn delete(&mut self, bucket: Resource<Bucket>, key: String) -> Reply<()> {
        Ok(ask(self, &bucket, DEL, |bucket| bucket.stored(&key)).await?.map(drop))
    }

    async fn exists(&mut self, bucket: Resource<Bucket>, key: String) -> Reply<bool> {
        ask(self, &bucket, CONTAINS, |bucket| bucket.stored(&key)).await
    }

    async fn list_keys(&mut self, bucket: Resource<Bucket>, cursor: Option<u64>) -> Reply<KeyResponse> {
        let request =
            |bucket: &Bucket| KeysRequest { prefix: bucket.prefix.clone(), cursor: cursor.unwrap_or(0) };
        let page = ask(self, &bucket, KEYS, request).await?;
        let bucket = self.table.get(&bucket)?;
        Ok(page.map(|page| KeyResponse {
            keys: page.keys.iter().filter_map(|key| bucket.own(key)).map(str::to_owned).collect(),
            cursor: page.cursor,
        }))
    }

    async fn drop(&mut self, bucket: Resource<Bucket>) -> Result<()> {
        Ok(self.table.delete(bucket).map(drop)?)
    }
}

impl atomics::Host for State {
    async fn increment(&mut self, bucket: Resource<Bucket>, key: String, delta: u64) -> Reply<u64> {
        ask(self, &bucket, COUNT, |bucket| (bucket.stored(&key), delta)).await
    }
}

/// A batch is one operation after another, and ends at the first that fails.
impl batch::Host for State {
    async fn get_many(
        &mut self,
        bucket: Resource<Bucket>,
        keys: Vec<String>,
    ) -> Reply<Vec<Option<(String, Vec<u8>)>>> {
        let mut found = Vec::new();
        let mut size = 0;
        for key in keys {
            match store::HostBucket::get(self, Resource::new_borrow(bucket.rep()), key.clone()).await? {
                Ok(value) => {
                    size += value.as_ref().map_or(0, Vec::len);
                    found.push(value.map(|value| (key, value)));
                }
                Err(error) => return Ok(Err(error)),
            }
            let limit = &self.context().limits().body;
            if size > limit.get() {
                return Ok(Err(Error::Other(format!("a batch may have {limit}; ask for fewer keys"))));
            }
        }
        Ok(Ok(found))
    }

    async fn set_many(&mut self, bucket: Resource<Bucket>, entries: Vec<(String, Vec<u8>)>) -> Reply<()> {
        for (key, value) in entries {
            if let Err(error) =
                store::HostBucket::set(self, Resource::new_borrow(bucket.rep()), key, value).await?
            {
                return Ok(Err(error));
            }
        }
        Ok(Ok(()))
    }

    async fn delete_many(&mut self, bucket: Resource<Bucket>, keys: Vec<String>) -> Reply<()> {
        for key in keys {
            if let Err(error) =
                store::HostBucket::delete(self, Resource::new_borrow(bucket.rep()), key).await?
            {
                return Ok(Err(error));
            }
        }
        Ok(Ok(()))
    }
}

#[test]
fn no_key_of_one_bucket_is_a_key_of_another() {
    let buckets = [
        Bucket::default(),
        Bucket::without_link("a"),
        Bucket::without_link("a/b"),
        Bucket::without_link("a%2Fb"),
    ];
    for (writer, bucket) in buckets.iter().enumerate() {
        for key in ["", "k", "b/k", "/k", "@bucket/a/k", "@bucket//k"] {
            let stored = bucket.stored(key);
            for (reader, other) in buckets.iter().enumerate() {
                assert_eq!(other.own(&stored), (reader == writer).then_some(key), "{stored}");
            }
        }
    }
}
