//! `wasmcloud:keyvalue`: the contract, served from any [`Store`].

mod collection;
mod guest;
mod jetstream;
mod memory;
mod record;
mod redis;

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use espalier_contracts::keyvalue::*;
use espalier_protocol::CallErrorKind::BadRequest;
use espalier_protocol::capability::{Contract, ProviderInfo};
use espalier_protocol::{Call, CallError, CallResult};
use espalier_runtime::operations;
use espalier_runtime::operations::Msgpack;

pub use self::memory::in_memory;
use crate::{Binding, BuiltinProvider, Capability};

/// The descriptor.
pub const CAPABILITY: Capability =
    Capability::new(PROVIDERS).with_guest(&guest::GuestSide).with_wit(include_str!("keyvalue.wit"));

const CONTRACT: Contract = Contract {
    id: espalier_contracts::keyvalue::CONTRACT,
    interfaces: &["wasi:keyvalue/store", "wasi:keyvalue/atomics", "wasi:keyvalue/batch"],
};

const PROVIDERS: &[BuiltinProvider] = &[
    BuiltinProvider {
        info: ProviderInfo::new(
            "builtin://keyvalue",
            "VCFVOJ3DNLEZRZP24NTKJPWOQE2MGQFZYPBFACPY325UZT5XITHKFIVM",
            CONTRACT,
            "Keeps keys in the lattice's JetStream",
        )
        .with_images(&["ghcr.io/wasmcloud/keyvalue-nats"])
        .with_backend("nats")
        .with_values(&[crate::values::BUCKET]),
        new: |environment| Arc::new(jetstream::JetStreamProvider::new(environment)),
    },
    BuiltinProvider {
        info: ProviderInfo::new(
            "builtin://redis",
            "VAZVC4RX54J2NVCMCW7BPCAHGGG5XZXDBXFUMDUXGESTMQEJLC3YVZWB",
            CONTRACT,
            "Keeps keys in a Redis server",
        )
        .with_images(&["wasmcloud.azurecr.io/kvredis", "ghcr.io/wasmcloud/keyvalue-redis"])
        .with_backend("redis")
        .with_values(redis::VALUES),
        new: |environment| Arc::new(redis::RedisProvider(environment)),
    },
];

/// About how many keys are looked at for one page of a listing.
const KEY_PAGE: usize = 1000;

type Result<T> = std::result::Result<T, CallError>;

/// A backend. Each method is atomic, and does what the Redis command of its kind does.
#[async_trait::async_trait]
trait Store: Send + Sync {
    fn status(&self) -> std::result::Result<String, String>;
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>>;
    /// The key goes after `expires` seconds, unless that is zero.
    async fn set(&self, key: &str, value: Vec<u8>, expires: u32) -> Result<()>;
    /// Adds `amount`, unless the sum would be outside `range`.
    async fn add(&self, key: &str, amount: i64, range: RangeInclusive<i64>) -> Result<i64>;
    async fn keys(&self, request: KeysRequest) -> Result<KeyPage>;
    async fn contains(&self, key: &str) -> Result<bool>;
    async fn delete(&self, key: &str) -> Result<bool>;
    async fn list_add(&self, item: ListItem) -> Result<u32>;
    async fn list_remove(&self, item: ListItem) -> Result<bool>;
    async fn list_range(&self, request: ListRangeRequest) -> Result<Vec<String>>;
    async fn set_add(&self, member: SetMember) -> Result<bool>;
    async fn set_remove(&self, member: SetMember) -> Result<bool>;
    /// The members of each set. A store that can reads all of them at one moment.
    async fn sets(&self, keys: &[String]) -> Result<Vec<BTreeSet<String>>>;
}

struct KeyValue<S>(S);

#[async_trait::async_trait]
impl<S: Store> Binding for KeyValue<S> {
    fn status(&self) -> std::result::Result<String, String> {
        self.0.status()
    }

    async fn call(&self, call: Call) -> CallResult {
        let store = &self.0;
        operations! { call, Msgpack;
            GET => |key| store.get(&key).await?.map(String::from_utf8).transpose().map_err(|_| not_text())?.into(),
            SET => |SetRequest { key, value, expires }| store.set(&key, value.into(), expires).await?,
            INCREMENT => |IncrementRequest { key, value }| {
                store.add(&key, value.into(), i32::MIN.into()..=i32::MAX.into()).await? as i32
            },
            GET_BYTES => |key| store.get(&key).await?.map(ByteBuf::from),
            SET_BYTES => |(key, value)| store.set(&key, value.into_vec(), 0).await?,
            COUNT => |(key, amount)| {
                store.add(&key, amount.try_into().map_err(|_| not_a_number())?, 0..=i64::MAX).await? as u64
            },
            KEYS => |request| store.keys(request).await?,
            CONTAINS => |key| store.contains(&key).await?,
            DEL => |key| store.delete(&key).await?,
            LIST_CLEAR => |key| store.delete(&key).await?,
            SET_CLEAR => |key| store.delete(&key).await?,
            LIST_ADD => |item| store.list_add(item).await?,
            LIST_DEL => |item| store.list_remove(item).await?,
            LIST_RANGE => |request| store.list_range(request).await?,
            SET_ADD => |member| store.set_add(member).await?.into(),
            SET_DEL => |member| store.set_remove(member).await?.into(),
            SET_QUERY => |key| union(store.sets(&[key]).await?),
            SET_UNION => |keys| union(store.sets(&distinct(keys)).await?),
            SET_INTERSECTION => |keys| intersection(store.sets(&distinct(keys)).await?),
        }
    }
}

fn distinct(keys: Vec<String>) -> Vec<String> {
    BTreeSet::from_iter(keys).into_iter().collect()
}

fn union(sets: Vec<BTreeSet<String>>) -> Vec<String> {
    distinct(sets.into_iter().flatten().collect())
}

fn intersection(mut sets: Vec<BTreeSet<String>>) -> Vec<String> {
    let first = sets.pop().unwrap_or_default();
    first.into_iter().filter(|member| sets.iter().all(|set| set.contains(member))).collect()
}

fn wrong_kind() -> CallError {
    BadRequest.because("the key holds another kind of value; delete it first, or use another key")
}

fn not_text() -> CallError {
    BadRequest.because("the key holds a value that is not UTF-8 text")
}

/// What [`Store::add`] gives for a key that holds `stored`, which must be a number in its shortest form.
fn sum(stored: Option<&[u8]>, amount: i64, range: &RangeInclusive<i64>) -> Result<i64> {
    let text = str::from_utf8(stored.unwrap_or(b"0")).unwrap_or_default();
    let number = text.parse::<i64>().ok().filter(|number| number.to_string() == text);
    number
        .and_then(|number| number.checked_add(amount))
        .filter(|sum| range.contains(sum))
        .ok_or_else(not_a_number)
}

fn not_a_number() -> CallError {
    BadRequest.because("the key does not hold a whole number, or the sum does not fit in 32 bits (for a component, 0 to 2^63 - 1)")
}
