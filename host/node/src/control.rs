//! The control interface: each request that a host answers.
//!
//! A request is read, and a command handed to the supervisor, in the order of arrival. Only the
//! waiting for a reply happens in a task of its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::Message;
use espalier_client::{Client, Connection, Listener};
use espalier_protocol::command::{Ack, Auction, Forget, LinkQuery, RegistryCredential, StopHost, parse};
use espalier_protocol::text::{excerpt, with_causes};
use espalier_protocol::{
    ClaimsList, ControlSubject, DEFAULT_LINK_NAME, Link, LinkList, LinkReport, LinkStatus, Subjects, Verb,
    check_key,
};
use espalier_providers::Builtin;
use espalier_registry::Registries;
use espalier_store::StoreError;
use futures::FutureExt;
use futures::future::{BoxFuture, join_all, try_join_all};
use serde::Serialize;
use tokio::sync::watch;
use tokio_util::task::TaskTracker;

use crate::events::Events;
use crate::identity::Identity;
use crate::lattice::Lattice;
use crate::router::{Phase, Router};
use crate::supervisor::{self, Command, Order, Supervisor};

/// How many requests may wait for their replies at once.
const MAX_REQUESTS: usize = 4096;
/// How long a reply waits for work to finish. Classic clients give up after two seconds.
const PATIENCE: Duration = Duration::from_secs(1);

/// How long a report on links waits for providers, which give a backend three seconds.
const LINK_PATIENCE: Duration = Duration::from_secs(4);

/// A reply's body, or `None` for silence. An error becomes a negative ack.
type Reply = Result<Option<Vec<u8>>, String>;

pub(crate) struct Control {
    pub connection: Connection,
    pub subjects: Subjects,
    pub identity: Arc<Identity>,
    pub lattice: Arc<Lattice>,
    pub router: Arc<Router>,
    pub supervisor: Supervisor,
    pub registries: Arc<Registries>,
    pub events: Events,
    /// Holds the request that the host should stop, once there is one.
    pub stop: watch::Sender<Option<StopHost>>,
    pub requests: TaskTracker,
}

