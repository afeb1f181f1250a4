//! The orders that the holder of a role takes from `wash es`.

use std::sync::Arc;

use espalier_client::Listener;
use espalier_protocol::command::Ack;
use espalier_store::StoreError;
use serde::{Deserialize, Serialize};

use super::dead_letters::DEAD;
use super::ledger::{Cursor, EVENTS};
use super::role::Kind;
use super::session::Session;
use super::skipped::Skipped;
use super::stores::Stores;

/// Under it, the holder of each role takes orders. Actors cannot reach it.
pub(super) const ORDERS: &str = "wasmbus.es";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Order {
    /// Hear the event with this sequence again.
    Retry(u64),
    /// Let commands run without the event with this sequence.
    Waive(u64),
    /// Forget every state, and hear the whole log again.
    Rebuild {},
}

impl Session {
    pub(super) async fn serve_orders(self: &Arc<Self>) -> Result<(), StoreError> {
        let connection = self.context.stores.connection();
        let (sender, mut orders) = tokio::sync::mpsc::channel(64);
        let listen = move |message| drop(sender.try_send(message));
        let (_listener, _) =
            Listener::start(connection.clone(), format!("{ORDERS}.{}", self.title), None, listen);
        while let Some(message) = orders.recv().await {
            let order = espalier_protocol::command::parse(&message.payload);
            let outcome = match &order {
                Ok(Order::Retry(sequence)) => self.retry(*sequence).await?,
                Ok(Order::Waive(sequence)) => {
                    self.journal.ledger().skipped.remove(*sequence);
                    Ok(self.journal.commit().await?)
                }
                Ok(Order::Rebuild {})
                    if matches!(self.context.role.kind, Kind::Aggregate | Kind::Projector) =>
                {
                    // The next session begins it, so that no work of this one is under way.
                    self.context.rebuild.send_replace(Some(message.reply));
                    self.stop.cancel();
                    break;
                }
                Ok(Order::Rebuild {}) => Err("it would send everything again".to_owned()),
                Err(why) => Err(why.clone()),
            };
            answer(&self.context.stores, message.reply.as_deref(), outcome).await;
        }
        Ok(())
    }

    async fn retry(self: &Arc<Self>, sequence: u64) -> Result<Result<(), String>, StoreError> {
        if self.is_replaying() {
            return Ok(Err("it is hearing the log again after a recovery; try again once `wash es lag` shows that it has caught up".to_owned()));
        }
        let entry = if sequence == 0 { None } else { self.context.stores.events.get(sequence).await? };
        let Some(entry) = entry else { return Ok(Err("that event is no longer in the log".to_owned())) };
        {
            let cursor = &mut self.journal.ledger().cursors[EVENTS];
            if sequence > cursor.through || cursor.open.contains_key(&sequence) {
                return Ok(Ok(()));
            }
            cursor.open.insert(sequence, None);
        }
        if !self.admit(EVENTS, entry, None) {
            self.settle(EVENTS, sequence).await;
        }
        self.journal.commit().await.map(Ok)
    }

    /// Before any work of this session: starts a rebuild that was ordered, and finishes the start of any.
    pub(super) async fn begin_rebuild(&self) -> Result<(), StoreError> {
        if let Some(reply) = self.context.rebuild.send_replace(None) {
            {
                let mut ledger = self.journal.ledger();
                let created = ledger.cursors[EVENTS].created;
                ledger.cursors[EVENTS] = Cursor { created, ..Cursor::default() };
                ledger.skipped = Skipped::default();
                ledger.must_clear = self.context.role.kind == Kind::Aggregate;
            }
            self.journal.commit().await?;
            answer(&self.context.stores, reply.as_deref(), Ok(())).await;
        }
        if self.journal.ledger().must_clear {
            self.states.clear().await?;
            // An aggregate applies those events now, so a retry would apply them twice.
            if self.context.role.kind == Kind::Aggregate {
                self.context.stores.letters.purge(&format!("{DEAD}.{}", self.title)).await?;
            }
            let mut ledger = self.journal.ledger();
            ledger.must_clear = false;
            ledger.tally = None;
        }
        Ok(())
    }
}

async fn answer(stores: &Stores, subject: Option<&str>, outcome: Result<(), String>) {
    let body = serde_json::json!(outcome.map_or_else(Ack::refused, |()| Ack::accepted())).to_string();
    if let Some(subject) = subject {
        let _ = stores.connection().publish(subject.to_owned(), None, body.into()).await;
    }
}
