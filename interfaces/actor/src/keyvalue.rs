//! Text, lists and sets that outlive a call. The actor needs the claim `wasmcloud:keyvalue`.
//!
//! ```
//! use espalier_actor::keyvalue::KeyValue;
//!
//! # let _host = espalier_actor::testing::Host::new();
//! let store = KeyValue::new();
//! store.list_add("fruit", "pear")?;
//! assert_eq!(store.list_range("fruit", 0, -1)?, ["pear"]);
//! assert_eq!(store.increment("visits", 1)?, 1);
//! # Ok::<(), espalier_actor::Error>(())
//! ```

pub use espalier_contracts::keyvalue::*;

use crate::Result;
use crate::call::client;

client! {
    /// A key-value store. A key holds one kind of value, and an operation for another kind fails.
    KeyValue for CONTRACT
}

impl KeyValue<'_> {
    /// The text under `key`.
    pub fn get(self, key: &str) -> Result<Option<String>> {
        let GetResponse { value, exists } = self.call(GET, &key.into())?;
        Ok(exists.then_some(value))
    }

    /// Puts `value` in place of whatever `key` held.
    pub fn set(self, key: &str, value: &str) -> Result<()> {
        self.set_expiring(key, value, 0)
    }

    /// Like [`Self::set`], but the key goes after `seconds`, unless that is zero.
    pub fn set_expiring(self, key: &str, value: &str, seconds: u32) -> Result<()> {
        self.call(SET, &SetRequest { key: key.into(), value: value.into(), expires: seconds })
    }

    /// Adds `amount` to a number that starts at zero. Racing callers each get a sum of their own.
    pub fn increment(self, key: &str, amount: i32) -> Result<i32> {
        self.call(INCREMENT, &IncrementRequest { key: key.into(), value: amount })
    }

    /// Whether `key` holds anything.
    pub fn contains(self, key: &str) -> Result<bool> {
        self.call(CONTAINS, &key.into())
    }

    /// Removes text, a list or a set, and says whether there was one.
    pub fn delete(self, key: &str) -> Result<bool> {
        self.call(DEL, &key.into())
    }

    /// Appends `item`, and gives the list's new length.
    pub fn list_add(self, list: &str, item: &str) -> Result<u32> {
        self.call(LIST_ADD, &ListItem { list_name: list.into(), value: item.into() })
    }

    /// Removes the first item that equals `item`, and says whether there was one.
    pub fn list_remove(self, list: &str, item: &str) -> Result<bool> {
        self.call(LIST_DEL, &ListItem { list_name: list.into(), value: item.into() })
    }

    /// The items from `first` to `last`, both included. A negative place counts from the end.
    pub fn list_range(self, list: &str, first: i32, last: i32) -> Result<Vec<String>> {
        self.call(LIST_RANGE, &ListRangeRequest { list_name: list.into(), start: first, stop: last })
    }

    /// Adds `member`, and says whether it is new.
    pub fn set_add(self, set: &str, member: &str) -> Result<bool> {
        Ok(self.call(SET_ADD, &SetMember { set_name: set.into(), value: member.into() })? > 0)
    }

    /// Removes `member`, and says whether it was there.
    pub fn set_remove(self, set: &str, member: &str) -> Result<bool> {
        Ok(self.call(SET_DEL, &SetMember { set_name: set.into(), value: member.into() })? > 0)
    }

    /// The members of `set`.
    pub fn set_members(self, set: &str) -> Result<Vec<String>> {
        self.call(SET_QUERY, &set.into())
    }

    /// The members of any of `sets`.
    pub fn set_union(self, sets: &[&str]) -> Result<Vec<String>> {
        self.call(SET_UNION, &sets.iter().map(|set| (*set).into()).collect())
    }

    /// The members of all of `sets`.
    pub fn set_intersection(self, sets: &[&str]) -> Result<Vec<String>> {
        self.call(SET_INTERSECTION, &sets.iter().map(|set| (*set).into()).collect())
    }
}
