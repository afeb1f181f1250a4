//! `builtin://eventsourcing`: commands, events and states in JetStream, in the streams and messages of Concordance.
//!
//! One copy of the provider at a time holds each role. Before it writes anything that follows from a message, it notes
//! all of that in a journal, by compare-and-set. So a copy that has lost the role can decide nothing, and the next one
//! finishes what was decided. [`Stores`] and [`Sender`] are what `wash es` uses.

mod admin;
mod audit;
mod cause;
mod dead_letters;
mod effects;
mod handling;
mod health;
mod journal;
mod ledger;
mod messages;
mod numbering;
mod orders;
mod owner;
mod recovery;
mod replay;
mod role;
mod role_lease;
mod sender;
mod session;
mod skipped;
mod state_counts;
mod states;
mod stores;
mod trace_context;
mod watermark;

use std::sync::Arc;
use std::time::Instant;

use espalier_contracts::eventsourcing::SEND;
use espalier_protocol::capability::{Contract, ProviderInfo};
use espalier_protocol::{Call, CallResult, Link};
use espalier_runtime::operations;
use espalier_runtime::operations::Msgpack;
use tokio::sync::OnceCell;

pub use self::admin::Lag;
pub use self::dead_letters::DeadLetter;
pub use self::health::Health;
pub use self::messages::check_name;
pub use self::recovery::{Mode, Recovery};
pub use self::role::Kind;
use self::role::Role;
use self::role_lease::RoleLease;
pub use self::sender::Sender;
pub use self::stores::Stores;
use self::trace_context::TraceContext;
#[expect(deprecated)]
pub use crate::compat::Letter;
use crate::{Binding, BuiltinProvider, Capability, Environment, Gauge, LinkError, LinkedActor, Provider};

/// The descriptor.
pub const CAPABILITY: Capability = Capability::new(PROVIDERS)
    // Only its author knows an actor's role.
    .with_dev_link(|_| None);

const CONTRACT: Contract = Contract { id: espalier_contracts::eventsourcing::CONTRACT, interfaces: &[] };

const PROVIDERS: &[BuiltinProvider] = &[BuiltinProvider {
    info: ProviderInfo::new(
        "builtin://eventsourcing",
        "VAW26CNCVKOTLIJVX2H4WD5T36NKBGWS2GVOIOKAAOOFIJDOJBRFMQZX",
        CONTRACT,
        "Runs aggregates, process managers and projections on JetStream",
    )
    .with_values(role::VALUES),
    new: |environment| Arc::new(EventSourcing { environment, sender: OnceCell::new() }),
}];

struct EventSourcing {
    environment: Environment,
    /// With the one connection of all links.
    sender: OnceCell<Arc<Sender>>,
}

impl EventSourcing {
    async fn sender(&self) -> Result<Arc<Sender>, LinkError> {
        let open = async || {
            let jetstream = self.environment.connect_jetstream("eventsourcing").await?;
            Ok(Arc::new(Sender::start(Stores::new(jetstream)).await))
        };
        let sender = self.sender.get_or_try_init(open).await?;
        sender.stores.ensure().await.map_err(LinkError::unavailable)?;
        sender.stores.claim(self.environment.subjects.lattice()).await.map_err(LinkError::unavailable)?;
        Ok(sender.clone())
    }
}

#[async_trait::async_trait]
impl Provider for EventSourcing {
    async fn check(&self, link: &Link) -> Result<(), LinkError> {
        Role::read(link)?;
        self.sender().await.map(drop)
    }

    async fn bind(&self, link: &Link, actor: Arc<dyn LinkedActor>) -> Result<Arc<dyn Binding>, LinkError> {
        let role = Role::read(link)?;
        let sender = self.sender().await?;
        let role_lease = match role {
            Some(role) => Some(
                RoleLease::start(sender.stores.clone(), role, actor).await.map_err(LinkError::unavailable)?,
            ),
            None => None,
        };
        Ok(Arc::new(Linked { sender, role_lease }))
    }
}

struct Linked {
    sender: Arc<Sender>,
    /// `None` for an actor that only sends commands.
    role_lease: Option<RoleLease>,
}

#[async_trait::async_trait]
impl Binding for Linked {
    fn status(&self) -> Result<String, String> {
        self.role_lease.as_ref().map_or(Ok("sends commands".to_owned()), RoleLease::status)
    }

    fn gauges(&self) -> Vec<Gauge> {
        self.role_lease.as_ref().and_then(RoleLease::health).map(|health| health.gauges()).unwrap_or_default()
    }

    async fn call(&self, call: Call) -> CallResult {
        // A little early, so that the actor hears what is known of its command.
        let deadline = call.deadline - call.deadline.saturating_duration_since(Instant::now()) / 20;
        let trace = TraceContext { trace: call.trace, state: call.trace_state.clone() };
        operations! { call, Msgpack; SEND => |command| self.sender.send_in(command, &trace, deadline).await? }
    }

    async fn close(&self) {
        self.role_lease.iter().for_each(RoleLease::end);
    }

    async fn drained(&self) {
        futures::future::OptionFuture::from(self.role_lease.as_ref().map(RoleLease::ended)).await;
    }
}
