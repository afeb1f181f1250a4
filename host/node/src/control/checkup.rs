//! A host's side of `wash doctor`.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use espalier_protocol::{Checkup, HostWarning};
use espalier_store::{Bucket, StoreError};

use super::{Control, Reply, json};

/// Shorter than a client's patience, so that it hears the reason.
const PROBE_TIMEOUT: Duration = Duration::from_millis(3500);

/// For how long a refused publication is told of, and how many refusals are.
const RECENT: Duration = Duration::from_secs(300);
const MAX_DENIED: usize = 8;
/// How many actors are told of, so that the reply fits in a message.
const MAX_ACTORS: usize = 32;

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
        checkup.warnings = self.fresh_actors().chain(self.dropped_spans()).collect();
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
        // A full JetStream has given its reserve up, as it is meant to.
        if !checkup.is_full {
            checkup.warnings.extend(self.missing_reserve().await);
        }
        Ok(())
    }

    fn fresh_actors(&self) -> impl Iterator<Item = HostWarning> {
        let warning = |(name, reason): (String, String)| {
            HostWarning::new(
                format!(
                    "the actor {name:?} gets a fresh instance for each call, although it is to be warm, because {reason}"
                ),
                "update it to a version whose instances can serve several calls, or do not ask for warm ones",
            )
        };
        self.router.actors().into_iter().filter_map(|actor| actor.why_fresh()).take(MAX_ACTORS).map(warning)
    }

    fn dropped_spans(&self) -> Option<HostWarning> {
        let cause = self.router.telemetry.tracer.as_ref()?.failure()?;
        Some(HostWarning::new(
            format!("spans are dropped, as the collector does not take them: {cause}"),
            "mend the collector, or the host's OTEL_EXPORTER_OTLP_* variables",
        ))
    }

    async fn missing_reserve(&self) -> Option<HostWarning> {
        let error = self.reserve_failure.borrow().clone()?;
        // That attempt may be minutes old, and another host's may have succeeded.
        (!self.jetstream.has_reserve().await.ok()?).then(|| {
            HostWarning::new(
                format!("no room is kept for the lattice's own records, so guests' data can stop it from healing: {error}"),
                "raise the limit that it names and wait five minutes, or give hosts --js-max-bytes",
            )
        })
    }
}
