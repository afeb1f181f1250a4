//! Which lattice the stores belong to.
//!
//! Their names are Concordance's, and so the same for every lattice of a NATS account. Two lattices that both used them
//! would run each other's commands, so the first keeps them and any other is refused.

use std::time::SystemTime;

use espalier_contracts::eventsourcing::CONTRACT;
use espalier_protocol::{DEFAULT_CONTROL_PREFIX, Link, Subjects};
use espalier_store::LeaseStore;
use espalier_store::{Bucket, Log, Position, StoreError};
use serde::{Deserialize, Serialize};

use super::stores::{JOURNAL, Stores};
use crate::stored::{from_stored, to_stored};

/// The subject of the record in the journal.
const SUBJECT: &str = "lattice";

#[derive(Serialize, Deserialize)]
struct Owner {
    lattice: String,
}

async fn read(log: &Log) -> Result<Option<(String, Position)>, StoreError> {
    let Some(entry) = log.last(SUBJECT).await? else { return Ok(None) };
    let owner: Owner =
        from_stored(&entry.payload).map_err(|error| StoreError::new(JOURNAL, error.message))?;
    Ok(Some((owner.lattice, entry.position())))
}

async fn write(log: &Log, lattice: &str, position: Position) -> Result<bool, StoreError> {
    let record = to_stored(&Owner { lattice: lattice.to_owned() });
    Ok(log.swap_lease(SUBJECT, record, position).await?.is_some())
}

impl Stores {
    /// The lattice that they belong to, if any does yet.
    pub async fn owner(&self) -> Result<Option<String>, StoreError> {
        let Some(log) = self.existing_journals().await? else { return Ok(None) };
        if let Some((lattice, _)) = read(&log).await? {
            return Ok(Some(lattice));
        }
        // Stores from before there was such a record stay with the lattice that has had a link to them for longest.
        let mut oldest = None;
        for usage in self.jetstream.usage().await? {
            if let Some(lattice) = usage.stream.strip_prefix("KV_LATTICEDATA_")
                && let Some(since) = self.linked_since(lattice).await?
                && oldest.as_ref().is_none_or(|(earliest, _)| since < *earliest)
            {
                oldest = Some((since, lattice.to_owned()));
            }
        }
        Ok(oldest.map(|(_, lattice)| lattice))
    }

    /// When the oldest of the event-sourcing links of `lattice` was put.
    async fn linked_since(&self, lattice: &str) -> Result<Option<SystemTime>, StoreError> {
        let Ok(subjects) = Subjects::new(lattice, DEFAULT_CONTROL_PREFIX) else { return Ok(None) };
        let mut scan = Bucket::find(&self.jetstream, &subjects.lattice_bucket()).await?.scan().await?;
        while let Some(entry) = scan.next().await? {
            let link = serde_json::from_slice::<Link>(&entry.payload)
                .ok()
                .filter(|_| entry.subject.contains(".LINKDEF_"));
            if link.is_some_and(|link| link.contract_id == CONTRACT) {
                return Ok(entry.time);
            }
        }
        Ok(None)
    }

    /// Fails if they belong to a lattice other than `lattice`.
    pub async fn check_owner(&self, lattice: &str) -> Result<(), StoreError> {
        let Some(owner) = self.owner().await?.filter(|owner| owner != lattice) else { return Ok(()) };
        Err(self.events.failed(format!(
            "the event-sourcing streams of this NATS account belong to the lattice {owner:?}; give {lattice:?} an account or \
             a JetStream domain of its own or, if it replaces {owner:?}, run `wash es adopt -x {lattice}`"
        )))
    }

    /// Makes them those of `lattice`, unless they are another's.
    pub(super) async fn claim(&self, lattice: &str) -> Result<(), StoreError> {
        loop {
            self.check_owner(lattice).await?;
            let log = self.journals().await?;
            match read(&log).await? {
                Some((owner, _)) if owner == lattice => return Ok(()),
                Some(_) => {}
                None if write(&log, lattice, Position::default()).await? => return Ok(()),
                None => {}
            }
        }
    }

    /// Hands them to `lattice`, with all that they hold. Their present owner must have no link to them.
    pub async fn adopt(&self, lattice: &str) -> Result<(), StoreError> {
        let Some(log) = self.existing_journals().await? else { return Ok(()) };
        let position = read(&log).await?.map(|(_, position)| position).unwrap_or_default();
        if let Some(owner) = self.owner().await?.filter(|owner| owner != lattice)
            && self
                .jetstream
                .usage()
                .await?
                .iter()
                .any(|usage| usage.stream == format!("KV_LATTICEDATA_{owner}"))
            && self.linked_since(&owner).await?.is_some()
        {
            return Err(self.events.failed(format!(
                "the lattice {owner:?} still has links for {CONTRACT}; undeploy its application, or delete them with `wash link del`"
            )));
        }
        match write(&log, lattice, position).await? {
            true => Ok(()),
            false => Err(self.events.failed("another lattice has adopted it at the same moment")),
        }
    }
}
