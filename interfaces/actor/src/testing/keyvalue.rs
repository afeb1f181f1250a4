//! The key-value contract in memory. A property test holds it to the real stores.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use espalier_contracts::keyvalue::*;

use super::serve;
use crate::{Error, Result};

enum Value {
    Text(String, Option<Duration>),
    List(Vec<String>),
    Set(BTreeSet<String>),
}

#[derive(Default)]
pub(super) struct Store(HashMap<String, Value>);

fn wrong_kind() -> Error {
    Error::new("the key holds another kind of value")
}

impl Store {
    pub fn serve(&mut self, now: Duration, operation: &str, payload: &[u8]) -> Result<Vec<u8>> {
        self.0.retain(|_, value| match value {
            Value::Text(_, expires) => expires.is_none_or(|expires| now < expires),
            Value::List(items) => !items.is_empty(),
            Value::Set(members) => !members.is_empty(),
        });
        serve! { operation, payload;
            GET => |key| Ok(self.text(&key)?.map(|(text, _)| text).into()),
            SET => |SetRequest { key, value, expires }| {
                let expires = (expires > 0).then(|| now + Duration::from_secs(expires.into()));
                self.0.insert(key, Value::Text(value, expires));
                Ok(())
            },
            INCREMENT => |request| {
                let (stored, expires) = self.text(&request.key)?.unzip();
                let sum = request.added_to(stored.as_deref()).ok_or(Error::new("the value is not a 32-bit number"))?;
                self.0.insert(request.key, Value::Text(sum.to_string(), expires.flatten()));
                Ok(sum)
            },
            CONTAINS => |key| Ok(self.0.contains_key(&key)),
            DEL => |key| Ok(self.0.remove(&key).is_some()),
            LIST_CLEAR => |key| Ok(self.0.remove(&key).is_some()),
            SET_CLEAR => |key| Ok(self.0.remove(&key).is_some()),
            LIST_ADD => |ListItem { list_name, value }| {
                let list = self.list(list_name)?;
                list.push(value);
                Ok(list.len() as u32)
            },
            LIST_DEL => |ListItem { list_name, value }| {
                let list = self.list(list_name)?;
                Ok(list.iter().position(|item| *item == value).map(|place| list.remove(place)).is_some())
            },
            LIST_RANGE => |request| self.list(request.list_name.clone()).map(|list| list[request.within(list.len())].to_vec()),
            SET_ADD => |SetMember { set_name, value }| Ok(self.set(set_name)?.insert(value).into()),
            SET_DEL => |SetMember { set_name, value }| Ok(self.set(set_name)?.remove(&value).into()),
            SET_QUERY => |name| Ok(self.set(name)?.iter().cloned().collect()),
            SET_UNION => |names| self.combine(names, |a, b| &a | &b),
            SET_INTERSECTION => |names| self.combine(names, |a, b| &a & &b),
        }
        Err(Error::new(format!("{CONTRACT} has no operation {operation:?}")))
    }

    fn text(&self, key: &str) -> Result<Option<(String, Option<Duration>)>> {
        match self.0.get(key) {
            Some(Value::Text(text, expires)) => Ok(Some((text.clone(), *expires))),
            Some(_) => Err(wrong_kind()),
            None => Ok(None),
        }
    }

    fn list(&mut self, key: String) -> Result<&mut Vec<String>> {
        if let Value::List(list) = self.0.entry(key).or_insert(Value::List(Vec::new())) {
            Ok(list)
        } else {
            Err(wrong_kind())
        }
    }

    fn set(&mut self, key: String) -> Result<&mut BTreeSet<String>> {
        if let Value::Set(set) = self.0.entry(key).or_insert(Value::Set(BTreeSet::new())) {
            Ok(set)
        } else {
            Err(wrong_kind())
        }
    }

    fn combine(
        &mut self,
        names: Vec<String>,
        join: fn(BTreeSet<String>, BTreeSet<String>) -> BTreeSet<String>,
    ) -> Result<Vec<String>> {
        let sets: Vec<_> = names.into_iter().map(|name| self.set(name).cloned()).collect::<Result<_>>()?;
        Ok(sets.into_iter().reduce(join).into_iter().flatten().collect())
    }
}
