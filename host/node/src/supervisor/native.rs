//! Keeps a native provider's process alive, and says truthfully how it fares.
//!
//! A provider that never serves is a failed start. One that has served is started again for ever,
//! with a growing pause, whenever it ends or hangs. In between, calls go to copies on other hosts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_concurrency::Backoff;
use espalier_protocol::CallErrorKind::Unreachable;
use espalier_protocol::provider::Health;
use espalier_protocol::text::{excerpt, printable};
use espalier_protocol::{CallResult, Link, ProviderState, ProviderStatus, Trace};
use espalier_providers::native::{Actors, Process, Program, Session};
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::{oneshot, watch};
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::bindings::Serving;
use super::{Starter, lifecycle_events};
use crate::events::PendingEvent;
use crate::router::{Local, LocalProvider, Router};

const BACKOFF: Backoff = Backoff::new(100, 5000);
/// A process that lasts this long is not part of a crash loop.
const STABLE: Duration = Duration::from_secs(30);
/// How many health intervals a check may stay unanswered.
const HUNG_AFTER: u32 = 3;

/// The supervisor's hold on a native provider. Dropping it ends the process.
pub(super) struct ProcessHandle {
    status: watch::Receiver<Option<ProviderStatus>>,
    closing: DropGuard,
    drained: CancellationToken,
    ending: DropGuard,
    task: JoinHandle<()>,
}

impl ProcessHandle {
    /// `None` once its start has failed.
    pub fn status(&self) -> Option<ProviderStatus> {
        self.status.borrow().clone()
    }

    /// Takes no more calls from the provider or from other hosts. The first future is ready once those
    /// in flight are done. The second ends the process, which serves this host's actors until then.
    pub fn close(self) -> (BoxFuture<'static, ()>, BoxFuture<'static, ()>) {
        let Self { closing, drained, ending, task, .. } = self;
        drop(closing);
        let finish = async move {
            drop(ending);
            let _ = task.await;
        };
        (drained.cancelled_owned().boxed(), finish.boxed())
    }
}

pub(super) struct ProcessSupervisor {
    program: Program,
    local: Arc<LocalProvider>,
    host: Starter,
    status: watch::Sender<Option<ProviderStatus>>,
    /// Hears the outcome of the first start: its health, or why it failed.
    first: Option<oneshot::Sender<Result<PendingEvent, String>>>,
    closing: CancellationToken,
    drained: CancellationToken,
    ending: CancellationToken,
}

/// Why a process is no longer of use.
enum End {
    Closed,
    /// The first line is the host's own wording. Further lines are the provider's last output.
    Lost(String),
}

impl ProcessSupervisor {
    /// Starts the process after `before`. The future gives the outcome.
    pub fn start(
        program: Program,
        local: Arc<LocalProvider>,
        host: Starter,
        before: impl Future<Output = ()> + Send + 'static,
    ) -> (ProcessHandle, impl Future<Output = Result<PendingEvent, String>> + Send + 'static) {
        let (status, statuses) = watch::channel(Some(ProviderStatus::default()));
        let (first, outcome) = oneshot::channel();
        let [closing, drained, ending] = std::array::from_fn(|_| CancellationToken::new());
        let guards = (closing.clone().drop_guard(), drained.clone(), ending.clone().drop_guard());
        local.set_outage(Some("it is starting".to_owned()));
        let keeper = Self { program, local, host, status, first: Some(first), closing, drained, ending };
        let task = tokio::spawn(async move {
            let _drained = keeper.drained.clone().drop_guard();
            if keeper.closing.run_until_cancelled(before).await.is_some() {
                keeper.run().await;
            }
        });
        let kept =
            ProcessHandle { status: statuses, closing: guards.0, drained: guards.1, ending: guards.2, task };
        (
            kept,
            outcome.map(|outcome| {
                outcome.unwrap_or_else(|_| Err("it was stopped before it had started".to_owned()))
            }),
        )
    }

