//! The events that an aggregate has failed to apply. A command must not run on a state that lacks one.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// They are part of each write to the journal.
const MOST: usize = 1024;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Skipped {
    /// By sequence, a digest of each one's key.
    keys: BTreeMap<u64, String>,
    /// Whether there have been more, whose keys are not known.
    is_overfull: bool,
}

fn digest(key: &str) -> String {
    espalier_protocol::hex_sha256(&[key.as_bytes()])[..16].to_owned()
}

impl Skipped {
    pub fn add(&mut self, sequence: u64, key: &str) {
        if self.keys.len() < MOST || self.has(sequence) {
            self.keys.insert(sequence, digest(key));
        } else {
            self.is_overfull = true;
        }
    }

    /// How many keys take no commands. If there are too many to know, that is all of them, and this is the least that it can be.
    pub fn count_keys(&self) -> usize {
        self.keys.values().collect::<std::collections::BTreeSet<_>>().len()
    }

    pub fn has(&self, sequence: u64) -> bool {
        self.keys.contains_key(&sequence)
    }

    pub fn remove(&mut self, sequence: u64) {
        self.keys.remove(&sequence);
    }

    /// Why no command can run for `key`, if that is so.
    pub fn check(&self, key: &str) -> Result<(), String> {
        if self.is_overfull {
            return Err(format!(
                "the aggregate has failed to apply over {MOST} events; mend it, and run `wash es rebuild`"
            ));
        }
        let digest = (!self.keys.is_empty()).then(|| digest(key));
        self.keys.iter().find(|(_, known)| digest.as_ref() == Some(known)).map_or(Ok(()), |(sequence, _)| {
            Err(format!("the key's state lacks event {sequence}, which is a dead letter; retry or drop that, or run `wash es rebuild`"))
        })
    }
}

#[test]
fn only_its_own_key_is_held_up_until_there_are_too_many_to_know() {
    let mut skipped = Skipped::default();
    skipped.add(7, "a");
    assert!(skipped.check("a").unwrap_err().contains("event 7") && skipped.check("b").is_ok());
    skipped.remove(7);
    assert!(skipped.check("a").is_ok());
    (0..=MOST as u64).for_each(|sequence| skipped.add(sequence, "a"));
    assert!(skipped.check("b").is_err() && skipped.keys.len() == MOST);
}
