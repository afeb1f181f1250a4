//! One link's bid for its role: it stands by, holds the role, and after any trouble starts over from the journal.

use std::sync::Arc;
use std::time::Duration;

use espalier_store::StoreError;
use tokio::sync::watch;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use super::health::Health;
use super::journal::Journal;
use super::role::Role;
use super::session::Session;
use super::stores::Stores;
use crate::LinkedActor;

const PAUSE: Duration = Duration::from_millis(250);
/// The pause after the stores were found out of step. It is short enough to keep the role.
const DAMAGE_PAUSE: Duration = Duration::from_secs(1);

/// What lasts from one session to the next.
pub(super) struct RoleContext {
    pub stores: Stores,
    pub role: Role,
    pub actor: Arc<dyn LinkedActor>,
    pub status: watch::Sender<Result<String, String>>,
    /// `None` unless it holds the role, or has stopped at damage.
    pub health: watch::Sender<Option<Health>>,
    /// Holds an order to rebuild, with the subject for its answer, from the end of one session to the start of the next.
    pub rebuild: watch::Sender<Option<Option<async_nats::Subject>>>,
    pub closing: CancellationToken,
}

pub(super) struct RoleLease {
    context: Arc<RoleContext>,
    task: TaskTracker,
    _closing: DropGuard,
}

impl RoleLease {
    /// The role's consumers exist when this returns.
    pub async fn start(stores: Stores, role: Role, actor: Arc<dyn LinkedActor>) -> Result<Self, StoreError> {
        for consumer in stores.consumers(role.kind, &role.name) {
            consumer.ensure().await?;
        }
        let status = watch::Sender::new(Ok(String::new()));
        let closing = CancellationToken::new();
        let task = TaskTracker::new();
        let context = Arc::new(RoleContext {
            stores,
            role,
            actor,
            status,
            health: watch::Sender::new(None),
            rebuild: watch::Sender::new(None),
            closing: closing.clone(),
        });
        context.say("stands by");
        task.spawn(context.clone().run());
        task.close();
        Ok(Self { context, task, _closing: closing.drop_guard() })
    }

    pub fn status(&self) -> Result<String, String> {
        self.context.status.borrow().clone()
    }

    pub fn health(&self) -> Option<Health> {
        self.context.health.borrow().clone()
    }

    pub fn end(&self) {
        self.context.closing.cancel();
    }

    pub async fn ended(&self) {
        self.task.wait().await;
    }
}

impl RoleContext {
    /// The name of the role's ledger, and what it signs its messages with.
    pub fn title(&self) -> String {
        self.role.kind.consumer(&self.role.name)
    }

    pub fn say(&self, doing: &str) {
        self.status.send_modify(|status| *status = Ok(format!("{}: {doing}", self.title())));
    }

    async fn run(self: Arc<Self>) {
        let holder = uuid::Uuid::new_v4().simple().to_string();
        let mut told = String::new();
        while !self.closing.is_cancelled() {
            let Err(error) = self.serve(&holder).await else { continue };
            let why = error.to_string();
            if why != told {
                tracing::warn!("{} starts over: {why}", self.title());
            }
            self.status.send_modify(|status| *status = Err(why.clone()));
            told = why;
            let pause = if self.health.borrow().is_some() { DAMAGE_PAUSE } else { PAUSE };
            self.closing.run_until_cancelled(tokio::time::sleep(pause)).await;
        }
    }

    async fn serve(self: &Arc<Self>, holder: &str) -> Result<(), StoreError> {
        let take = async {
            let largest = self.stores.ensure().await?;
            let log = self.stores.journals().await?;
            Journal::take(log, self.title(), holder, || {
                self.health.send_replace(None);
                self.say("stands by")
            })
            .await
            .map(|taken| (taken, largest))
        };
        let Some(((journal, lease), largest)) = self.closing.run_until_cancelled(take).await.transpose()?
        else {
            return Ok(());
        };
        Session::run(self.clone(), journal, lease, largest).await
    }
}
