//! `builtin://messaging`: publish, request and subscribe, on the lattice's broker or the link's own.

mod guest;
mod inbox;
mod settings;
mod subjects;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use espalier_client::{ConnectError, Connection, Listener, NatsOptions, RequestError};
use espalier_contracts::messaging::{Message, PUBLISH, REQUEST, Request};
use espalier_protocol::CallErrorKind::{NobodyRunning, NotPermitted, TimedOut, TooLarge, Unreachable};
use espalier_protocol::capability::{Contract, ProviderInfo};
use espalier_protocol::shape::Name;
use espalier_protocol::text::excerpt;
use espalier_protocol::{Call, CallError, CallResult, Link, StringMap};
use espalier_runtime::operations;
use espalier_runtime::operations::Msgpack;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio_util::task::TaskTracker;

use self::settings::Settings;
use self::subjects::SubjectPolicy;
use crate::{Binding, BuiltinProvider, Capability, DevActor, Environment, LinkError, LinkedActor, Provider};

/// The descriptor.
pub const CAPABILITY: Capability = Capability::new(PROVIDERS)
    .with_guest(&guest::GuestSide)
    .with_wit(include_str!("messaging.wit"))
    .with_dev_link(dev_link);

const CONTRACT: Contract = Contract {
    id: espalier_contracts::messaging::CONTRACT,
    interfaces: &["wasmcloud:messaging/consumer", "wasmcloud:messaging/handler"],
};

const PROVIDERS: &[BuiltinProvider] = &[BuiltinProvider {
    info: ProviderInfo::new(
        "builtin://messaging",
        "VADNMSIML2XGO2X4TPIONTIC55R2UUQGPPDZPAVSC2QD7E76CR77SPW7",
        CONTRACT,
        "Publishes, requests and subscribes on NATS",
    )
    .with_images(&["wasmcloud.azurecr.io/nats_messaging", "ghcr.io/wasmcloud/messaging-nats"])
    .with_backend("nats")
    .with_values(settings::VALUES),
    new: |environment| {
        Arc::new(Messaging {
            policy: SubjectPolicy::new(&environment.subjects, &environment.reserved_subjects),
            environment,
            lattice: OnceCell::new(),
        })
    },
}];

/// An actor that can take messages is subscribed to the subjects that its configuration names, as in wasmCloud.
fn dev_link(actor: &DevActor<'_>) -> Option<StringMap> {
    let is_handler = |export: &String| Name::new(export).path == "wasmcloud:messaging/handler";
    let subjects = actor.config.get("subscriptions").map_or("wasmcloud.dev", String::as_str);
    let subscribes = actor.exports.is_none_or(|exports| exports.iter().any(is_handler));
    Some(StringMap::from_iter(subscribes.then(|| ("SUBSCRIPTION".to_owned(), subjects.to_owned()))))
}

/// How many of an actor's subjects a link remembers.
const RECENT_SUBJECTS: usize = 16;
/// For how long after the broker has refused a subject the link refuses it too, and for how long its status says so.
const DENIAL_REFUSES: Duration = Duration::from_secs(2);
const DENIAL_SHOWS: Duration = Duration::from_secs(60);

struct Messaging {
    environment: Environment,
    policy: SubjectPolicy,
    /// The one connection of all links that use the lattice's broker.
    lattice: OnceCell<Connection>,
}

async fn connect(mut broker: NatsOptions) -> Result<Connection, LinkError> {
    broker.is_for_guests = true;
    Connection::open(&broker, "espalier messaging").await.map_err(|error| match error {
        ConnectError::Credentials(_) => {
            LinkError::invalid("CLIENT_SEED or CLIENT_JWT", "expected a NATS user's seed and JWT")
        }
        ConnectError::Unreachable { address, cause } => {
            LinkError::Unavailable(format!("cannot reach the broker at {address}: {cause}"))
        }
        ConnectError::Refused(address) => LinkError::Unavailable(format!(
            "the broker at {address} refused the login; check URI, CLIENT_JWT and CLIENT_SEED"
        )),
        other => LinkError::unavailable(other),
    })
}

#[async_trait::async_trait]
impl Provider for Messaging {
    async fn check(&self, link: &Link) -> Result<(), LinkError> {
        match Settings::read(link, &self.environment, &self.policy).await?.broker {
            Some(broker) => connect(broker).await.map(drop),
            None => Ok(()),
        }
    }

    async fn bind(&self, link: &Link, actor: Arc<dyn LinkedActor>) -> Result<Arc<dyn Binding>, LinkError> {
        let Settings { subscriptions, broker } =
            Settings::read(link, &self.environment, &self.policy).await?;
        let connection = match broker {
            Some(broker) => connect(broker).await?,
            None => self.lattice.get_or_try_init(|| connect(self.environment.rpc.clone())).await?.clone(),
        };
        // Every host's copy of a link joins one group, so a message reaches the link once.
        let group = link
            .value("DEFAULT_GROUP")
            .map_or(link.key().id(), |name| espalier_protocol::hex_sha256(&[name.as_bytes()]));
        let own_group = format!("espalier.{}.{group}", self.environment.subjects.lattice());
        let subscribed = subscriptions.iter().map(|(subject, _)| subject.clone()).collect();
        let subscriptions =
            subscriptions.into_iter().map(|(subject, group)| (subject, group.unwrap_or(own_group.clone())));
        let delivery = TaskTracker::new();
        let listeners = Mutex::new(
            inbox::open(&connection, subscriptions.collect(), actor, &delivery, self.environment.limits())
                .await,
        );
        Ok(Arc::new(Broker {
            connection,
            policy: self.policy.clone(),
            subscribed,
            published: Mutex::default(),
            listeners,
            delivery,
        }))
    }
}

