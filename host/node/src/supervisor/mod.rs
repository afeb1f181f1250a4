//! The one task that owns what runs on this host. It takes commands in order and never waits:
//! whatever is slow runs in a task of its own and comes back as a message.

mod actors;
mod bindings;
mod lifecycle_events;
mod loader;
mod native;
mod order;
mod outbox;
mod program;
mod programs;
mod provider;
mod providers;

use std::sync::Arc;
use std::time::Duration;

use espalier_client::Listener;
use espalier_protocol::Inventory;
use espalier_protocol::command::{Ack, StartProvider, StopProvider};
use espalier_protocol::limits::Limits;
use espalier_protocol::program::{StartProgram, StopProgram};
use futures::future::{BoxFuture, join_all};
use tokio::sync::{Semaphore, mpsc, oneshot};

use self::actors::Actors;
pub(crate) use self::bindings::has_settled;
pub(crate) use self::loader::Loader;
pub(crate) use self::order::Order;
use self::outbox::{Outbox, Ticket};
use self::programs::Programs;
pub(crate) use self::programs::checked_program;
pub(crate) use self::provider::Starter;
use self::providers::Providers;
pub(crate) use self::providers::{checked_start, checked_stop};
use crate::events::PendingEvent;
use crate::identity::Identity;
use crate::router::{Local, Router};

const STOPPING: &str = "the host is stopping";

/// A change to what runs.
pub(crate) enum Command {
    Actor(Order),
    StartProvider(StartProvider),
    StopProvider(StopProvider),
    StartProgram(StartProgram),
    StopProgram(StopProgram),
}

enum Message {
    Command(Box<Command>, Ticket),
    Inventory(oneshot::Sender<Inventory>),
    Stop(Duration, oneshot::Sender<Vec<PendingEvent>>),
}

/// The way to the supervisor.
#[derive(Clone)]
pub(crate) struct Supervisor {
    mailbox: mpsc::Sender<Message>,
    places: Arc<Semaphore>,
    limits: Arc<Limits>,
}

impl Supervisor {
    pub fn start(identity: Arc<Identity>, loader: Arc<Loader>, starter: Starter) -> Self {
        let limits = starter.environment.limits().clone();
        let limit = limits.commands.get();
        let (mailbox, messages) = mpsc::channel(2 * limit);
        let router = starter.router.clone();
        let events = starter.events.clone();
        let actors = Actors::new(identity.id().to_owned(), router.clone(), loader.clone());
        let programs = Programs::new(router.clone(), loader.clone());
        let providers = Providers::new(loader, starter);
        tokio::spawn(
            State { identity, router, actors, programs, providers, outbox: Outbox::new(events) }
                .run(messages),
        );
        Self { mailbox, places: Arc::new(Semaphore::new(limit)), limits }
    }

    /// Takes `command` on, behind all before it. The receiver hears once its events are on their way.
    pub fn submit(&self, command: Command) -> Result<oneshot::Receiver<Ack>, String> {
        match &command {
            Command::Actor(Order { annotations, .. })
            | Command::StartProvider(StartProvider { annotations, .. })
            | Command::StartProgram(StartProgram { annotations, .. }) => {
                order::check_annotations(annotations, &self.limits.annotations)?
            }
            _ => {}
        }
        let limit = &self.limits.commands;
        let busy = || {
            format!(
                "the host has reached its limit of unfinished commands, {limit}; send this one again when some are done"
            )
        };
        let place = self.places.clone().try_acquire_owned().map_err(|_| busy())?;
        let (outcome, receiver) = oneshot::channel();
        match self.mailbox.try_send(Message::Command(Box::new(command), Ticket { _place: place, outcome })) {
            Ok(()) => Ok(receiver),
            Err(mpsc::error::TrySendError::Full(_)) => Err(busy()),
            Err(mpsc::error::TrySendError::Closed(_)) => Err(STOPPING.to_owned()),
        }
    }

