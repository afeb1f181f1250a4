//! `wasmcloud:keyvalue`: text, lists and sets under text keys.
//!
//! A key holds one kind of value at a time, and an operation for another kind fails. A list or
//! set exists only while it is not empty.

use std::ops::Range;

use serde::{Deserialize, Serialize};
pub use serde_bytes::ByteBuf;

use crate::Operation;

/// The contract's id, as claims and links name it.
pub const CONTRACT: &str = "wasmcloud:keyvalue";

/// Reads text.
pub const GET: Operation<String, GetResponse> = Operation::new("KeyValue.Get");
/// Writes text, in place of whatever the key held.
pub const SET: Operation<SetRequest, ()> = Operation::new("KeyValue.Set");
/// Adds to a number kept as text, which starts at zero, and gives the sum. The expiry stays.
pub const INCREMENT: Operation<IncrementRequest, i32> = Operation::new("KeyValue.Increment");
/// Says whether a key holds anything.
pub const CONTAINS: Operation<String, bool> = Operation::new("KeyValue.Contains");
/// Removes a key of any kind, and says whether it existed.
pub const DEL: Operation<String, bool> = Operation::new("KeyValue.Del");
/// Appends to a list, and gives its new length.
pub const LIST_ADD: Operation<ListItem, u32> = Operation::new("KeyValue.ListAdd");
/// Removes the first item that is equal, and says whether there was one.
pub const LIST_DEL: Operation<ListItem, bool> = Operation::new("KeyValue.ListDel");
/// Reads part of a list.
pub const LIST_RANGE: Operation<ListRangeRequest, Vec<String>> = Operation::new("KeyValue.ListRange");
/// The same as [`DEL`].
pub const LIST_CLEAR: Operation<String, bool> = Operation::new("KeyValue.ListClear");
/// Adds to a set. It gives 1, or 0 if the member was there.
pub const SET_ADD: Operation<SetMember, u32> = Operation::new("KeyValue.SetAdd");
/// Removes from a set. It gives 1, or 0 if the member was not there.
pub const SET_DEL: Operation<SetMember, u32> = Operation::new("KeyValue.SetDel");
/// Gives the members of a set.
pub const SET_QUERY: Operation<String, Vec<String>> = Operation::new("KeyValue.SetQuery");
/// Gives the members of any of the sets.
pub const SET_UNION: Operation<Vec<String>, Vec<String>> = Operation::new("KeyValue.SetUnion");
/// Gives the members of all of the sets.
pub const SET_INTERSECTION: Operation<Vec<String>, Vec<String>> = Operation::new("KeyValue.SetIntersection");
/// The same as [`DEL`].
pub const SET_CLEAR: Operation<String, bool> = Operation::new("KeyValue.SetClear");

/// Reads text or bytes. Only built-in providers serve this and the next three, which `wasi:keyvalue` needs.
pub const GET_BYTES: Operation<String, Option<ByteBuf>> = Operation::new("KeyValue.GetBytes");
/// Writes bytes, in place of whatever the key held. If they are UTF-8, [`GET`] reads them too.
pub const SET_BYTES: Operation<(String, ByteBuf), ()> = Operation::new("KeyValue.SetBytes");
/// Like [`INCREMENT`], for a number from 0 to [`i64::MAX`].
pub const COUNT: Operation<(String, u64), u64> = Operation::new("KeyValue.Count");
/// Gives some of the keys that hold text or bytes. A key that is written meanwhile may come twice.
pub const KEYS: Operation<KeysRequest, KeyPage> = Operation::new("KeyValue.Keys");

/// The argument of [`KEYS`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct KeysRequest {
    /// What the keys start with.
    pub prefix: String,
    /// From the page before, or zero.
    pub cursor: u64,
}

/// The result of [`KEYS`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct KeyPage {
    /// The keys, which may be none although more follow.
    pub keys: Vec<String>,
    /// What asks for the next page, if there is one.
    pub cursor: Option<u64>,
}

/// The result of [`GET`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct GetResponse {
    /// Empty if the key does not exist.
    pub value: String,
    /// Whether it does.
    pub exists: bool,
}

impl From<Option<String>> for GetResponse {
    fn from(value: Option<String>) -> Self {
        Self { exists: value.is_some(), value: value.unwrap_or_default() }
    }
}

/// The argument of [`SET`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SetRequest {
    /// Any text.
    pub key: String,
    /// Any text.
    pub value: String,
    /// Seconds until the key goes; zero is never.
    #[serde(default)]
    pub expires: u32,
}

/// The argument of [`INCREMENT`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IncrementRequest {
    /// Any text.
    pub key: String,
    /// What to add.
    #[serde(default)]
    pub value: i32,
}

impl IncrementRequest {
    /// The sum, unless `stored` is not a number in its shortest form or the sum does not fit.
    pub fn added_to(&self, stored: Option<&str>) -> Option<i32> {
        let stored = stored.unwrap_or("0");
        let number = stored.parse::<i64>().ok().filter(|number| number.to_string() == stored)?;
        number.checked_add(self.value.into())?.try_into().ok()
    }
}

/// An item, and the list that it is for.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ListItem {
    /// The list's key.
    pub list_name: String,
    /// Any text.
    pub value: String,
}

/// The argument of [`LIST_RANGE`]. Places count from 0, or back from the end if they are negative.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ListRangeRequest {
    /// The list's key.
    pub list_name: String,
    /// The first place.
    #[serde(default)]
    pub start: i32,
    /// The last place, which is included.
    #[serde(default)]
    pub stop: i32,
}

impl ListRangeRequest {
    /// The places that it covers in a list of `length` items.
    pub fn within(&self, length: usize) -> Range<usize> {
        let length = length as i64;
        let place = |given: i32| i64::from(given) + if given < 0 { length } else { 0 };
        let start = place(self.start).clamp(0, length);
        start as usize..(place(self.stop) + 1).clamp(start, length) as usize
    }
}

/// A member, and the set that it is for.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SetMember {
    /// The set's key.
    pub set_name: String,
    /// Any text.
    pub value: String,
}
