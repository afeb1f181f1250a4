//! The states in the bucket, each as its actor wrote it.

use std::collections::HashMap;

use async_nats::HeaderMap;
use bytes::Bytes;
use data_encoding::BASE64URL_NOPAD;
use espalier_store::{StoreError, Stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::role::Kind;

/// The longest key that is stored in a form that can be read back.
const READABLE: usize = 256;
/// What one role remembers of its states.
const CACHE: usize = 32 << 20;

/// The header of a state that holds the id of the plan that wrote it.
pub(super) const PLAN: &str = "Espalier-Plan";

/// A key's value, and its revision. In a change, the revision is the one that it follows.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct State {
    pub value: Option<Bytes>,
    pub revision: u64,
}

/// `key` as part of a bucket's key. What the bucket allows stays as it is, and all else starts with `=`.
fn escaped(key: &str) -> String {
    let is_plain = |part: &str| {
        !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_/=".contains(&byte))
    };
    match key.len() {
        ..=READABLE if !key.starts_with('=') && key.split('.').all(is_plain) => key.to_owned(),
        ..=READABLE => format!("={}", BASE64URL_NOPAD.encode(key.as_bytes())),
        _ => format!("=={}", espalier_protocol::hex_sha256(&[key.as_bytes()])),
    }
}

/// Those of one role. Only its holder writes them, so it need read each only once.
pub(super) struct States {
    pub bucket: Stream,
    prefix: String,
    /// With its size.
    cache: Mutex<(HashMap<String, State>, usize)>,
}

impl States {
    pub fn new(bucket: Stream, kind: Kind, name: &str) -> Self {
        let prefix = format!("$KV.CC_STATE.{}.{name}", if kind == Kind::Aggregate { "agg" } else { "pm" });
        Self { bucket, prefix, cache: Mutex::default() }
    }

    fn remember(&self, key: &str, state: State) {
        let (states, size) = &mut *self.cache.lock();
        let weight = |state: &State| key.len() + state.value.as_ref().map_or(0, Bytes::len) + 128;
        *size += weight(&state);
        *size -= states.insert(key.to_owned(), state).as_ref().map_or(0, weight);
        if *size > CACHE {
            (*states, *size) = Default::default();
        }
    }

    pub fn subject(&self, key: &str) -> String {
        format!("{}.{}", self.prefix, escaped(key))
    }

    /// It matches the subjects of all of them.
    pub fn filter(&self) -> String {
        format!("{}.>", self.prefix)
    }

    /// The state as it is stored, whatever is remembered.
    pub async fn read(&self, key: &str) -> Result<State, StoreError> {
        let entry = self.bucket.last(&self.subject(key)).await?;
        Ok(entry
            .map(|entry| State {
                revision: entry.sequence,
                value: (!entry.is_removal).then_some(entry.payload),
            })
            .unwrap_or_default())
    }

    /// Only the work that writes a key `remembers` what it reads, as any other read may be overtaken by a write.
    pub async fn get(&self, key: &str, remembers: bool) -> Result<State, StoreError> {
        if let Some(state) = self.cache.lock().0.get(key) {
            return Ok(state.clone());
        }
        let state = self.read(key).await?;
        if remembers {
            self.remember(key, state.clone());
        }
        Ok(state)
    }

    /// Makes the `change` of the plan `id`, unless it is made already, and gives what is then stored. That is
    /// something else if the key has been changed in another way.
    pub async fn put(&self, key: &str, change: &State, id: u64) -> Result<State, StoreError> {
        let mut headers = HeaderMap::new();
        headers.insert(PLAN, id.to_string());
        headers.insert("Nats-Expected-Last-Subject-Sequence", change.revision.to_string());
        if change.value.is_none() {
            headers.insert("KV-Operation", "DEL");
        }
        let payload = change.value.clone().unwrap_or_default();
        let now = match self.bucket.publish(self.subject(key), headers, payload).await? {
            Some(revision) => State { revision, ..change.clone() },
            None => self.read(key).await?,
        };
        if now.revision == change.revision {
            return Err(self.bucket.failed("its servers do not yet agree on the last write"));
        }
        self.remember(key, now.clone());
        Ok(now)
    }

    pub async fn clear(&self) -> Result<(), StoreError> {
        self.bucket.purge(&self.filter()).await
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn any_text_is_a_key_of_its_own(a in "[=A. *>é]{0,3}|.{250,300}", b in "[=A. *>é]{0,3}") {
            prop_assert_eq!(escaped(&a) == escaped(&b), a == b);
            let is_part = |part: &str| !part.is_empty() && part.chars().all(|c| c.is_ascii_alphanumeric() || "-_/=".contains(c));
            prop_assert!(escaped(&a).split('.').all(is_part) && escaped(&a).len() < 400);
        }
    }
}
