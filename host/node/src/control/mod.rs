//! The control interface: each request that a host answers.
//!
//! A request is read, and a command handed to the supervisor, in the order of arrival. Only the
//! waiting for a reply happens in a task of its own.

mod auctions;
mod checkup;
mod link_status_cache;
mod links;
mod settings;
mod stats;
mod status_reports;
mod values;

use std::sync::Arc;
use std::time::Duration;

use async_nats::Message;
use espalier_client::{Connection, Listener};
use espalier_concurrency::KeyedQueue;
use espalier_protocol::command::{Ack, StopHost, parse};
use espalier_protocol::schedule::Prepare;
use espalier_protocol::shape::InterfaceTypesQuery;
use espalier_protocol::text::excerpt;
use espalier_protocol::{ControlSubject, Subjects, Verb};
use espalier_store::{JetStream, StoreError};
use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use serde::Serialize;
use tokio::sync::watch;
use tokio_util::task::TaskTracker;

use self::links::parse_link;
pub(crate) use self::status_reports::StatusReporter;

use crate::events::Events;
use crate::identity::Identity;
use crate::lattice::Lattice;
use crate::router::Router;
use crate::scheduler::{AppStore, Stall};
use crate::supervisor::{self, Command, Loader, Order, Supervisor};

/// How long a reply waits for work to finish. Classic clients give up after two seconds.
const REPLY_TIMEOUT: Duration = Duration::from_secs(1);

/// A reply's body, or `None` for silence. An error becomes a negative ack.
type Reply = Result<Option<Vec<u8>>, String>;

pub(crate) struct Control {
    pub connection: Connection,
    pub jetstream: JetStream,
    pub subjects: Subjects,
    pub identity: Arc<Identity>,
    pub lattice: Arc<Lattice>,
    pub router: Arc<Router>,
    pub supervisor: Supervisor,
    pub loader: Arc<Loader>,
    pub events: Events,
    pub stall: Stall,
    /// Whether its leaf node takes larger messages than the hub does.
    pub has_oversized_leaf: bool,
    /// Why its latest attempt to set room aside in JetStream failed, if it did.
    pub reserve_failure: watch::Receiver<Option<StoreError>>,
    /// Holds the request that the host should stop, once there is one.
    pub stop: watch::Sender<Option<StopHost>>,
    pub requests: TaskTracker,
    /// Writes, by the actor, provider or link that they are about.
    pub writes: KeyedQueue<BoxFuture<'static, ()>>,
    pub app_store: Arc<AppStore>,
    pub status_reporter: StatusReporter,
}

impl Control {
    /// Returns once NATS has every subscription.
    pub async fn listen(self: &Arc<Self>) -> Vec<Listener> {
        let subscriptions = self.subjects.control_subscriptions(self.identity.id());
        let (listeners, listening): (Vec<_>, Vec<_>) = (subscriptions.into_iter())
            .map(|(subject, queue)| {
                let control = self.clone();
                Listener::start(self.connection.clone(), subject, queue, move |message| {
                    control.receive(message)
                })
            })
            .unzip();
        join_all(listening).await;
        listeners
    }

    fn receive(self: &Arc<Self>, message: Message) {
        let limit = &self.connection.limits().control_requests;
        let work = match self.requests.len() < limit.get() {
            true => self.clone().accept(&message),
            false => Err(format!(
                "the host has reached its limit of concurrent requests, {limit}; send this one again"
            )),
        };
        let connection = self.connection.clone();
        self.requests.spawn(async move {
            let limit = connection.reply_limit(message.reply.as_deref().unwrap_or_default());
            let reply = async { work?.await }.await.and_then(|body| match body {
                Some(body) if body.len() > limit => Err(format!(
                    "the reply of {} bytes is more than NATS carries; raise its max_payload",
                    body.len()
                )),
                body => Ok(body),
            });
            let reply = reply.or_else(|reason| {
                tracing::debug!(subject = %message.subject, "refused: {reason:?}");
                json(&Ack::refused(excerpt(&reason, 4096)))
            });
            if let (Some(subject), Ok(Some(body))) = (message.reply, reply)
                && let Err(error) = connection.reply(&subject, body.into()).await
            {
                tracing::warn!("cannot answer a control request: {error}");
            }
        });
    }

