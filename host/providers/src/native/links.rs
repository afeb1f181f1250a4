//! Giving links to a provider process, and finding out whether it took them.
//!
//! A provider answers no link notice, ignores a second one for the same actor, and may handle a put
//! before the delete that was sent first. But it refuses a call from an actor that it has no link to,
//! in words of its own. So a call of an operation that nobody serves shows how far it has got.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_concurrency::Backoff;
use espalier_protocol::provider::{self, DELETE_LINK, PUT_LINK, UNLINKED};
use espalier_protocol::{Call, CallErrorKind, CallResult, Entity, Link};
use parking_lot::{Mutex, MutexGuard};

use super::Session;
use crate::{Binding, LinkError, LinkedActor, Provider};

const CHECK: &str = "Espalier.LinkCheck";
const NOT_ACCEPTED: &str = "the provider has not accepted the link; its lines in the host's log may say why";
/// How long a provider may take to act on a notice before the link counts as failed, for now.
const ACCEPT_TIMEOUT: Duration = Duration::from_secs(3);
/// A provider refuses an actor's calls before it begins to let go of that actor's resources.
const RELEASE: Duration = Duration::from_millis(100);
/// A provider works on one link at a time, and may take minutes to give up on a backend. Offers of a
/// link that it has not taken would pile up unless the pause between them grew that long.
const LONGEST_PAUSE: Duration = Duration::from_secs(150);
const OFFERS: Backoff = Backoff::new(2 * ACCEPT_TIMEOUT.as_millis() as u64, LONGEST_PAUSE.as_millis() as u64);
/// Between checks of whether it has acted on a notice.
const CHECKS: Backoff = Backoff::new(5, 250);

/// Whether a provider wrote `line` only because of a check.
pub(super) fn is_about_a_check(line: &str) -> bool {
    line.contains("LinkCheck") || says_unlinked(line)
}

/// The second wording is that of providers built for wasmCloud 0.81 and 0.82.
fn says_unlinked(text: &str) -> bool {
    text.contains(UNLINKED) || text.contains("is not linked to this provider")
}

/// What the process was last told about each actor.
pub(super) struct Links(Mutex<HashMap<String, LinkState>>);

#[derive(Clone)]
struct LinkState {
    link: Link,
    is_withdrawn: bool,
    /// Whether it has been seen to have a link since it was told.
    is_confirmed: bool,
    /// Whether that could be an earlier link, which it was still working on when this one came.
    is_doubtful: bool,
    at: Instant,
    /// How long after that the same link may be offered again.
    pause: Duration,
    /// How often it has been offered since it was last put.
    offers: u32,
}

impl LinkState {
    fn now(link: Link) -> Self {
        Self {
            link,
            is_withdrawn: false,
            is_confirmed: false,
            is_doubtful: false,
            at: Instant::now(),
            pause: Duration::ZERO,
            offers: 0,
        }
    }

    /// Whether the process may yet finish taking a link that has been withdrawn.
    fn may_come_back(&self) -> bool {
        self.is_withdrawn && (!self.is_confirmed || self.is_doubtful) && self.at.elapsed() < 4 * LONGEST_PAUSE
    }
}

impl Links {
    pub fn new(links: Vec<Link>) -> Self {
        Self(Mutex::new(
            links.into_iter().map(|link| (link.actor_id.clone(), LinkState::now(link))).collect(),
        ))
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, LinkState>> {
        self.0.lock()
    }
}

impl Session {
    /// Takes away the link of every actor that is not `wanted`.
    pub async fn keep_only(&self, wanted: impl Fn(&str) -> bool) {
        let is_unwanted = |(actor, state): &(&String, &LinkState)| {
            (!state.is_withdrawn || state.may_come_back()) && !wanted(actor)
        };
        let unwanted: Vec<(String, bool)> = self
            .0
            .links
            .lock()
            .iter()
            .filter(is_unwanted)
            .map(|(actor, state)| (actor.clone(), state.is_withdrawn))
            .collect();
        for (actor, is_withdrawn) in unwanted {
            if (!is_withdrawn || self.is_linked(&actor, Instant::now() + ACCEPT_TIMEOUT).await == Ok(true))
                && !wanted(&actor)
            {
                self.withdraw(&actor).await;
            }
        }
    }

