//! The actors of this host, and the orders that wait to change them.
//!
//! An order for a running actor takes effect at once. One that needs a module or a permission waits
//! for it, and so do later orders with the same key or reference, so that they take effect as they
//! were sent.

use std::collections::{BTreeMap, BTreeSet, HashSet, VecDeque};
use std::sync::Arc;

use espalier_client::Listener;
use espalier_protocol::ClaimsRecord;
use espalier_protocol::command::WARM;
use espalier_protocol::schedule::{self, Assignment};
use espalier_protocol::text::printable;
use espalier_protocol::{ActorGroup, ActorSummary, StringMap, includes};
use espalier_runtime::Guest;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::task::{self, JoinError, JoinSet};

use super::lifecycle_events;
use super::loader::{Freshness, LOOKUP, Loader, Module, Role};
use super::order::{self, Amount, Groups, Order};
use super::outbox::{Outbox, Ticket};
use crate::events::PendingEvent;
use crate::router::{Local, LocalActor, Router};

/// How many modules are fetched or compiled at once.
const MAX_LOADS: usize = 16;

/// How many references an actor that has been updated is still known by.
const MAX_FORMER_REFERENCES: usize = 64;

/// The result of one of the slow stages of an order.
pub(super) enum Loaded {
    /// Nothing speaks against the change to a running actor.
    Permitted,
    Fetched(Module),
    Prepared(Module, Arc<Guest>),
}

pub(super) type Finished = Result<(task::Id, Result<Loaded, String>), JoinError>;

struct Waiting {
    order: Order,
    ticket: Ticket,
    /// The task that works for it.
    load: Option<task::Id>,
    is_permitted: bool,
}

struct Running {
    module: Module,
    local: Arc<LocalActor>,
    listener: Listener,
    groups: Groups,
    /// Where its code came from before updates. Whoever started it may go on calling it that.
    former_references: Vec<String>,
}

/// Fails if the running actor with these `claims` may not grow, or if `reference`, which it is not known by, is another's.
async fn check_growth(
    loader: Arc<Loader>,
    claims: ClaimsRecord,
    asks_policy: bool,
    reference: Option<String>,
) -> Result<Loaded, String> {
    // Classic tools send whatever reference they have, so one that cannot be fetched is no reason to refuse.
    if let Some(reference) = reference
        && let Some(key) = loader.key_of(&reference, LOOKUP).await.filter(|key| *key != claims.subject)
    {
        return Err(format!(
            "it is the actor {key}, not {} as the request says; name that actor, or leave the reference out",
            claims.subject
        ));
    }
    if asks_policy {
        loader.permit(&claims, None).await?;
    }
    Ok(Loaded::Permitted)
}

impl Running {
    /// The reference of `order`, if that could start code and this actor has never had it.
    fn unknown_reference(&self, order: &Order) -> Option<String> {
        let is_given = order.may_start() && order.assignment.is_none() && !order.reference.is_empty();
        (is_given && self.names().all(|(known, _)| known != order.reference)).then(|| order.reference.clone())
    }

    /// Each reference that it is known by, with its key.
    fn names(&self) -> impl Iterator<Item = (String, String)> {
        let references = self.groups.values().map(|group| &group.reference).chain(&self.former_references);
        references.map(|reference| (reference.clone(), self.module.record.subject.clone()))
    }
}

pub(super) struct Actors {
    host_id: String,
    router: Arc<Router>,
    loader: Arc<Loader>,
    running: BTreeMap<String, Running>,
    /// The names of all those.
    names: BTreeSet<(String, String)>,
    waiting: VecDeque<Waiting>,
    pub loads: JoinSet<Result<Loaded, String>>,
}

impl Actors {
    pub fn new(host_id: String, router: Arc<Router>, loader: Arc<Loader>) -> Self {
        Self {
            host_id,
            router,
            loader,
            running: BTreeMap::new(),
            names: BTreeSet::new(),
            waiting: VecDeque::new(),
            loads: JoinSet::new(),
        }
    }

    pub fn order(&mut self, order: Order, ticket: Ticket, outbox: &mut Outbox) {
        self.waiting.push_back(Waiting { order, ticket, load: None, is_permitted: false });
        self.advance(outbox);
    }

