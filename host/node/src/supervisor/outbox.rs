//! Reports outcomes once they are true, and in order for each actor or provider.
//!
//! "Started" waits until calls can arrive, and "stopped" until the last has finished. The
//! supervisor waits for neither.

use std::collections::HashMap;

use espalier_protocol::command::Ack;
use futures::future::{BoxFuture, OptionFuture};
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use tokio::task::JoinHandle;

use crate::events::{Events, PendingEvent};

/// A command's place among those that the host has taken on, and the way to its sender.
pub(crate) struct Ticket {
    pub(super) _place: OwnedSemaphorePermit,
    pub(super) outcome: oneshot::Sender<Ack>,
}

impl Ticket {
    pub(super) fn settle(self, ack: Ack) {
        let _ = self.outcome.send(ack);
    }
}

pub(super) struct Outbox {
    pub events: Events,
    /// The latest report about each actor or provider.
    latest: HashMap<String, JoinHandle<()>>,
}

impl Outbox {
    pub fn new(events: Events) -> Self {
        Self { events, latest: HashMap::new() }
    }

    /// Publishes `notices` about `subject` after `condition` and all earlier reports about it.
    pub fn report(
        &mut self,
        subject: &str,
        condition: Option<BoxFuture<'static, ()>>,
        notices: Vec<PendingEvent>,
        ticket: Ticket,
    ) {
        let outcome = async move {
            OptionFuture::from(condition).await;
            (notices, Ack::accepted())
        };
        self.report_outcome(subject, outcome, ticket);
    }

    /// Like [`Self::report`], where what there is to say is not known yet.
    pub fn report_outcome(
        &mut self,
        subject: &str,
        outcome: impl Future<Output = (Vec<PendingEvent>, Ack)> + Send + 'static,
        ticket: Ticket,
    ) {
        if self.latest.len() == self.latest.capacity() {
            self.latest.retain(|_, report| !report.is_finished());
        }
        let earlier = self.latest.remove(subject);
        let events = self.events.clone();
        let report = tokio::spawn(async move {
            let (_, (notices, ack)) = tokio::join!(OptionFuture::from(earlier), outcome);
            notices.into_iter().for_each(|notice| events.emit(notice));
            ticket.settle(ack);
        });
        self.latest.insert(subject.to_owned(), report);
    }

    /// Reports at once that a command has failed.
    pub fn fail(&self, notices: Vec<PendingEvent>, error: String, ticket: Ticket) {
        tracing::warn!("{}", espalier_protocol::text::printable(&error));
        notices.into_iter().for_each(|notice| self.events.emit(notice));
        ticket.settle(Ack::refused(error));
    }

    /// Returns once everything has been reported.
    pub async fn settled(&mut self) {
        for (_, report) in self.latest.drain() {
            let _ = report.await;
        }
    }
}