    pub async fn inventory(&self) -> Result<Inventory, String> {
        let (reply, inventory) = oneshot::channel();
        let _ = self.mailbox.send(Message::Inventory(reply)).await;
        inventory.await.map_err(|_| STOPPING.to_owned())
    }

    /// Stops everything, giving calls in flight `timeout` to finish. It gives the events that say so.
    pub async fn stop(&self, timeout: Duration) -> Vec<PendingEvent> {
        let (reply, stopped) = oneshot::channel();
        let _ = self.mailbox.send(Message::Stop(timeout, reply)).await;
        stopped.await.unwrap_or_default()
    }
}

struct State {
    identity: Arc<Identity>,
    router: Arc<Router>,
    actors: Actors,
    programs: Programs,
    providers: Providers,
    outbox: Outbox,
}

impl State {
    async fn run(mut self, mut messages: mpsc::Receiver<Message>) {
        let (timeout, stopped) = loop {
            tokio::select! {
                Some(finished) = self.actors.loads.join_next_with_id() => self.actors.loaded(finished, &mut self.outbox),
                Some(finished) = self.providers.loads.join_next_with_id() => self.providers.loaded(finished, &mut self.outbox),
                Some(finished) = self.programs.loads.join_next_with_id() => self.programs.loaded(finished, &mut self.outbox),
                message = messages.recv() => match message {
                    Some(Message::Command(command, ticket)) => self.execute(*command, ticket),
                    Some(Message::Inventory(reply)) => drop(reply.send(self.inventory())),
                    Some(Message::Stop(timeout, stopped)) => break (timeout, Some(stopped)),
                    None => break (Duration::ZERO, None),
                },
            }
        };
        drop(messages);
        let notices = self.stop(timeout).await;
        if let Some(stopped) = stopped {
            let _ = stopped.send(notices);
        }
    }

    fn execute(&mut self, command: Command, ticket: Ticket) {
        match command {
            Command::Actor(order) => self.actors.order(order, ticket, &mut self.outbox),
            Command::StartProvider(command) => self.providers.start(command, ticket, &mut self.outbox),
            Command::StartProgram(command) => self.programs.start(command, ticket, &mut self.outbox),
            Command::StopProgram(command) => self.programs.stop(&command.name, ticket, &mut self.outbox),
            Command::StopProvider(command) => self.providers.stop(command, ticket, &mut self.outbox),
        }
    }

    fn inventory(&self) -> Inventory {
        let actors = self.actors.summaries();
        let providers = self.providers.summaries();
        Inventory {
            actors,
            providers,
            programs: self.programs.summaries(),
            ..self.identity.empty_inventory()
        }
    }

    /// Everything stays routable until the end, because a call in flight may need any of it.
    async fn stop(mut self, timeout: Duration) -> Vec<PendingEvent> {
        let mut notices = self.programs.close(&self.outbox);
        let mut closing = self.providers.close(&self.outbox);
        closing.extend(self.actors.close(&self.outbox));
        let drained = join_all(closing.iter_mut().map(|closing| &mut closing.drained));
        if tokio::time::timeout(timeout, async { tokio::join!(drained, self.outbox.settled()) })
            .await
            .is_err()
        {
            tracing::warn!("abandoning the calls that are still running after {timeout:?}");
        }
        join_all(closing.iter_mut().filter_map(|closing| closing.finish.take())).await;
        for closed in closing {
            self.router.remove(&closed.local);
            notices.extend(closed.notices);
        }
        notices
    }
}

/// An actor or provider that takes no more work from outside the host.
struct Closing {
    local: Local,
    /// Ready once the work that it had is done.
    drained: BoxFuture<'static, ()>,
    /// Ends it, once nothing needs it any more.
    finish: Option<BoxFuture<'static, ()>>,
    /// What to say then.
    notices: Vec<PendingEvent>,
}

/// Stops listening now. The future is ready once no call to `local` is in flight.
fn drain(local: Local, listener: Listener) -> impl Future<Output = ()> + Send + 'static {
    let stopped = listener.stop();
    async move {
        stopped.await;
        local.idle().await;
    }
}
