//! Which host leads. The leader renews a [`Lease`] at each heartbeat, and the others poll it.
//!
//! Every host reads the lease at each heartbeat, so the list of all hosts has a key of its own, which only a successor reads.

use std::collections::{BTreeMap, BTreeSet};

use espalier_store::{Bucket, Lease, StoreError};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::lattice::json;

const KEY: &str = "leader";
/// The hosts that the leader knew, whom its successor must hear or give up before moving their work.
const HOSTS: &str = "hosts";
/// For this many heartbeats, a lease may go unrenewed.
const MAX_MISSED_RENEWALS: u32 = 4;

/// Hosts by their ids, each with the heartbeats for which it has been silent.
pub(super) type MissedHeartbeats = BTreeMap<String, u32>;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Entry {
    /// Empty if the leader has resigned.
    host: String,
    /// Those of the [`HOSTS`] that have missed a heartbeat.
    silent: MissedHeartbeats,
}

/// What a heartbeat has shown.
pub(super) enum Role {
    Following,
    /// This host has led without a break.
    Leading,
    /// It leads from now on, and should expect these hosts.
    Taken(MissedHeartbeats),
}

pub(super) struct LeaderElection {
    bucket: Bucket,
    lease: Lease,
    is_held: bool,
    /// The [`HOSTS`] as this host has written them in its present term.
    hosts: Option<BTreeSet<String>>,
    hosts_revision: u64,
    holder: watch::Sender<Option<String>>,
}

impl LeaderElection {
    pub fn new(bucket: Bucket, id: &str, holder: watch::Sender<Option<String>>) -> Self {
        Self {
            bucket,
            lease: Lease::new(KEY, id, MAX_MISSED_RENEWALS),
            is_held: false,
            hosts: None,
            hosts_revision: 0,
            holder,
        }
    }

    /// Renews the lease with `membership`, or watches it. An error means that this host cannot hear.
    pub async fn heartbeat(&mut self, membership: MissedHeartbeats) -> Result<Role, StoreError> {
        let role = self.renew_or_poll(membership).await;
        if role.is_err() {
            self.lease.restart_count();
            self.bucket = self.bucket.reopen().await?;
        }
        role
    }

    /// Whether the latest heartbeat has shown that some host can write the lease.
    pub fn is_moving(&self) -> bool {
        self.is_held || self.lease.unchanged() == 0
    }

    async fn renew_or_poll(&mut self, membership: MissedHeartbeats) -> Result<Role, StoreError> {
        if self.is_held && self.write(true, &membership).await? {
            self.list(&membership).await?;
            return Ok(Role::Leading);
        }
        let bytes = self.lease.poll(&self.bucket).await?;
        let entry: Entry = bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default();
        self.is_held = false;
        if !self.lease.is_free(&entry.host) {
            return Ok(self.follow(entry));
        }
        let known = self.inherit(&entry, membership).await?;
        if !self.write(true, &known).await? {
            return Ok(self.follow(entry));
        }
        self.hosts = None;
        self.list(&known).await?;
        self.is_held = true;
        self.holder.send_replace(Some(self.lease.holder().to_owned()));
        Ok(Role::Taken(known))
    }

    fn follow(&self, entry: Entry) -> Role {
        self.holder.send_replace(Some(entry.host).filter(|host| !host.is_empty()));
        Role::Following
    }

    /// If the bucket was lost, only this host's own `membership` still says whom to wait for.
    async fn inherit(
        &mut self,
        entry: &Entry,
        membership: MissedHeartbeats,
    ) -> Result<MissedHeartbeats, StoreError> {
        let (bytes, revision) = self.bucket.get(HOSTS).await?;
        self.hosts_revision = revision;
        let hosts: Vec<String> =
            bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default();
        let mut known: MissedHeartbeats =
            hosts.into_iter().map(|host| (host, 0)).chain(entry.silent.clone()).chain(membership).collect();
        if let Some(silence) = known.get_mut(&entry.host) {
            *silence = self.lease.unchanged();
        }
        Ok(known)
    }

    /// Lets the next heartbeat of any host take the lease, this one's too.
    pub async fn resign(&mut self, membership: MissedHeartbeats) {
        // Only a host that has just renewed its lease writes the list.
        if self.is_held && matches!(self.write(true, &membership).await, Ok(true)) {
            let _ = self.list(&membership).await;
            let _ = self.write(false, &membership).await;
        }
        self.is_held = false;
    }

    async fn list(&mut self, membership: &MissedHeartbeats) -> Result<(), StoreError> {
        if !self.hosts.as_ref().is_some_and(|hosts| hosts.iter().eq(membership.keys())) {
            let hosts: BTreeSet<String> = membership.keys().cloned().collect();
            (self.hosts_revision, self.hosts) =
                match self.bucket.swap(HOSTS, json(&hosts), self.hosts_revision).await? {
                    Some(written) => (written, Some(hosts)),
                    // Another host has written it. The next renewal shows which of the two leads.
                    None => (self.bucket.get(HOSTS).await?.1, None),
                };
        }
        Ok(())
    }

    async fn write(&mut self, holds: bool, membership: &MissedHeartbeats) -> Result<bool, StoreError> {
        let host = if holds { self.lease.holder() } else { "" }.to_owned();
        let silent = membership
            .iter()
            .filter(|(_, heartbeats)| **heartbeats > 0)
            .map(|(id, heartbeats)| (id.clone(), *heartbeats));
        self.lease.write(&self.bucket, json(&Entry { host, silent: silent.collect() })).await
    }
}