    /// Takes every waiting order as far as it can go.
    fn advance(&mut self, outbox: &mut Outbox) {
        let mut busy = HashSet::new();
        for waiting in std::mem::take(&mut self.waiting) {
            // A running actor's key and its references are all names for it.
            let key = self.find(&waiting.order).map(|(actor, _)| actor.module.record.subject.clone());
            let names: Vec<String> = [waiting.order.id.clone(), waiting.order.reference.clone()]
                .into_iter()
                .chain(key)
                .filter(|name| !name.is_empty())
                .collect();
            let is_free = waiting.load.is_none() && !names.iter().any(|name| busy.contains(name));
            if let Some(waiting) = if is_free { self.step(waiting, outbox) } else { Some(waiting) } {
                busy.extend(names);
                self.waiting.push_back(waiting);
            }
        }
    }

    /// Carries out an order, or starts what it needs and gives it back.
    fn step(&mut self, mut waiting: Waiting, outbox: &mut Outbox) -> Option<Waiting> {
        let order = &waiting.order;
        let loader = self.loader.clone();
        let fetch = |freshness: Freshness| {
            let loader = loader.clone();
            let reference = order.reference.clone();
            let id = order.id.clone();
            async move { loader.fetch(&reference, &id, freshness).await.map(Loaded::Fetched) }.boxed()
        };
        let wanted = Freshness::of(order.assignment.as_ref().map_or("", |assignment| &assignment.digest));
        let work = match self.find(order) {
            Some((actor, _)) if order.amount == Amount::Same => {
                if !actor.groups.keys().any(|annotations| includes(annotations, &order.annotations)) {
                    self.fail(order, unmatched(&order.id), waiting.ticket, outbox);
                    return None;
                }
                fetch(Freshness::Current)
            }
            Some((actor, _)) if order.is_reassignment(actor.local.assignment()) => fetch(wanted),
            Some((actor, _))
                if !waiting.is_permitted
                    && let asks_policy = loader.policy.is_some()
                    && order.raises(&actor.groups)
                    && let stranger = actor.unknown_reference(order)
                    && (asks_policy || stranger.is_some()) =>
            {
                check_growth(loader.clone(), actor.module.record.clone(), asks_policy, stranger).boxed()
            }
            Some((actor, reference)) => {
                let key = actor.module.record.subject.clone();
                let reference = reference.to_owned();
                self.change(&key, &reference, order, waiting.ticket, None, outbox);
                return None;
            }
            None if order.may_start() && !order.reference.is_empty() => fetch(wanted),
            // An earlier start that has only a reference may turn out to be this actor's.
            None if !order.id.is_empty()
                && self.waiting.iter().any(|earlier| earlier.order.id.is_empty()) =>
            {
                return Some(waiting);
            }
            None => {
                self.not_running(order, waiting.ticket, outbox);
                return None;
            }
        };
        if self.loads.len() < MAX_LOADS {
            waiting.load = Some(self.loads.spawn(work).id());
        }
        Some(waiting)
    }

