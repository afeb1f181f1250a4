//! Keeps a provider's bindings in step with the lattice's links.
//!
//! It compares the links that name the provider with those that it has bound, so links and
//! providers may arrive in any order. Each link has a task of its own, and one that fails or hangs
//! holds up no other.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use espalier_protocol::LinkKey;
use espalier_protocol::text::printable;
use espalier_providers::{Binding, LinkError, Provider};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::lattice::{Lattice, Route};
use crate::router::{LocalProvider, Phase, Router};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(3);

pub(super) struct Binder {
    pub provider: Arc<dyn Provider>,
    pub local: Arc<LocalProvider>,
    pub router: Arc<Router>,
    pub lattice: Arc<Lattice>,
    /// Bindings that are closed and still finishing their work.
    pub draining: TaskTracker,
}

struct Bound {
    route: Arc<Route>,
    revision: u64,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

impl Binder {
    /// Returns after `stop`, once every binding is closed and has finished its work.
    pub async fn run(self: Arc<Self>, stop: CancellationToken) {
        let (mut bound, mut changes) = (HashMap::new(), self.lattice.changes());
        loop {
            self.reconcile(&mut bound, &stop).await;
            if !matches!(stop.run_until_cancelled(changes.changed()).await, Some(Ok(()))) {
                break;
            }
        }
        for link in bound.into_values() {
            let _ = link.task.await;
        }
        self.draining.close();
        self.draining.wait().await;
    }

    async fn reconcile(self: &Arc<Self>, bound: &mut HashMap<LinkKey, Bound>, stop: &CancellationToken) {
        let (snapshot, me) = (Arc::clone(&self.lattice.snapshot()), self.local.entity());
        let wanted: HashMap<&LinkKey, &(Arc<Route>, u64)> = (snapshot.links())
            .filter(|(route, _)| {
                route.link.provider_id == me.public_key && route.link.link_name == me.link_name
            })
            .map(|link| (&link.0.key, link))
            .collect();
        let phases = self.local.bindings();
        // Putting a link again leaves it alone if it works, and tries it again at once if not.
        let is_current = |key: &LinkKey, link: &Bound| {
            let has_failed = matches!(phases.links.get(key), Some((_, Phase::Failed(_))));
            wanted.get(key).is_some_and(|(route, revision)| {
                Arc::ptr_eq(route, &link.route) && (*revision == link.revision || !has_failed)
            })
        };
        // Old bindings close before new ones start, as they may want the same port.
        let outdated: Vec<(LinkKey, Bound)> = bound.extract_if(|key, link| !is_current(key, link)).collect();
        outdated.iter().for_each(|(_, link)| link.stop.cancel());
        for (key, link) in outdated {
            let _ = link.task.await;
            self.local.update(|bindings| bindings.links = bindings.links.remove(&key));
        }
        for (key, (route, revision)) in wanted {
            if !bound.contains_key(key) {
                self.set(route, Phase::Starting);
                let stop = stop.child_token();
                let task = tokio::spawn(self.clone().serve(route.clone(), stop.clone()));
                bound.insert(key.clone(), Bound { route: route.clone(), revision: *revision, stop, task });
            }
        }
        self.local.update(|bindings| bindings.revision = snapshot.revision);
    }

    /// Serves one link until `stop`. Its binding stays callable, for actors that are still running.
    async fn serve(self: Arc<Self>, route: Arc<Route>, stop: CancellationToken) {
        let Some(Some(binding)) = stop.run_until_cancelled(self.bind(&route)).await else { return };
        let (Ok(status) | Err(status)) = binding.status();
        tracing::info!(
            actor = route.key.actor_id,
            "{}: {}",
            self.local.entity().contract_id,
            printable(&status)
        );
        self.set(&route, Phase::Ready(binding.clone()));
        stop.cancelled().await;
        binding.close().await;
        self.draining.spawn(async move { binding.drained().await });
    }

    /// Tries until it has a binding, or `None` if only another link can help.
    async fn bind(&self, route: &Arc<Route>) -> Option<Arc<dyn Binding>> {
        let (contract, mut reported, mut pause) =
            (&self.local.entity().contract_id, String::new(), FIRST_RETRY);
        let mut report = |why: String| {
            if why != reported {
                tracing::warn!(actor = route.key.actor_id, "{contract}: {}", printable(&why));
                self.set(route, Phase::Failed(why.clone()));
                reported = why;
            }
        };
        if route.key.contract_id != *contract {
            report(format!(
                "the provider serves {contract}, not {}; put the link with that contract",
                route.key.contract_id
            ));
            return None;
        }
        loop {
            match self.provider.bind(&route.link, self.router.linked_actor(route)).await {
                Ok(binding) => return Some(binding),
                Err(LinkError::Unavailable(why)) => report(why),
                Err(error) => {
                    report(error.to_string());
                    return None;
                }
            }
            tokio::time::sleep(pause).await;
            pause = LONGEST_RETRY.min(pause * 2);
        }
    }

    fn set(&self, route: &Arc<Route>, phase: Phase) {
        self.local
            .update(|bindings| bindings.links.insert_mut(route.key.clone(), (route.clone(), phase.clone())));
    }
}