    async fn withdraw(&self, actor: &str) {
        let link = self.0.links.lock().get_mut(actor).map(|state| {
            state.is_withdrawn = true;
            provider::encode(&state.link)
        });
        if let Some(link) = link {
            let _ = tokio::time::timeout(ACCEPT_TIMEOUT, self.0.endpoint.publish(DELETE_LINK, link)).await;
        }
    }

    /// Returns once the process has `link`, with exactly its values.
    async fn give(&self, link: &Link) -> Result<(), LinkError> {
        let actor = &link.actor_id;
        self.0.output.hide_values(link);
        loop {
            let known = self.0.links.lock().get(actor).cloned();
            let is_current = known.as_ref().is_some_and(|state| state.link == *link && !state.is_withdrawn);
            if !is_current || !self.is_linked(actor, Instant::now() + ACCEPT_TIMEOUT).await? {
                let earlier_offer = known.as_ref().filter(|_| is_current);
                if earlier_offer.is_some_and(|state| state.at.elapsed() < state.pause) {
                    return Err(LinkError::Unavailable(NOT_ACCEPTED.to_owned()));
                }
                let offers = earlier_offer.map_or(1, |state| state.offers + 1);
                let pause = OFFERS.delay(offers - 1);
                if known.is_some() && !is_current {
                    self.withdraw(actor).await;
                    self.wait_until(actor, false, "the provider has not let go of the link's earlier values")
                        .await?;
                    tokio::time::sleep(RELEASE).await;
                }
                let is_doubtful = known
                    .is_some_and(|state| state.is_doubtful || state.link != *link && !state.is_confirmed);
                self.0.links.lock().insert(
                    actor.clone(),
                    LinkState { is_doubtful, pause, offers, ..LinkState::now(link.clone()) },
                );
                let _ = tokio::time::timeout(
                    ACCEPT_TIMEOUT,
                    self.0.endpoint.publish(PUT_LINK, provider::encode(link)),
                )
                .await;
                self.wait_until(actor, true, NOT_ACCEPTED).await?;
            }
            let was_doubtful = self.0.links.lock().get_mut(actor).is_some_and(|state| {
                state.is_confirmed = true;
                std::mem::take(&mut state.is_doubtful)
            });
            if !was_doubtful {
                return Ok(());
            }
            self.withdraw(actor).await;
        }
    }

    async fn wait_until(&self, actor: &str, linked: bool, otherwise: &str) -> Result<(), LinkError> {
        let deadline = Instant::now() + ACCEPT_TIMEOUT;
        for pause in CHECKS.delays().take_while(|pause| Instant::now() + *pause < deadline) {
            tokio::time::sleep(pause).await;
            if self.is_linked(actor, deadline + ACCEPT_TIMEOUT).await? == linked {
                return Ok(());
            }
        }
        Err(LinkError::Unavailable(otherwise.to_owned()))
    }

    async fn is_linked(&self, actor: &str, deadline: Instant) -> Result<bool, LinkError> {
        let call =
            Call::new(Arc::new(Entity::actor(actor)), self.0.entity.clone(), CHECK, Bytes::new(), deadline);
        match tokio::time::timeout_at(deadline.into(), self.call(call)).await {
            Ok(Err(error)) if error.kind == CallErrorKind::Unreachable => {
                Err(LinkError::Unavailable("the provider has ended".to_owned()))
            }
            Ok(answer) => Ok(!answer.is_err_and(|error| says_unlinked(&error.message))),
            Err(_) => Err(LinkError::Unavailable("the provider does not answer calls".to_owned())),
        }
    }
}

#[async_trait::async_trait]
impl Provider for Session {
    async fn bind(&self, link: &Link, _: Arc<dyn LinkedActor>) -> Result<Arc<dyn Binding>, LinkError> {
        self.give(link).await.map(|()| Arc::new(self.clone()) as Arc<dyn Binding>)
    }

    /// Its process has one link per actor.
    fn overlaps(&self) -> bool {
        false
    }

    fn renew(&self, link: &Link) {
        if let Some(state) = self.0.links.lock().get_mut(&link.actor_id) {
            state.pause = Duration::ZERO;
            state.offers = 0;
        }
    }
}

/// Closing one does nothing: [`Session::keep_only`] and the next binding tell the process.
#[async_trait::async_trait]
impl Binding for Session {
    fn status(&self) -> Result<String, String> {
        Ok("accepted by the provider".to_owned())
    }

    async fn call(&self, call: Call) -> CallResult {
        Session::call(self, call).await
    }
}
