//! One holder at a time, by compare-and-set.

use bytes::Bytes;

use crate::{Bucket, Log, Position, StoreError, Write};

/// One party's view of a record that says who holds something.
///
/// The holder renews the lease by rewriting the record. Others poll it, and may take it once it has stood still for a
/// number of their own polls, so no clock is compared with another. If they are wrong, that costs only time: every
/// write expects the [`Self::token`], and so a holder that has been replaced can write nothing.
///
/// The record's format is its user's, and may hold the very state that the lease guards.
pub struct Lease {
    key: String,
    holder: String,
    max_unchanged: u32,
    position: Position,
    unchanged: u32,
}

impl Lease {
    /// The lease under `key`, for `holder`. Another's has expired once `max_unchanged` polls in a row show no renewal.
    pub fn new(key: &str, holder: &str, max_unchanged: u32) -> Self {
        Self {
            key: key.to_owned(),
            holder: holder.to_owned(),
            max_unchanged,
            position: Position::default(),
            unchanged: 0,
        }
    }

    /// Whom this party writes into the record.
    pub fn holder(&self) -> &str {
        &self.holder
    }

    /// The fencing token: the sequence of the latest record that this party has read or written.
    pub fn token(&self) -> u64 {
        self.position.sequence
    }

    /// How many polls in a row have found the record as it was.
    pub fn unchanged(&self) -> u32 {
        self.unchanged
    }

    /// Forgets those, as a party must that could not reach the record for a while.
    pub fn restart_count(&mut self) {
        self.unchanged = 0;
    }

    /// Reads the record.
    pub async fn poll(&mut self, store: &impl LeaseStore) -> Result<Option<Bytes>, StoreError> {
        let (record, position) = store.read_lease(&self.key).await?;
        self.unchanged = if position.sequence == self.token() { self.unchanged + 1 } else { 0 };
        self.position = position;
        Ok(record)
    }

    /// Whether this party may take it, if the latest poll named `holder`. That is empty if the last one resigned.
    pub fn is_free(&self, holder: &str) -> bool {
        holder.is_empty() || holder == self.holder || self.unchanged >= self.max_unchanged
    }

    /// Takes, renews or gives up the lease, as `record` says. It is `false` if another party has written since.
    pub async fn write(&mut self, store: &impl LeaseStore, record: Bytes) -> Result<bool, StoreError> {
        let written = store.swap_lease(&self.key, record, self.position).await?;
        self.position = written.map_or(self.position, Position::from);
        Ok(written.is_some())
    }
}

/// Where the record of a [`Lease`] is kept.
pub trait LeaseStore: Sync {
    /// The record under `key`, and where that stands.
    fn read_lease(
        &self,
        key: &str,
    ) -> impl Future<Output = Result<(Option<Bytes>, Position), StoreError>> + Send;

    /// Stores `record`, and gives its sequence, unless someone has written `key` since `position`.
    fn swap_lease(
        &self,
        key: &str,
        record: Bytes,
        position: Position,
    ) -> impl Future<Output = Result<Option<u64>, StoreError>> + Send;
}

impl LeaseStore for Bucket {
    async fn read_lease(&self, key: &str) -> Result<(Option<Bytes>, Position), StoreError> {
        self.get(key).await.map(|(record, revision)| (record, revision.into()))
    }

    async fn swap_lease(
        &self,
        key: &str,
        record: Bytes,
        position: Position,
    ) -> Result<Option<u64>, StoreError> {
        self.swap(key, record, position.sequence).await
    }
}

impl LeaseStore for Log {
    async fn read_lease(&self, key: &str) -> Result<(Option<Bytes>, Position), StoreError> {
        let entry = self.last(key).await?;
        Ok(entry.map(|entry| (Some(entry.payload.clone()), entry.position())).unwrap_or_default())
    }

    async fn swap_lease(
        &self,
        key: &str,
        record: Bytes,
        position: Position,
    ) -> Result<Option<u64>, StoreError> {
        self.write(key, record, Write::REPLACE.using_reserve().after(position)).await
    }
}
