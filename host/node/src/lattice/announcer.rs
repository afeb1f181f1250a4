//! One event for each change to a link, however many hosts see it.
//!
//! Events follow from the bucket and not from requests, because classic clients write to the bucket
//! themselves. The host that first creates a key for the change publishes its event.

use bytes::Bytes;
use espalier_store::Bucket;
use serde_json::json;
use tokio::sync::mpsc;

use super::snapshot::LinkChange;
use crate::events::Events;

/// Takes changes, each with its revision, until their sender is dropped.
pub(super) async fn announce(
    mut changes: mpsc::Receiver<(LinkChange, u64)>,
    mut once: Bucket,
    events: Events,
) {
    while let Some((change, revision)) = changes.recv().await {
        let (name, route) = match change {
            LinkChange::Set(route) => ("linkdef_set", route),
            LinkChange::Deleted(route) => ("linkdef_deleted", route),
        };
        let id = route.key.id();
        let link = &route.link;
        let key = format!("{id}.{revision}");
        let mut outcome = once.swap(&key, Bytes::new(), 0).await;
        if outcome.is_err()
            && let Ok(reopened) = once.reopen().await
        {
            once = reopened;
            outcome = once.swap(&key, Bytes::new(), 0).await;
        }
        // If hosts cannot agree, an event twice is better than none.
        if !matches!(outcome, Ok(None)) {
            // Values may be secret, and everyone may hear events. Classic readers require the field.
            let data = json!({
                "id": id, "actor_id": link.actor_id, "provider_id": link.provider_id,
                "link_name": link.link_name, "contract_id": link.contract_id, "values": {},
            });
            events.emit((name, data));
        }
    }
}
