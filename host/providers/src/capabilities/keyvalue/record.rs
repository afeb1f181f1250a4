//! How a key is kept in JetStream.
//!
//! Each key is one subject, and each change to it one record, written by compare-and-set. Text
//! replaces what was there. A list or set is the run of its changes, and each record sums up the
//! state after it, so an append reads and writes one record at any length.

use espalier_contracts::keyvalue::ByteBuf;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Record {
    /// The subject has only its digest.
    pub key: String,
    pub content: Content,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Content {
    /// The key was removed.
    Nothing,
    Text {
        value: String,
        /// In milliseconds since 1970.
        expires: Option<u64>,
    },
    /// A value that is not UTF-8.
    Bytes(ByteBuf),
    Collection {
        after: Summary,
        step: Step,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Kind {
    List,
    Set,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Step {
    /// A new item, whose id is the number of this step. Its mark is random.
    Add { mark: u64, value: String },
    /// The item with this id and mark goes.
    Remove { mark: u64, id: u64 },
}

impl Step {
    pub fn add(value: String) -> Self {
        Self::Add { mark: rand::random(), value }
    }
}

/// The state of a list or set.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Summary {
    pub kind: Kind,
    /// Random, and new each time that the key starts from empty.
    pub life: u64,
    /// How many steps this life has had.
    pub steps: u64,
    pub length: u32,
    /// The marks of its items, joined by XOR. It tells a reader whether it holds exactly those, although
    /// spent records are erased and a server that loses its last writes uses their places again.
    pub checksum: u64,
}

impl Summary {
    pub fn empty(kind: Kind) -> Self {
        Self { kind, life: rand::random(), steps: 0, length: 0, checksum: 0 }
    }

    pub fn after(self, step: &Step) -> Self {
        let (length, mark) = match step {
            Step::Add { mark, .. } => (self.length.saturating_add(1), mark),
            Step::Remove { mark, .. } => (self.length.saturating_sub(1), mark),
        };
        Self { steps: self.steps + 1, length, checksum: self.checksum ^ mark, ..self }
    }
}

#[test]
fn the_stored_form_does_not_change() {
    use crate::stored::{from_stored, to_stored};

    let step = Step::Add { mark: 9, value: "v".into() };
    let after = Summary { life: 7, ..Summary::empty(Kind::List) }.after(&step);
    let record = Record { key: "k".into(), content: Content::Collection { after, step } };
    let stored: &[u8] =
        b"\x01\x82\xa3key\xa1k\xa7content\x81\xaacollection\x82\xa5after\x85\xa4kind\xa4list\xa4life\x07\
        \xa5steps\x01\xa6length\x01\xa8checksum\x09\xa4step\x81\xa3add\x82\xa4mark\x09\xa5value\xa1v";
    assert_eq!(to_stored(&record), stored);
    assert_eq!(from_stored::<Record>(stored).unwrap(), record);
    assert!(from_stored::<Record>(&[&[2], &stored[1..]].concat()).is_err());
}
