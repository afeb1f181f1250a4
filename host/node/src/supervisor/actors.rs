//! The actors of this host, and the orders that wait to change them.
//!
//! An order for a running actor takes effect at once. One that needs a module waits for it, and so
//! do later orders with the same key or reference, so that they take effect as they were sent.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::Arc;

use espalier_client::Listener;
use espalier_protocol::text::printable;
use espalier_protocol::{ActorGroup, ActorSummary, StringMap};
use espalier_runtime::Guest;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::task::{self, JoinError, JoinSet};

use super::loader::{Loader, Module};
use super::notices;
use super::order::{Amount, Groups, Order};
use super::outbox::{Outbox, Ticket};
use crate::router::{Local, LocalActor, Router};

/// How many modules are fetched or compiled at once.
const MAX_LOADS: usize = 16;

/// The result of one of the two slow stages of a start.
pub(super) enum Loaded {
    Fetched(Module),
    Prepared(Module, Arc<Guest>),
}

pub(super) type Finished = Result<(task::Id, Result<Loaded, String>), JoinError>;

struct Waiting {
    order: Order,
    ticket: Ticket,
    /// The task that works for it.
    load: Option<task::Id>,
}

struct Running {
    module: Module,
    local: Arc<LocalActor>,
    listener: Listener,
    groups: Groups,
}

pub(super) struct Actors {
    host_id: String,
    router: Arc<Router>,
    loader: Arc<Loader>,
    running: BTreeMap<String, Running>,
    waiting: VecDeque<Waiting>,
    pub loads: JoinSet<Result<Loaded, String>>,
}

impl Actors {
    pub fn new(host_id: String, router: Arc<Router>, loader: Loader) -> Self {
        let loader = Arc::new(loader);
        Self {
            host_id,
            router,
            loader,
            running: BTreeMap::new(),
            waiting: VecDeque::new(),
            loads: JoinSet::new(),
        }
    }

    pub fn order(&mut self, order: Order, ticket: Ticket, outbox: &mut Outbox) {
        self.waiting.push_back(Waiting { order, ticket, load: None });
        self.advance(outbox);
    }

    /// Takes every waiting order as far as it can go.
    fn advance(&mut self, outbox: &mut Outbox) {
        let mut busy = HashSet::new();
        for Waiting { order, ticket, mut load } in std::mem::take(&mut self.waiting) {
            if load.is_none() && !busy.contains(&order.id) && !busy.contains(&order.reference) {
                if let Some((key, reference)) = self.find(&order) {
                    self.change(&key, &reference, &order, ticket, None, outbox);
                    continue;
                }
                if !order.may_start() || order.reference.is_empty() {
                    // An earlier start that has only a reference may turn out to be this actor's.
                    if order.id.is_empty() || self.waiting.iter().all(|earlier| !earlier.order.id.is_empty())
                    {
                        self.not_running(&order, ticket, outbox);
                        continue;
                    }
                } else if self.loads.len() < MAX_LOADS {
                    let (loader, reference, id) =
                        (self.loader.clone(), order.reference.clone(), order.id.clone());
                    load = Some(
                        self.loads
                            .spawn(async move { loader.fetch(&reference, &id).await.map(Loaded::Fetched) })
                            .id(),
                    );
                }
            }
            busy.extend([&order.id, &order.reference].into_iter().filter(|name| !name.is_empty()).cloned());
            self.waiting.push_back(Waiting { order, ticket, load });
        }
    }

    /// The key of the running actor that `order` means, and the reference of its code.
    fn find(&self, order: &Order) -> Option<(String, String)> {
        let has_reference =
            |actor: &Running| actor.groups.values().any(|group| group.reference == order.reference);
        let actor = match order.id.as_str() {
            "" => self.running.values().find(|actor| has_reference(actor))?,
            id => self.running.get(id)?,
        };
        let reference =
            if has_reference(actor) { &order.reference } else { &actor.groups.values().next()?.reference };
        Some((actor.module.record.subject.clone(), reference.clone()))
    }

    fn not_running(&self, order: &Order, ticket: Ticket, outbox: &mut Outbox) {
        if order.amount == Amount::Set(0) {
            return outbox.report(&order.id, None, notices::already_stopped(&self.host_id, order), ticket);
        }
        let name = if order.id.is_empty() { &order.reference } else { &order.id };
        let fix = if order.may_start() {
            "give its reference (actor_ref) to start it"
        } else {
            "`wash get inventory` shows what is"
        };
        self.fail(order, format!("the actor {name} is not running on this host; {fix}"), ticket, outbox);
    }

    fn fail(&self, order: &Order, error: String, ticket: Ticket, outbox: &Outbox) {
        outbox.fail(notices::scale_failed(&self.host_id, order, &error), error, ticket);
    }

