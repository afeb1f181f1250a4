//! Keys in this process's memory, for a guest that runs without a lattice.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use espalier_contracts::keyvalue::{KeyPage, KeysRequest, ListItem, ListRangeRequest, SetMember};
use parking_lot::Mutex;

use super::{KeyValue, Result, Store, sum, wrong_kind};
use crate::Binding;

/// A store for `wasmcloud:keyvalue` that starts empty, and lasts as long as this value.
pub fn in_memory() -> Arc<dyn Binding> {
    Arc::new(KeyValue(Memory::default()))
}

enum Value {
    /// With the time at which it goes.
    Bytes(Vec<u8>, Option<Instant>),
    List(Vec<String>),
    Set(BTreeSet<String>),
}

impl Value {
    fn exists(&self) -> bool {
        match self {
            Self::Bytes(_, expires) => expires.is_none_or(|expires| expires > Instant::now()),
            Self::List(items) => !items.is_empty(),
            Self::Set(members) => !members.is_empty(),
        }
    }
}

#[derive(Default)]
struct Memory(Mutex<BTreeMap<String, Value>>);

impl Memory {
    fn with<T>(&self, key: &str, work: impl FnOnce(&mut Option<Value>) -> Result<T>) -> Result<T> {
        let mut values = self.0.lock();
        let mut value = values.remove(key).filter(Value::exists);
        let outcome = work(&mut value);
        values.extend(value.filter(Value::exists).map(|value| (key.to_owned(), value)));
        outcome
    }

    fn list<T>(&self, key: &str, work: impl FnOnce(&mut Vec<String>) -> T) -> Result<T> {
        self.with(key, |value| match value.get_or_insert(Value::List(Vec::new())) {
            Value::List(items) => Ok(work(items)),
            _ => Err(wrong_kind()),
        })
    }

    fn members<T>(&self, key: &str, work: impl FnOnce(&mut BTreeSet<String>) -> T) -> Result<T> {
        self.with(key, |value| match value.get_or_insert(Value::Set(BTreeSet::new())) {
            Value::Set(members) => Ok(work(members)),
            _ => Err(wrong_kind()),
        })
    }
}

fn plain(value: &Option<Value>) -> Result<(Option<&[u8]>, Option<Instant>)> {
    match value {
        Some(Value::Bytes(bytes, expires)) => Ok((Some(bytes), *expires)),
        Some(_) => Err(wrong_kind()),
        None => Ok((None, None)),
    }
}

#[async_trait::async_trait]
impl Store for Memory {
    fn status(&self) -> std::result::Result<String, String> {
        Ok("in memory".to_owned())
    }

    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.with(key, |value| Ok(plain(value)?.0.map(<[u8]>::to_vec)))
    }

    async fn set(&self, key: &str, bytes: Vec<u8>, expires: u32) -> Result<()> {
        let expires = (expires > 0).then(|| Instant::now() + Duration::from_secs(expires.into()));
        self.with(key, |value| Ok(value.replace(Value::Bytes(bytes, expires)))).map(drop)
    }

    async fn add(&self, key: &str, amount: i64, range: RangeInclusive<i64>) -> Result<i64> {
        self.with(key, |value| {
            let (stored, expires) = plain(value)?;
            sum(stored, amount, &range)
                .inspect(|sum| *value = Some(Value::Bytes(sum.to_string().into(), expires)))
        })
    }

    async fn keys(&self, KeysRequest { prefix, .. }: KeysRequest) -> Result<KeyPage> {
        let values = self.0.lock();
        let plain = values.iter().filter(|(_, value)| matches!(value, Value::Bytes(..)) && value.exists());
        let keys = plain.map(|(key, _)| key).filter(|key| key.starts_with(&prefix)).cloned().collect();
        Ok(KeyPage { keys, cursor: None })
    }

    async fn contains(&self, key: &str) -> Result<bool> {
        self.with(key, |value| Ok(value.is_some()))
    }

    async fn delete(&self, key: &str) -> Result<bool> {
        self.with(key, |value| Ok(value.take().is_some()))
    }

    async fn list_add(&self, ListItem { list_name, value }: ListItem) -> Result<u32> {
        self.list(&list_name, |items| {
            items.push(value);
            items.len() as u32
        })
    }

    async fn list_remove(&self, ListItem { list_name, value }: ListItem) -> Result<bool> {
        self.list(&list_name, |items| {
            items.iter().position(|item| *item == value).map(|place| items.remove(place)).is_some()
        })
    }

    async fn list_range(&self, request: ListRangeRequest) -> Result<Vec<String>> {
        self.list(&request.list_name, |items| items[request.within(items.len())].to_vec())
    }

    async fn set_add(&self, SetMember { set_name, value }: SetMember) -> Result<bool> {
        self.members(&set_name, |members| members.insert(value))
    }

    async fn set_remove(&self, SetMember { set_name, value }: SetMember) -> Result<bool> {
        self.members(&set_name, |members| members.remove(&value))
    }

    async fn sets(&self, keys: &[String]) -> Result<Vec<BTreeSet<String>>> {
        keys.iter().map(|key| self.members(key, |members| members.clone())).collect()
    }
}