    fn accept(self: Arc<Self>, message: &Message) -> Result<BoxFuture<'static, Reply>, String> {
        use ControlSubject as To;
        let subject = message.subject.as_str();
        let body = &message.payload;
        let now = |reply: Reply| std::future::ready(reply).boxed();
        let request = self.subjects.parse_control(subject).ok_or_else(|| unknown_request(subject))?;
        request.check().map_err(|error| error.to_string())?;
        Ok(match request {
            To::Command(_, verb) => self.command(verb, body)?,
            To::Inventory(_) => async move { json(&self.supervisor.inventory().await?) }.boxed(),
            To::Checkup(_) => self.checkup().boxed(),
            To::Stats(_) => async move { json(&self.stats().await?) }.boxed(),
            To::Spy(_) => {
                let query = parse(body)?;
                async move { json(&self.router.telemetry.spies.read(query).await?) }.boxed()
            }
            To::Logs(_) => {
                let query = parse(body)?;
                async move { json(&self.router.logs.read(&query).await) }.boxed()
            }
            To::GetShape => {
                now(json(&self.lattice.snapshot().shape(&parse::<InterfaceTypesQuery>(body)?.actor_id)))
            }
            To::Prepare(_) => {
                let request: Prepare = parse(body)?;
                let context = format!("cannot use {}", excerpt(&request.reference, 200));
                async move {
                    let sets = match &request.sets_of {
                        Some((name, id)) => self.open_sets(&self.read_version(name, id).await?.1)?,
                        None => Vec::new(),
                    };
                    json(
                        &self
                            .loader
                            .dry_run(request, &sets)
                            .await
                            .map_err(|why| format!("{context}: {why}"))?,
                    )
                }
                .boxed()
            }
            To::Survey => {
                self.answer(parse(body)?, message.reply.as_deref().unwrap_or_default().to_owned()).boxed()
            }
            To::GetValues => now(self.get_values(parse(body)?)),
            To::PutValues => self.put_values(parse(body)?).boxed(),
            To::DeleteValues => self.delete_values(parse(body)?).boxed(),
            To::OpenArtifacts => async move {
                self.loader.artifacts.create().await.map_err(|error| error.to_string())?;
                json(&self.identity.summary())
            }
            .boxed(),
            To::PingHosts => now(json(&self.identity.summary())),
            To::AuctionActor => now(self.bid_for_actor(parse(body)?)),
            To::AuctionProvider => self.bid_for_provider(parse(body)?).boxed(),
            To::GetLinks => now(self.links()),
            To::PutLink => {
                parse_link(body).map(|link| self.in_order(link.key().id(), self.clone().put_link(link)))?
            }
            To::DeleteLink => {
                parse_link(body).map(|link| self.in_order(link.key().id(), self.clone().delete_link(link)))?
            }
            To::LinkStatus => self.link_status(parse(body)?).boxed(),
            To::GetClaims => now(self.claims()),
            To::ForgetClaims => self.forget(parse(body)?).boxed(),
            To::PutLabel(_) => now(self.put_label(parse(body)?)),
            To::DeleteLabel(_) => now(self.delete_label(&parse(body)?)),
            To::PutRegistries => now(self.put_registries(parse(body)?)),
            To::GetConfig(entity, key) => now(self.get_config(&entity, key.as_deref())),
            To::PutConfig(entity, key) => {
                self.in_order(entity.clone(), self.clone().put_config(entity, key, body.clone()))
            }
            To::DeleteConfig(entity, key) => {
                self.in_order(entity.clone(), self.clone().delete_config(entity, key))
            }
            _ => return Err(unknown_request(subject)),
        })
    }

    /// Starts `write` after every earlier one about `subject`, so that they take effect in the order of their arrival.
    fn in_order(
        self: &Arc<Self>,
        subject: String,
        write: impl Future<Output = Reply> + Send + 'static,
    ) -> BoxFuture<'static, Reply> {
        let (write, reply) = write.remote_handle();
        if let Some(first) = self.writes.push(&subject, write.boxed()) {
            let control = self.clone();
            tokio::spawn(async move {
                first.await;
                while let Some(write) = control.writes.pop(&subject) {
                    write.await;
                }
            });
        }
        reply.boxed()
    }

    fn command(self: Arc<Self>, verb: Verb, body: &[u8]) -> Result<BoxFuture<'static, Reply>, String> {
        let accepted = || Ok(std::future::ready(json(&Ack::accepted())).boxed());
        let command = match verb {
            Verb::Scale => Command::Actor(Order::scale(parse(body)?)?),
            Verb::StartActor => Command::Actor(Order::start(parse(body)?)?),
            Verb::StopActor => Command::Actor(Order::stop(parse(body)?)?),
            Verb::UpdateActor => Command::Actor(Order::update(parse(body)?)?),
            Verb::StartProvider => Command::StartProvider(supervisor::checked_start(parse(body)?)?),
            Verb::StopProvider => Command::StopProvider(supervisor::checked_stop(parse(body)?)?),
            Verb::StartProgram => Command::StartProgram(supervisor::checked_program(parse(body)?)?),
            Verb::StopProgram => Command::StopProgram(parse(body)?),
            Verb::StopHost => {
                self.stop.send_replace(Some(parse(body)?));
                return accepted();
            }
            other => return Err(unknown_request(other.as_str())),
        };
        let outcome = self.supervisor.submit(command)?;
        let patience = match verb {
            // These are acked after their events, unless calls in flight take too long for that.
            Verb::StopActor | Verb::StopProvider => REPLY_TIMEOUT,
            // Clients wait for no event, and take the ack for the outcome.
            Verb::UpdateActor => Duration::MAX,
            _ => return accepted(),
        };
        Ok(async move {
            let ack = match tokio::time::timeout(patience, outcome).await {
                Ok(ack) => ack.map_err(|_| "the host stopped before it was done")?,
                Err(_) => Ack::accepted(),
            };
            self.events.flush().await;
            json(&ack)
        }
        .boxed())
    }
}

fn stored(revision: Result<u64, StoreError>) -> Reply {
    json(&Ack { revision: Some(revision.map_err(|error| error.to_string())?), ..Ack::accepted() })
}

fn unknown_request(subject: &str) -> String {
    if !subject.contains(".cmd.") {
        return format!("this host serves no request on the subject {subject:?}");
    }
    let verbs: Vec<&str> = Verb::ALL.iter().map(|verb| verb.as_str()).collect();
    let verb = subject.rsplit('.').next().unwrap_or_default();
    format!("this host has no command {verb:?}; it has {}", verbs.join(", "))
}

fn json(reply: &impl Serialize) -> Reply {
    serde_json::to_vec(reply).map(Some).map_err(|error| error.to_string())
}