struct Broker {
    connection: Connection,
    policy: SubjectPolicy,
    subscribed: Vec<String>,
    /// The latest subjects that the actor has used, by which the link knows a refusal for its own.
    published: Mutex<VecDeque<String>>,
    listeners: Mutex<Vec<Listener>>,
    delivery: TaskTracker,
}

impl Broker {
    fn check(&self, subject: &str) -> Result<(), CallError> {
        let refuse = |why: String| {
            NotPermitted
                .because(format!("an actor cannot use the subject {:?}: {why}", excerpt(subject, 100)))
        };
        self.policy.check_subject(subject).map_err(refuse)
    }

    /// The broker does not answer a publication, so its refusal of one can fail only those that follow.
    fn note_use(&self, subject: &str) -> Result<(), CallError> {
        let mut published = self.published.lock();
        if !published.iter().any(|known| known == subject) {
            published.truncate(RECENT_SUBJECTS - 1);
            published.push_front(subject.to_owned());
        }
        match self.connection.denials().has_publication(subject, DENIAL_REFUSES) {
            true => Err(self.explain(subject, RequestError::Denied)),
            false => Ok(()),
        }
    }

    /// What the broker's permissions have refused this link.
    fn denied(&self) -> Option<String> {
        let denials = self.connection.denials();
        if let Some(subject) = self.subscribed.iter().find(|subject| denials.has_subscription(subject)) {
            return Some(format!(
                "the broker does not let its user subscribe to {subject}; permit that, and put the link again"
            ));
        }
        let published = self.published.lock();
        let subject = published.iter().find(|subject| denials.has_publication(subject, DENIAL_SHOWS))?;
        Some(format!("the broker does not let its user publish on {}; permit that", excerpt(subject, 100)))
    }

    fn explain(&self, subject: &str, error: RequestError) -> CallError {
        let subject = excerpt(subject, 100);
        match error {
            RequestError::NoResponders => {
                NobodyRunning.because(format!("nobody is subscribed to {subject:?}"))
            }
            RequestError::TimedOut => TimedOut.because(format!("the request on {subject:?} timed out")),
            RequestError::TooLarge(_) => {
                TooLarge.because(format!("the message for {subject:?} cannot be sent: {error}"))
            }
            RequestError::Denied => {
                NotPermitted.because(format!("the broker refuses messages on {subject:?}: {error}"))
            }
            _ => Unreachable.because(self.down()),
        }
    }

    fn down(&self) -> String {
        format!("the connection to the broker at {} is down", self.connection.address())
    }

    async fn publish(
        &self,
        Message { subject, reply_to, body }: Message,
        call: &Call,
    ) -> Result<(), CallError> {
        let reply_to = reply_to.filter(|reply_to| !reply_to.is_empty());
        // Whoever answers would publish on the reply subject in the actor's place.
        reply_to.iter().chain([&subject]).try_for_each(|subject| self.check(subject))?;
        self.note_use(&subject)?;
        let headers = self.connection.trace_headers_with(call.trace, call.trace_state.as_ref(), &body);
        self.connection
            .send(subject.clone(), reply_to, headers, body.into())
            .await
            .map_err(|error| self.explain(&subject, error))
    }

    async fn request(
        &self,
        Request { subject, body, timeout_ms }: Request,
        mut deadline: Instant,
        call: &Call,
    ) -> Result<Message, CallError> {
        self.check(&subject)?;
        self.note_use(&subject)?;
        if timeout_ms > 0 {
            deadline = deadline.min(Instant::now() + Duration::from_millis(timeout_ms.into()));
        }
        let headers = self.connection.trace_headers_with(call.trace, call.trace_state.as_ref(), &body);
        let reply = self.connection.exchange(subject.clone(), headers, body.into(), deadline).await;
        let reply = reply.map_err(|error| self.explain(&subject, error))?;
        Ok(Message {
            subject: reply.subject.to_string(),
            reply_to: reply.reply.map(|to| to.to_string()),
            body: reply.payload.into(),
        })
    }
}

#[async_trait::async_trait]
impl Binding for Broker {
    fn status(&self) -> Result<String, String> {
        if !self.connection.is_up() {
            return Err(self.down());
        }
        let subscribed = if self.subscribed.is_empty() {
            String::new()
        } else {
            format!(", subscribed to {}", self.subscribed.join(" "))
        };
        self.denied().map_or(Ok(format!("NATS at {}{subscribed}", self.connection.address())), Err)
    }

    async fn call(&self, call: Call) -> CallResult {
        operations! { call, Msgpack;
            PUBLISH => |message| self.publish(message, &call).await?,
            REQUEST => |request| self.request(request, call.deadline, &call).await?,
        }
    }

    async fn close(&self) {
        let listeners = std::mem::take(&mut *self.listeners.lock());
        let stopped = futures::future::join_all(listeners.into_iter().map(Listener::stop));
        // A broker that is down would hold up the provider's other links.
        if self.connection.is_up() {
            stopped.await;
        }
    }

    async fn drained(&self) {
        self.delivery.wait().await;
        // What the last calls published must be out before the process may end.
        let _ = self.connection.round_trip(Duration::from_secs(1)).await;
    }
}
