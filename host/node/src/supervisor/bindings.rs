//! Keeps a provider's bindings in step with the lattice's links.
//!
//! It compares the links that name the provider with those that it has bound, so links and
//! providers may arrive in any order. Each link has a task of its own, and one that fails or hangs
//! holds up no other.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use espalier_client::Listener;
use espalier_concurrency::Backoff;
use espalier_protocol::LinkKey;
use espalier_protocol::capability::ProviderInfo;
use espalier_protocol::text::printable;
use espalier_providers::{Binding, LinkError, Provider};
use futures::future::join_all;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::lattice::{Lattice, Route};
use crate::router::{Bindings, Local, LocalProvider, Phase, Router};

const BACKOFF: Backoff = Backoff::new(100, 3000);
/// How long the report of a start waits for the provider to take on the links that exist.
const FIRST_LINKS: Duration = Duration::from_secs(2);

/// Whether the provider has seen `revision`, and each link, or each of `actor`, works or has failed.
pub(crate) fn has_settled(bindings: &Bindings, revision: u64, actor: Option<&str>) -> bool {
    let mut links = bindings.links.iter().filter(|(key, _)| actor.is_none_or(|actor| key.actor_id == actor));
    bindings.revision >= revision && !links.any(|(_, (_, phase))| matches!(phase, Phase::Starting))
}

/// A provider whose links are being kept, and that other hosts can call.
pub(super) struct Serving {
    local: Local,
    listener: Listener,
    stop: DropGuard,
    binder: JoinHandle<()>,
}

impl Serving {
    /// The future is ready once calls can arrive, and the provider has tried the links that exist.
    pub fn start(
        provider: Arc<dyn Provider>,
        info: Option<&'static ProviderInfo>,
        local: Arc<LocalProvider>,
        router: &Arc<Router>,
        lattice: &Arc<Lattice>,
    ) -> (Self, impl Future<Output = ()> + Send + 'static + use<>) {
        let stop = CancellationToken::new();
        let revision = lattice.snapshot().revision;
        local.update(|bindings| *bindings = Bindings::default());
        local.set_outage(None);
        let binder = Binder {
            provider,
            info,
            local: local.clone(),
            router: router.clone(),
            lattice: lattice.clone(),
            draining: TaskTracker::new(),
        };
        let binder = tokio::spawn(Arc::new(binder).run(stop.clone()));
        let (listener, listening) = router.listen(Local::Provider(local.clone()));
        let serving =
            Self { local: Local::Provider(local.clone()), listener, stop: stop.drop_guard(), binder };
        let ready = async move {
            let settled = local.wait_for(Instant::now() + FIRST_LINKS, |bindings| {
                has_settled(bindings, revision, None).then_some(())
            });
            tokio::join!(listening, settled);
        };
        (serving, ready)
    }

    /// Takes no more work from outside the host. The future is ready once the work that it had is done.
    pub fn drain(self) -> impl Future<Output = ()> + Send + 'static {
        drop(self.stop);
        let calls = super::drain(self.local, self.listener);
        async { drop(tokio::join!(calls, self.binder)) }
    }

    /// Like [`Self::drain`], without waiting for calls.
    pub async fn abandon(self) {
        drop((self.stop, self.listener));
        let _ = self.binder.await;
    }
}

struct Binder {
    provider: Arc<dyn Provider>,
    /// What a built-in provider says of itself.
    info: Option<&'static ProviderInfo>,
    local: Arc<LocalProvider>,
    router: Arc<Router>,
    lattice: Arc<Lattice>,
    /// Bindings that are closed and still finishing their work.
    draining: TaskTracker,
}

struct Bound {
    route: Arc<Route>,
    revision: u64,
    stop: CancellationToken,
    /// Ends after `stop`, with the binding that is still open.
    task: JoinHandle<Open>,
}

type Open = Option<Arc<dyn Binding>>;

impl Binder {
    /// Returns after `stop`, once every binding is closed and has finished its work.
    async fn run(self: Arc<Self>, stop: CancellationToken) {
        let mut bound = HashMap::new();
        let mut changes = self.lattice.changes();
        loop {
            self.reconcile(&mut bound, &stop).await;
            if !matches!(stop.run_until_cancelled(changes.changed()).await, Some(Ok(()))) {
                break;
            }
        }
        join_all(
            bound
                .into_values()
                .map(|link| async { self.close(&mut link.task.await.unwrap_or_default()).await }),
        )
        .await;
        self.draining.close();
        self.draining.wait().await;
    }