impl Control {
    /// Returns once NATS has every subscription.
    pub async fn listen(self: &Arc<Self>) -> Vec<Listener> {
        let subscriptions = self.subjects.control_subscriptions(&self.identity.facts.id);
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
        let work = match self.requests.len() < MAX_REQUESTS {
            true => self.clone().accept(&message.subject, &message.payload),
            false => Err(format!("the host has {MAX_REQUESTS} requests in hand; send this one again")),
        };
        let nats = self.connection.nats().clone();
        self.requests.spawn(async move {
            let reply = async { work?.await }.await.and_then(|body| match body {
                Some(body) if body.len() > nats.max_payload() => Err(format!(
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
                && let Err(error) = nats.publish(subject, body.into()).await
            {
                tracing::warn!("cannot answer a control request: {error}");
            }
        });
    }

    fn accept(self: Arc<Self>, subject: &str, body: &[u8]) -> Result<BoxFuture<'static, Reply>, String> {
        let now = |reply: Reply| Ok(std::future::ready(reply).boxed());
        match self.subjects.parse_control(subject) {
            Some(ControlSubject::Command(_, verb)) => self.command(verb, body),
            Some(ControlSubject::Inventory(_)) => {
                Ok(async move { json(&self.supervisor.inventory().await?) }.boxed())
            }
            Some(ControlSubject::PingHosts) => now(json(&self.identity.summary())),
            Some(ControlSubject::GetLinks) => now(self.links()),
            Some(ControlSubject::GetClaims) => now(self.claims()),
            Some(ControlSubject::AuctionActor) => now(self.bid_for_actor(parse(body)?)),
            Some(ControlSubject::AuctionProvider) => now(self.bid_for_provider(parse(body)?)),
            Some(ControlSubject::PutLink) => Ok(self.put_link(link(body)?).boxed()),
            Some(ControlSubject::DeleteLink) => Ok(self.delete_link(link(body)?).boxed()),
            Some(ControlSubject::PutRegistries) => now(self.put_registries(parse(body)?)),
            Some(ControlSubject::LinkStatus) => Ok(self.link_status(parse(body)?).boxed()),
            Some(ControlSubject::ForgetClaims) => Ok(self.forget(parse(body)?).boxed()),
            _ => Err(unknown_command(subject)),
        }
    }

    fn command(self: Arc<Self>, verb: Verb, body: &[u8]) -> Result<BoxFuture<'static, Reply>, String> {
        let accepted = || Ok(std::future::ready(json(&Ack::accepted())).boxed());
        let command = match verb {
            Verb::Scale => Command::Actor(Order::scale(parse(body)?)?),
            Verb::StartActor => Command::Actor(Order::start(parse(body)?)?),
            Verb::StopActor => Command::Actor(Order::stop(parse(body)?)?),
            Verb::StartProvider => Command::StartProvider(supervisor::checked_start(parse(body)?)?),
            Verb::StopProvider => Command::StopProvider(supervisor::checked_stop(parse(body)?)?),
            Verb::StopHost => {
                self.stop.send_replace(Some(parse(body)?));
                return accepted();
            }
            other => return Err(unknown_command(other.as_str())),
        };
        let outcome = self.supervisor.submit(command)?;
        if !matches!(verb, Verb::StopActor | Verb::StopProvider) {
            return accepted();
        }
        // These are acked after their events, unless calls in flight take too long for that.
        Ok(async move {
            let ack = tokio::time::timeout(PATIENCE, outcome).await.ok().and_then(Result::ok);
            self.events.flush().await;
            json(&ack.unwrap_or_else(Ack::accepted))
        }
        .boxed())
    }

    fn links(&self) -> Reply {
        let mut links: Vec<Link> =
            self.lattice.snapshot().links().map(|(route, _)| route.link.clone()).collect();
        links.sort_by_cached_key(Link::key);
        json(&LinkList { links })
    }

    fn claims(&self) -> Reply {
        let mut claims: Vec<_> = self.lattice.snapshot().all_claims().cloned().collect();
        claims.sort_by(|a, b| a.subject.cmp(&b.subject));
        json(&ClaimsList { claims })
    }

    fn bid_for_actor(&self, auction: Auction) -> Reply {
        auction.actor_ref.as_ref().ok_or("malformed request: actor_ref is missing")?;
        self.bid(auction)
    }

    fn bid_for_provider(&self, mut auction: Auction) -> Reply {
        let reference = auction.provider_ref.as_ref().ok_or("malformed request: provider_ref is missing")?;
        let link_name =
            auction.link_name.take().filter(|name| !name.is_empty()).unwrap_or(DEFAULT_LINK_NAME.into());
        let key = Builtin::find(reference).or(Builtin::standing_in_for(reference)).map(|builtin| builtin.key);
        let is_running = self.router.providers().iter().any(|provider| {
            Some(provider.entity().public_key.as_str()) == key && provider.entity().link_name == link_name
        });
        if is_running { Ok(None) } else { self.bid(Auction { link_name: Some(link_name), ..auction }) }
    }

    /// Classic clients would read a negative ack as a bid, so a host that declines is silent.
    fn bid(&self, auction: Auction) -> Reply {
        let host = &self.identity.facts;
        let qualifies = auction.constraints.iter().all(|(name, value)| host.labels.get(name) == Some(value));
        if qualifies { json(&Auction { host_id: Some(host.id.clone()), ..auction }) } else { Ok(None) }
    }

    async fn put_link(self: Arc<Self>, link: Link) -> Reply {
        link.check().map_err(|error| error.to_string())?;
        stored(self.lattice.put_link(&link).await)
    }

    async fn delete_link(self: Arc<Self>, link: Link) -> Reply {
        check_key("actor_id", &link.actor_id, 'M').map_err(|error| error.to_string())?;
        if link.contract_id.is_empty() {
            return Err("malformed request: contract_id is missing".to_owned());
        }
        stored(self.lattice.delete_link(&link.key()).await)
    }

    fn put_registries(&self, credentials: BTreeMap<String, RegistryCredential>) -> Reply {
        for (authority, credential) in credentials {
            self.registries.put_credential(&authority, credential);
        }
        json(&Ack::accepted())
    }

    async fn link_status(self: Arc<Self>, query: LinkQuery) -> Reply {
        let deadline = Instant::now() + LINK_PATIENCE;
        self.lattice.seen(|snapshot| snapshot.revision >= query.revision).await;
        let mut links = Vec::new();
        for provider in self.router.providers() {
            provider
                .wait_for(deadline, |bindings| {
                    supervisor::has_settled(bindings, query.revision, query.actor_id.as_deref()).then_some(())
                })
                .await;
            for (key, (_, phase)) in provider.bindings().links.iter() {
                let (ready, detail) = match phase {
                    _ if query.actor_id.as_ref().is_some_and(|actor| *actor != key.actor_id) => continue,
                    Phase::Starting => (false, "starting".to_owned()),
                    Phase::Ready(binding) => {
                        binding.status().map_or_else(|why| (false, why), |detail| (true, detail))
                    }
                    Phase::Failed(why) => (false, why.clone()),
                };
                links.push(LinkStatus { key: key.clone(), ready, detail });
            }
        }
        json(&LinkReport { host_id: self.identity.facts.id.clone(), links })
    }

    async fn forget(self: Arc<Self>, Forget { actor_id }: Forget) -> Reply {
        check_key("actor_id", &actor_id, 'M').map_err(|error| error.to_string())?;
        let is_running = self.is_running_anywhere(&actor_id).await;
        if is_running
            .map_err(|error| format!("cannot tell whether {actor_id} is running: {}", with_causes(&error)))?
        {
            return Err(format!(
                "the actor {actor_id} is running; stop it first with `wash stop actor {actor_id}`"
            ));
        }
        match self.lattice.forget(&actor_id).await.map_err(|error| error.to_string())? {
            true => json(&Ack::accepted()),
            false => Err(format!(
                "the lattice has no claims for {actor_id}; `wash get claims` lists those that it has"
            )),
        }
    }

    async fn is_running_anywhere(&self, actor: &str) -> Result<bool, espalier_client::Error> {
        let client = Client::new(self.connection.clone(), self.subjects.clone());
        let hosts = client.hosts().await?;
        let inventories = try_join_all(hosts.iter().map(|host| client.inventory(&host.id))).await?;
        Ok(inventories.iter().flat_map(|inventory| &inventory.actors).any(|running| running.id == actor))
    }
}

fn link(body: &[u8]) -> Result<Link, String> {
    let mut link: Link = parse(body)?;
    if link.link_name.is_empty() {
        link.link_name = DEFAULT_LINK_NAME.to_owned();
    }
    Ok(link)
}

fn stored(revision: Result<u64, StoreError>) -> Reply {
    json(&Ack { revision: Some(revision.map_err(|error| error.to_string())?), ..Ack::accepted() })
}

fn unknown_command(subject: &str) -> String {
    let verbs: Vec<&str> = Verb::ALL.iter().map(|verb| verb.as_str()).collect();
    let verb = subject.rsplit('.').next().unwrap_or_default();
    format!("this host has no command {verb:?}; it has {}", verbs.join(", "))
}

fn json(reply: &impl Serialize) -> Reply {
    serde_json::to_vec(reply).map(Some).map_err(|error| error.to_string())
}