    async fn run(mut self) {
        let mut crashes = 0;
        loop {
            let began = Instant::now();
            let End::Lost(why) = self.run_once().await else { return };
            if let Some(first) = self.first.take() {
                self.status.send_replace(None);
                let _ = first.send(Err(why));
                return;
            }
            crashes = if began.elapsed() > STABLE { 1 } else { crashes + 1 };
            let pause = BACKOFF.delay(crashes - 1);
            let cause = why.lines().next().unwrap_or_default();
            tracing::warn!(provider = %printable(&self.program.name), "{cause}; starting it again in {pause:?}");
            if self.closing.run_until_cancelled(tokio::time::sleep(pause)).await.is_none() {
                return;
            }

            self.change(|status| status.restarts = status.restarts.saturating_add(1));
        }
    }

    /// Runs one process from its start to its end.
    async fn run_once(&mut self) -> End {
        let actors = Arc::new(Calls {
            router: self.host.router.clone(),
            local: self.local.clone(),
            closing: self.closing.clone(),
        });
        let (session, mut process) = match self.program.spawn(self.links(), actors).await {
            Ok(spawned) => spawned,
            Err(why) => {
                self.mark_lost(&why);
                return End::Lost(why);
            }
        };
        self.change(|status| status.pid = Some(process.id()));
        let mut serving = None;
        let closing = self.closing.clone();
        let end = tokio::select! {
            biased;
            why = process.exited() => End::Lost(why),
            () = closing.cancelled() => End::Closed,
            why = self.serve(&session, &mut serving) => End::Lost(why),
        };
        match (&end, serving) {
            (End::Closed, Some(serving)) => self.shut_down(serving, &session, &mut process).await,
            (End::Closed, None) => {}
            (End::Lost(why), serving) => {
                self.mark_lost(why);
                futures::future::OptionFuture::from(serving.map(Serving::abandon)).await;
            }
        }
        session.close();
        process.kill().await;
        end
    }

    /// Returns only if the process does not answer.
    async fn serve(&mut self, session: &Session, serving: &mut Option<Serving>) -> String {
        let timeout = self.host.limits.start_timeout;
        let Ok(Some(health)) = tokio::time::timeout(timeout, session.health()).await else {
            return format!(
                "it did not answer a health check within {timeout:?} of its start (--provider-start-timeout-ms)"
            );
        };
        let (started, ready) = Serving::start(
            Arc::new(session.clone()),
            None,
            self.local.clone(),
            &self.host.router,
            &self.host.lattice,
        );
        *serving = Some(started);
        ready.await;
        match self.first.take() {
            Some(first) => {
                let trouble = trouble(session, health);
                self.set_health(trouble.as_deref());
                let _ = first.send(Ok(lifecycle_events::health(self.local.entity(), trouble.as_deref())));
            }
            None => self.report_health(trouble(session, health).as_deref()),
        }
        tokio::select! {
            why = self.check_health(session) => why,
            never = self.withdraw_links(session) => match never {},
        }
    }

    async fn check_health(&self, session: &Session) -> String {
        let interval = self.host.limits.health_interval;
        loop {
            tokio::time::sleep(interval).await;
            let mut check = std::pin::pin!(session.health());
            let mut answer = tokio::time::timeout(interval, &mut check).await;
            if answer.is_err() {
                self.report_health(Some("it is late with a health check"));
                answer = tokio::time::timeout(interval * (HUNG_AFTER - 1), &mut check).await;
            }
            match answer {
                Ok(Some(health)) => self.report_health(trouble(session, health).as_deref()),
                _ => {
                    return format!(
                        "it hung: it did not answer a health check within {:?}",
                        interval * HUNG_AFTER
                    );
                }
            }
        }
    }

    /// A link can go before it is ever bound, so this follows the lattice and not the bindings.
    async fn withdraw_links(&self, session: &Session) -> std::convert::Infallible {
        let mut changes = self.host.lattice.changes();
        loop {
            session.keep_only(|actor| self.is_linked(actor)).await;
            // A binding that began just before its link went may have told the process since.
            let _ = tokio::time::timeout(self.host.limits.health_interval, changes.changed()).await;
        }
    }