    pub fn loaded(&mut self, finished: Finished, outbox: &mut Outbox) {
        let (load, outcome) = finished.unwrap_or_else(|error| (error.id(), Err(error.to_string())));
        let Some(place) = self.waiting.iter().position(|waiting| waiting.load == Some(load)) else { return };
        let Some(Waiting { mut order, ticket, .. }) = self.waiting.remove(place) else { return };
        if let Ok(Loaded::Fetched(module) | Loaded::Prepared(module, _)) = &outcome {
            order.id = module.record.subject.clone();
        }
        let refuse = |why: &str| format!("cannot start {}: {why}", order.reference);
        match (outcome, self.running.get(&order.id)) {
            (Err(why), _) => self.fail(&order, refuse(&why), ticket, outbox),
            (Ok(Loaded::Fetched(module) | Loaded::Prepared(module, _)), Some(running)) => {
                if running.module.digest == module.digest {
                    self.change(&order.id, &order.reference, &order, ticket, None, outbox);
                } else {
                    let why = format!(
                        "the actor {0} is running here with other code; stop it first with `wash stop actor {0}`",
                        order.id
                    );
                    self.fail(&order, refuse(&why), ticket, outbox);
                }
            }
            (Ok(Loaded::Fetched(mut module)), None) => {
                let loader = self.loader.clone();
                let prepare = async move {
                    loader.prepare(&mut module).await.map(|guest| Loaded::Prepared(module, guest))
                };
                let load = Some(self.loads.spawn(prepare).id());
                self.waiting.insert(place, Waiting { order, ticket, load });
            }
            (Ok(Loaded::Prepared(module, guest)), None) => {
                let local = Arc::new(LocalActor::new(self.router.clone(), module.record.clone(), guest));
                self.router.add(&Local::Actor(local.clone()));
                let (listener, listening) = self.router.listen(Local::Actor(local.clone()));
                self.running
                    .insert(order.id.clone(), Running { module, local, listener, groups: Groups::new() });
                self.change(&order.id, &order.reference, &order, ticket, Some(listening.boxed()), outbox);
            }
        }
        self.advance(outbox);
    }

    /// Applies `order` to the running actor `key`, and reports it after `condition`.
    fn change(
        &mut self,
        key: &str,
        reference: &str,
        order: &Order,
        ticket: Ticket,
        mut condition: Option<BoxFuture<'static, ()>>,
        outbox: &mut Outbox,
    ) {
        let Some(actor) = self.running.get_mut(key) else { return };
        let steps = order.apply(&mut actor.groups, reference);
        if steps.is_empty() {
            return self.fail(
                order,
                format!("no instances of the actor {key} have those annotations"),
                ticket,
                outbox,
            );
        }
        let count = actor.groups.values().fold(0u32, |sum, group| sum.saturating_add(group.count));
        let notices = steps
            .iter()
            .flat_map(|step| notices::scaled(&self.host_id, &actor.module, order, step, count))
            .collect();
        tracing::info!(actor = key, count, "scaled {}", printable(reference));
        if count > 0 {
            actor.local.gate.set_limit(count);
        } else if let Some(Running { local, listener, .. }) = self.running.remove(key) {
            // The gate keeps its last limit, so that the calls in its queue are still served.
            local.retire();
            let (local, router) = (Local::Actor(local), self.router.clone());
            condition =
                Some(super::drain(local.clone(), listener).map(move |()| router.remove(&local)).boxed());
        }
        outbox.report(key, condition, notices, ticket);
    }

    pub fn summaries(&self) -> Vec<ActorSummary> {
        let summary = |actor: &Running| {
            let revision =
                actor.module.claims.as_ref().and_then(|claims| claims.details.rev).unwrap_or_default();
            let instances: Vec<ActorGroup> = (actor.groups.iter())
                .map(|(annotations, group)| ActorGroup {
                    instance_id: group.instance_id.clone(),
                    revision,
                    annotations: annotations.clone(),
                    image_ref: group.reference.clone(),
                    max_concurrent: group.count.try_into().unwrap_or(u16::MAX),
                    max_instances: group.count,
                })
                .collect();
            let image_ref = instances.first().map(|group| group.image_ref.clone()).unwrap_or_default();
            ActorSummary {
                id: actor.module.record.subject.clone(),
                image_ref,
                name: actor.module.record.name.clone(),
                instances,
            }
        };
        self.running.values().map(summary).collect()
    }

    /// Fails the waiting orders, and takes no more calls from other hosts.
    pub fn close(mut self, outbox: &Outbox) -> Vec<super::Closing> {
        for Waiting { order, ticket, .. } in std::mem::take(&mut self.waiting) {
            self.fail(&order, "the host is stopping".to_owned(), ticket, outbox);
        }
        let close = |(id, Running { module, local, listener, mut groups }): (String, Running)| {
            let (reference, annotations) = (String::new(), StringMap::new());
            let order =
                Order { id, reference, amount: Amount::Take(u32::MAX), annotations, request_id: None };
            let steps = order.apply(&mut groups, "");
            let notices = steps
                .iter()
                .flat_map(|step| notices::scaled(&self.host_id, &module, &order, step, 0))
                .collect();
            let local = Local::Actor(local);
            super::Closing { drained: super::drain(local.clone(), listener).boxed(), local, notices }
        };
        self.running.into_iter().map(close).collect()
    }
}
