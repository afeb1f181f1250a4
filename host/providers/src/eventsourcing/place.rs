//! Where a session begins in a stream, which may be new to the role, made anew, or short of entries.

use espalier_store::{Entry, StoreError};

use super::ledger::{Cursor, EVENTS};
use super::session::Session;
use super::skipped::Skipped;

impl Session {
    /// A new role goes on from where its consumer is, which another provider may have used.
    pub(super) async fn find_place(&self, side: usize) -> Result<(), StoreError> {
        let (consumer, stream) = (&self.sides[side].consumer, &self.sides[side].consumer.stream);
        let (progress, extent) = (consumer.ensure().await?, stream.extent().await?);
        let Cursor { created, through, newest, .. } = self.journal.ledger().cursors[side];
        let first = stream.following(&consumer.filter, 0).await?;
        let latest = if through > 0 { stream.get(through).await? } else { None };
        let is_usurper = |entry: &Entry| entry.sequence <= through && entry.time > newest;
        let (mut ledger, is_short) = (self.journal.ledger(), extent.last < through);
        // Servers may tell different times for the making of one stream, so that alone does not decide.
        if first.as_ref().is_some_and(is_usurper)
            || is_short && created != Some(extent.created) && first.is_none()
        {
            tracing::warn!(
                "{} has been made anew, so {} reads it from its start",
                stream.name,
                consumer.name
            );
            ledger.cursors[side] = Cursor::default();
            if side == EVENTS {
                (ledger.published, ledger.skipped) = (0, Skipped::default());
            }
        } else if is_short || side == EVENTS && latest.as_ref().is_some_and(is_usurper) {
            return Err(stream.failed(format!(
                "it no longer has all of the {through} entries that {} has read; if they are lost for good, stop the provider, \
                 delete that consumer, and purge $ESPALIER.CC.{} in CC_JOURNAL",
                consumer.name, self.title
            )));
        } else if created.is_none() {
            (ledger.cursors[side].through, ledger.cursors[side].newest) =
                (progress.acked.min(extent.last), extent.last_time);
        }
        ledger.cursors[side].created = Some(extent.created);
        Ok(())
    }
}