    /// The running actor that `order` means, and the reference of its code.
    fn find<'a>(&'a self, order: &'a Order) -> Option<(&'a Running, &'a str)> {
        let has_reference =
            |actor: &&Running| actor.groups.values().any(|group| group.reference == order.reference);
        let named = || {
            let from = self.names.range((order.reference.clone(), String::new())..);
            from.take_while(|(reference, _)| *reference == order.reference)
                .filter_map(|(_, key)| self.running.get(key))
        };
        let actor = match order.id.as_str() {
            "" => named().find(has_reference).or_else(|| named().next())?,
            id => self.running.get(id)?,
        };
        Some((
            actor,
            if has_reference(&actor) { &order.reference } else { &actor.groups.values().next()?.reference },
        ))
    }

    fn not_running(&self, order: &Order, ticket: Ticket, outbox: &mut Outbox) {
        if order.amount == Amount::Set(0) {
            return outbox.report(
                &order.id,
                None,
                lifecycle_events::already_stopped(&self.host_id, order),
                ticket,
            );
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
        let notices = if order.amount == Amount::Same {
            let running = (self.running.get(&order.id))
                .and_then(|actor| Some((&actor.module, actor.groups.values().next()?.instance_id.as_str())));
            vec![lifecycle_events::update_failed(&self.host_id, order, running, &error)]
        } else {
            lifecycle_events::scale_failed(&self.host_id, order, &error)
        };
        outbox.fail(notices, error, ticket);
    }

    pub fn loaded(&mut self, finished: Finished, outbox: &mut Outbox) {
        let (load, outcome) = finished.unwrap_or_else(|error| (error.id(), Err(error.to_string())));
        let Some(place) = self.waiting.iter().position(|waiting| waiting.load == Some(load)) else { return };
        let Some(Waiting { mut order, ticket, .. }) = self.waiting.remove(place) else { return };
        if let Ok(Loaded::Fetched(module) | Loaded::Prepared(module, _)) = &outcome {
            order.id = module.record.subject.clone();
        }
        let is_update = order.amount == Amount::Same;
        let refuse = |why: &str| match is_update {
            true => format!("cannot update to {}, so nothing has changed: {why}", order.reference),
            false => format!(
                "cannot start {}: {why}",
                if order.reference.is_empty() { &order.id } else { &order.reference }
            ),
        };
        match (outcome, self.running.get(&order.id)) {
            (Err(why), _) => self.fail(&order, refuse(&why), ticket, outbox),
            (Ok(Loaded::Permitted), _) => {
                self.waiting.insert(place, Waiting { order, ticket, load: None, is_permitted: true })
            }
            (Ok(_), None) if is_update => self.not_running(&order, ticket, outbox),
            (Ok(Loaded::Prepared(module, guest)), Some(running)) if is_update => {
                // Its values stay, and the digest tells the scheduler that this is not the code that it asked for.
                let assignment = running
                    .local
                    .assignment()
                    .map(|assignment| Assignment { digest: module.source_digest.clone(), ..assignment });
                let notices = self.swap(&order, module, guest, assignment);
                outbox.report(&order.id, None, notices, ticket);
            }
            (Ok(Loaded::Fetched(module) | Loaded::Prepared(module, _)), Some(running))
                if order.assignment.is_some()
                    && running.module.digest != module.digest
                    && running.groups.keys().any(|annotations| *annotations != order.annotations) =>
            {
                let why = format!(
                    "someone else runs the actor {0} here with other code; stop that with `wash stop actor {0}`",
                    order.id
                );
                self.fail(&order, refuse(&why), ticket, outbox);
            }
            (Ok(Loaded::Prepared(module, guest)), Some(_)) if order.assignment.is_some() => {
                self.swap(&order, module, guest, order.assignment.clone())
                    .into_iter()
                    .for_each(|notice| outbox.events.emit(notice));
                self.change(&order.id, &order.reference, &order, ticket, None, outbox);
            }
            (Ok(Loaded::Fetched(module) | Loaded::Prepared(module, _)), Some(running))
                if !is_update && order.assignment.is_none() =>
            {
                if running.module.digest == module.digest {
                    self.change(&order.id, &order.reference, &order, ticket, None, outbox);
                } else {
                    let why = format!(
                        "the actor {0} is running here with other code; replace that with `wash update actor {0} {1}`",
                        order.id, order.reference
                    );
                    self.fail(&order, refuse(&why), ticket, outbox);
                }
            }
            (Ok(Loaded::Fetched(mut module)), _) => {
                let loader = self.loader.clone();
                let assignment = order.assignment.clone();
                let prepare = async move {
                    loader
                        .prepare(&mut module, Role::Actor, assignment.as_ref())
                        .await
                        .map(|guest| Loaded::Prepared(module, guest))
                };
                let load = Some(self.loads.spawn(prepare).id());
                self.waiting.insert(place, Waiting { order, ticket, load, is_permitted: true });
            }
            (Ok(Loaded::Prepared(module, guest)), _) => {
                let local = Arc::new(LocalActor::new(
                    self.router.clone(),
                    module.record.clone(),
                    guest,
                    order.assignment.clone(),
                ));
                local.set_variables(order.env.clone().unwrap_or_default());
                self.router.add(&Local::Actor(local.clone()));
                let (listener, listening) = self.router.listen(Local::Actor(local.clone()));
                let running =
                    Running { module, local, listener, groups: Groups::new(), former_references: Vec::new() };
                self.running.insert(order.id.clone(), running);
                self.change(&order.id, &order.reference, &order, ticket, Some(listening.boxed()), outbox);
            }
        }
        self.advance(outbox);
    }

    /// Swaps the code of the running actor that `order` names. Its queue and subscription stay.
    fn swap(
        &mut self,
        order: &Order,
        module: Module,
        guest: Arc<Guest>,
        assignment: Option<Assignment>,
    ) -> Vec<PendingEvent> {
        let Some(actor) = self.running.get_mut(&order.id) else { return Vec::new() };
        actor.local.replace(module.record.clone(), guest, assignment);
        actor.names().for_each(|name| _ = self.names.remove(&name));
        actor.module = module;
        // The oldest are the likeliest to be in a manifest, so it is the newest that are not kept.
        for group in actor.groups.values() {
            if !actor.former_references.contains(&group.reference)
                && actor.former_references.len() < MAX_FORMER_REFERENCES
            {
                actor.former_references.push(group.reference.clone());
            }
        }
        let steps = order::repoint(&mut actor.groups, &order.reference);
        self.names.extend(actor.names());
        tracing::info!(actor = order.id, "updated to {}", printable(&order.reference));
        steps.iter().map(|step| lifecycle_events::updated(&self.host_id, &actor.module, step)).collect()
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
        actor.names().for_each(|name| _ = self.names.remove(&name));
        let steps = order.apply(&mut actor.groups, reference);
        if !actor.groups.is_empty() {
            self.names.extend(actor.names());
        }
        if steps.is_empty() {
            return self.fail(order, unmatched(key), ticket, outbox);
        }
        let count = actor.groups.values().fold(0u32, |sum, group| sum.saturating_add(group.count));
        let notices = steps
            .iter()
            .flat_map(|step| lifecycle_events::scaled(&self.host_id, &actor.module, order, step, count))
            .collect();
        tracing::info!(actor = key, count, "scaled {}", printable(reference));
        if count > 0 {
            order.env.iter().for_each(|variables| actor.local.set_variables(variables.clone()));
            if order.assignment.is_none()
                && actor.groups.keys().all(|annotations| schedule::application(annotations).is_none())
            {
                actor.local.unassign();
            }
            // Calls are not told apart by group, so one that wants its callers kept apart decides.
            let is_assigned = actor.local.assignment().is_some_and(|assignment| assignment.is_warm);
            let is_warm = |annotations: &StringMap| {
                annotations.get(WARM.0).is_some_and(|value| value == WARM.1)
                    || is_assigned && schedule::application(annotations).is_some()
            };
            actor.local.set_warm(actor.groups.keys().all(is_warm));
            actor.local.concurrency_limit.set_limit(count);
        } else if let Some(Running { local, listener, .. }) = self.running.remove(key) {
            // the limit keeps its last limit, so that the calls in its queue are still served.
            local.retire();
            let local = Local::Actor(local);
            let router = self.router.clone();
            condition =
                Some(super::drain(local.clone(), listener).map(move |()| router.remove(&local)).boxed());
        }
        outbox.report(key, condition, notices, ticket);
    }

    pub fn summaries(&self) -> Vec<ActorSummary> {
        let summary = |actor: &Running| {
            let revision = actor.module.revision();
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
                digest: actor.module.source_digest.clone(),
                fingerprint: actor.local.assignment().as_ref().map(schedule::fingerprint).unwrap_or_default(),
                is_trapping: actor.local.is_trapping(),
            }
        };
        self.running.values().map(summary).collect()
    }

    /// Fails the waiting orders, and takes no more calls from other hosts.
    pub fn close(mut self, outbox: &Outbox) -> Vec<super::Closing> {
        for Waiting { order, ticket, .. } in std::mem::take(&mut self.waiting) {
            self.fail(&order, "the host is stopping".to_owned(), ticket, outbox);
        }
        let close = |(id, Running { module, local, listener, mut groups, .. }): (String, Running)| {
            let reference = String::new();
            let annotations = StringMap::new();
            let order = Order {
                id,
                reference,
                amount: Amount::Take(u32::MAX),
                annotations,
                request_id: None,
                env: None,
                assignment: None,
            };
            let steps = order.apply(&mut groups, "");
            let notices = steps
                .iter()
                .flat_map(|step| lifecycle_events::scaled(&self.host_id, &module, &order, step, 0))
                .collect();
            let local = Local::Actor(local);
            super::Closing {
                drained: super::drain(local.clone(), listener).boxed(),
                finish: None,
                local,
                notices,
            }
        };
        self.running.into_iter().map(close).collect()
    }
}

fn unmatched(key: &str) -> String {
    format!("no instances of the actor {key} have those annotations")
}