    async fn shut_down(&self, serving: Serving, session: &Session, process: &mut Process) {
        let orderly = async {
            self.ending.run_until_cancelled(serving.drain()).await;
            self.drained.cancel();
            self.ending.cancelled().await;
            let _ = tokio::time::timeout(self.host.limits.shutdown_delay, async {
                session.shut_down().await;
                std::future::pending::<()>().await;
            })
            .await;
        };
        tokio::select! {
            _ = process.exited() => {}
            () = orderly => {}
        }
    }

    fn links(&self) -> Vec<Link> {
        let snapshot = self.host.lattice.snapshot();
        let entity = self.local.entity();
        snapshot
            .links_to(entity)
            .map(|(route, _)| route.link.clone())
            .filter(|link| link.contract_id == entity.contract_id && link.sources.is_empty())
            .collect()
    }

    fn is_linked(&self, actor: &str) -> bool {
        let snapshot = self.host.lattice.snapshot();
        let entity = self.local.entity();
        snapshot
            .link(actor, &entity.contract_id, &entity.link_name)
            .is_some_and(|route| route.link.provider_id == entity.public_key)
    }

    fn mark_lost(&self, why: &str) {
        let cause = why.lines().next().unwrap_or_default();
        self.local.set_outage(Some(format!("{cause}, and the host is starting it again")));
        if self.first.is_some() {
            return;
        }
        let was = self.status.borrow().as_ref().map(|status| status.state);
        self.change(|status| {
            (status.state, status.reason, status.pid) =
                (ProviderState::Restarting, Some(why.to_owned()), None)
        });
        if was != Some(ProviderState::Restarting) {
            self.host.events.emit(lifecycle_events::health(self.local.entity(), Some(cause)));
        }
    }

    /// Records the provider's health, and says whether that is news.
    fn set_health(&self, trouble: Option<&str>) -> bool {
        let state = if trouble.is_some() { ProviderState::Unhealthy } else { ProviderState::Healthy };
        let was = self.status.borrow().as_ref().map(|status| status.state);
        self.change(|status| (status.state, status.reason) = (state, trouble.map(str::to_owned)));
        was != Some(state)
    }

    fn report_health(&self, trouble: Option<&str>) {
        if self.set_health(trouble) {
            let provider = printable(&self.program.name);
            match trouble {
                Some(trouble) => tracing::warn!(%provider, "{}", printable(trouble)),
                None => tracing::info!(%provider, "it is healthy again"),
            }
            self.host.events.emit(lifecycle_events::health(self.local.entity(), trouble));
        }
    }

    fn change(&self, change: impl FnOnce(&mut ProviderStatus)) {
        self.status.send_modify(|status| status.as_mut().map_or((), change));
    }
}

fn trouble(session: &Session, health: Health) -> Option<String> {
    let words = health.message.map(|message| format!(": {}", excerpt(&session.redact(&message), 512)));
    (!health.healthy).then(|| format!("it says that it is not healthy{}", words.unwrap_or_default()))
}

/// The provider's way to its actors.
struct Calls {
    router: Arc<Router>,
    local: Arc<LocalProvider>,
    closing: CancellationToken,
}

#[async_trait::async_trait]
impl Actors for Calls {
    async fn call(&self, actor: &str, operation: String, body: Bytes, trace: Option<Trace>) -> CallResult {
        let _in_flight = Local::Provider(self.local.clone()).calls().token();
        // A provider that went on feeding actors would keep its host from ever being idle. But it
        // may need to call an actor back, to finish a call that is in flight.
        if self.closing.is_cancelled() && !self.local.is_awaited() {
            return Err(Unreachable.because(format!("{} is being stopped", self.local.entity())));
        }
        self.router.call_actor(self.local.entity(), actor, operation, body, trace).await
    }
}
