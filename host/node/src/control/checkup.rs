//! A host's side of `wash doctor`.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use espalier_protocol::Checkup;
use espalier_store::{Bucket, StoreError};

use super::{Control, Reply, json};

/// Shorter than a client's patience, so that it hears the reason.
const PATIENCE: Duration = Duration::from_millis(3500);

impl Control {
    pub(super) async fn checkup(self: Arc<Self>) -> Reply {
        let mut checkup = Checkup::now();
        checkup.nats_version = self.connection.nats().server_info().version;
        checkup.wanted_replicas = self.jetstream.replicas();
        checkup.jetstream_error = match tokio::time::timeout(PATIENCE, self.try_jetstream(&mut checkup)).await
        {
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
        scratch.put("checkup", Bytes::new()).await.map(drop)
    }
}
