//! JetStream as Espalier uses it.
//!
//! A [`Bucket`] holds one value per key, and a [`Watcher`] mirrors one through any outage. A [`Log`]
//! holds a run of entries per subject, and adds to it by compare-and-set. A [`Stream`] has a layout that
//! others decide, and a [`Feed`] reads one in order through a shared consumer. Nothing here waits for a
//! connection that is down: a write that sat in the client would be made after it was said to fail.

mod artifacts;
mod bucket;
mod durable;
mod entry;
mod error;
mod feed;
mod jetstream;
mod lease;
mod lineage;
mod log;
mod reserve;
mod scan;
mod stream;
mod usage;
mod watcher;

pub use artifacts::Artifacts;
pub use bucket::Bucket;
pub use durable::{Durable, Progress, Receipt};
pub use entry::{Entry, Position};
pub use error::StoreError;
pub use feed::{Feed, Item};
pub use jetstream::JetStream;
pub use lease::{Lease, LeaseStore};
pub use log::{Log, Write};
pub use scan::Scan;
pub use stream::{Extent, Stream};
pub use usage::{AccountUsage, Usage};
pub use watcher::{Batch, Change, Watcher};
