//! A host's side of `wash doctor`.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use espalier_protocol::Checkup;
use espalier_store::{Bucket, StoreError};

use super::{Control, Reply, json};

/// Shorter than a client's patience, so that it hears the reason.
const PROBE_TIMEOUT: Duration = Duration::from_millis(3500);

/// For how long a refused publication is told of, and how many refusals are.
const RECENT: Duration = Duration::from_secs(300);
const MAX_DENIED: usize = 8;

impl Control {
    pub(super) async fn checkup(self: Arc<Self>) -> Reply {
        let mut checkup = Checkup::now();
        checkup.nats_version = self.connection.nats().server_info().version;
        checkup.wanted_replicas = self.jetstream.replicas();
        checkup.scheduler_error = self.stall.condition().map(|condition| condition.message);
        checkup.has_oversized_leaf = self.has_oversized_leaf;
        let connections = [&self.connection, &self.router.connection];
        checkup.denied = connections
            .iter()
            .flat_map(|connection| connection.denials().describe(RECENT))
            .take(MAX_DENIED)
            .collect();
        checkup.jetstream_error =
            match tokio::time::timeout(PROBE_TIMEOUT, self.try_jetstream(&mut checkup)).await {
                Ok(outcome) => outcome.err().map(|error| error.to_string()),
                Err(_) => Some("it does not answer".to_owned()),
            };
        json(&checkup)
    }

    async fn try_jetstream(&self, checkup: &mut Checkup) -> Result<(), StoreError> {
        checkup.js_domain = self.jetstream.domain().await?;
        checkup.replicas = Bucket::find(&self.jetstream, &self.subjects.lattice_bucket()).await?.replicas();
        // A server that is full, or has no quorum, may still answer questions.
        let scratch = Bucket::find(&self.jetstream, &self.subjects.once_bucket()).await?;
        scratch.put("checkup", Bytes::new()).await?;
        checkup.is_full = self.jetstream.is_full().await;
        Ok(())
    }
}