    async fn reconcile(self: &Arc<Self>, bound: &mut HashMap<LinkKey, Bound>, stop: &CancellationToken) {
        let snapshot = Arc::clone(&self.lattice.snapshot());
        let me = self.local.entity();
        let wanted: HashMap<&LinkKey, &(Arc<Route>, u64)> =
            snapshot.links_to(me).map(|link| (&link.0.key, link)).collect();
        let phases = self.local.bindings();
        // Putting a link again leaves it alone if it works, and tries it again at once if not.
        let is_current = |key: &LinkKey, link: &Bound| {
            let has_failed = matches!(phases.links.get(key), Some((_, Phase::Failed(..))));
            wanted.get(key).is_some_and(|(route, revision)| {
                Arc::ptr_eq(route, &link.route) && (*revision == link.revision || !has_failed)
            })
        };
        // Bindings that nothing replaces close before new ones start, as those may want the same port.
        let outdated: Vec<(LinkKey, Bound)> = bound.extract_if(|key, link| !is_current(key, link)).collect();
        let end = async |(key, link): (LinkKey, Bound)| {
            link.stop.cancel();
            let mut open = link.task.await.unwrap_or_default();
            if !wanted.contains_key(&key) || !self.provider.overlaps() {
                self.close(&mut open).await;
                self.local.update(|bindings| bindings.links = bindings.links.remove(&key));
            }
            (key, open)
        };
        let mut former: HashMap<LinkKey, Open> =
            join_all(outdated.into_iter().map(end)).await.into_iter().collect();
        for (key, (route, revision)) in wanted {
            if !bound.contains_key(key) {
                self.set(route, Phase::Starting);
                let stop = stop.child_token();
                let task = tokio::spawn(self.clone().serve(
                    route.clone(),
                    former.remove(key).flatten(),
                    stop.clone(),
                ));
                bound.insert(key.clone(), Bound { route: route.clone(), revision: *revision, stop, task });
            }
        }
        self.local.update(|bindings| bindings.revision = snapshot.revision);
    }

    /// Serves one link until `stop`, in place of its `former` binding.
    async fn serve(self: Arc<Self>, route: Arc<Route>, mut former: Open, stop: CancellationToken) -> Open {
        let Some(Some(binding)) = stop.run_until_cancelled(self.bind(&route, &mut former)).await else {
            return former;
        };
        let (Ok(status) | Err(status)) = binding.status();
        tracing::info!(
            actor = route.key.actor_id,
            "{}: {}",
            self.local.entity().contract_id,
            printable(&status)
        );
        self.set(&route, Phase::Ready(binding.clone()));
        self.close(&mut former).await;
        stop.cancelled().await;
        Some(binding)
    }

    /// The binding stays callable, for actors that are still running.
    async fn close(&self, open: &mut Open) {
        if let Some(binding) = open.clone() {
            binding.close().await;
            *open = None;
            self.draining.spawn(async move { binding.drained().await });
        }
    }

    /// Tries until it has a binding, or `None` if only another link can help.
    async fn bind(&self, route: &Arc<Route>, former: &mut Open) -> Open {
        let contract = &self.local.entity().contract_id;
        let mut reported = String::new();
        let mut delays = BACKOFF.delays();
        let mismatch = (route.key.contract_id != *contract).then(|| {
            format!(
                "the provider serves {contract}, not {}; put the link with that contract",
                route.key.contract_id
            )
        });
        let flaw = mismatch.or_else(|| route.unresolved.clone());
        if flaw.is_none() {
            self.provider.renew(&route.link);
            // Classic providers ignore what they do not know, so a misspelt name is only a warning.
            for warning in self.info.iter().flat_map(|info| info.unknown(&route.link.values)) {
                tracing::warn!(actor = route.key.actor_id, "{contract}: {}", printable(&warning));
            }
        }
        loop {
            let (why, is_final) = match &flaw {
                Some(why) => (why.clone(), true),
                None => match self.provider.bind(&route.link, self.router.linked_actor(route)).await {
                    Ok(binding) => return Some(binding),
                    Err(LinkError::Displaces) if former.is_some() => {
                        self.close(former).await;
                        continue;
                    }
                    Err(error) => (error.to_string(), matches!(error, LinkError::Value { .. })),
                },
            };
            // An application's former version goes on serving, but a link that a person puts means what it says.
            if route.link.application.is_empty() {
                self.close(former).await;
            }
            if why != reported {
                tracing::warn!(actor = route.key.actor_id, "{contract}: {}", printable(&why));
                self.set(route, Phase::Failed(why.clone(), former.clone()));
                reported = why;
            }
            if is_final {
                return None;
            }
            tokio::time::sleep(delays.next()?).await;
        }
    }

    fn set(&self, route: &Arc<Route>, phase: Phase) {
        self.local
            .update(|bindings| bindings.links.insert_mut(route.key.clone(), (route.clone(), phase.clone())));
    }
}
