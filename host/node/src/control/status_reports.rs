//! A host's side of the scheduler: it answers the leader, and hands its work over before it stops.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use espalier_protocol::Inventory;
use espalier_protocol::schedule::{HostReport, StatusReply, StatusRequest, application, fingerprint};
use espalier_scheduler::HEARTBEAT_INTERVAL;
use tokio::sync::{Mutex, watch};

use super::link_status_cache::LinkStatusCache;
use super::{Control, Reply, json};

/// How long a host that is stopping waits for its work to run elsewhere.
const HANDOVER: Duration = Duration::from_secs(15);
/// Without a status request for this long, no host leads, and none is about to.
const LEADERLESS_AFTER: Duration = Duration::from_millis(3500);

/// After a report, a host rests for this many times as long as it took, but never for a whole heartbeat.
const REST: u32 = 4;

/// A host whose report takes longer than this is stuck, and no longer claims to be alive.
const STUCK: Duration = Duration::from_secs(3);

/// Stands for this kernel and network namespace, and so for one set of ports.
static MACHINE: LazyLock<String> = LazyLock::new(|| {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok();
    let namespace = std::fs::read_link("/proc/self/ns/net").ok().map(|link| link.display().to_string());
    fingerprint(&boot.zip(namespace).unwrap_or((uuid::Uuid::new_v4().to_string(), String::new())))
});

/// The latest report.
#[derive(Default)]
struct LastReport {
    /// That of the leader whom it was for.
    inbox: String,
    fingerprint: String,
    is_too_large: bool,
    rests_until: Option<Instant>,
    links: LinkStatusCache,
}

#[derive(Default)]
pub(crate) struct StatusReporter {
    told: Arc<Mutex<LastReport>>,
    /// When the latest report was begun.
    began: ArcSwapOption<Instant>,
    is_leaving: AtomicBool,
    /// Changes with each status request, and says whether that lets this host go.
    is_released: watch::Sender<bool>,
}

impl Control {
    pub(super) async fn answer(self: Arc<Self>, survey: StatusRequest, inbox: String) -> Reply {
        let host_id = self.identity.id().to_owned();
        self.status_reporter.is_released.send_replace(survey.released.contains(&host_id));
        // Status requests may come faster than a host with thousands of links can report, and must not crowd out its calls.
        let began = Instant::now();
        let told = self.status_reporter.told.clone().try_lock_owned();
        let Some(mut told) = told.ok().filter(|told| told.rests_until.is_none_or(|end| began >= end)) else {
            let is_stuck =
                self.status_reporter.began.load().as_ref().is_some_and(|began| began.elapsed() > STUCK);
            return if is_stuck {
                Ok(None)
            } else {
                json(&StatusReply { host_id, ..StatusReply::default() })
            };
        };
        self.status_reporter.began.store(Some(began.into()));
        let inventory = self.supervisor.inventory().await?;
        let report = move || {
            let reply = self.report(&survey, inbox, inventory, &mut told);
            told.rests_until = Some(Instant::now() + (began.elapsed() * REST).min(HEARTBEAT_INTERVAL / 2));
            reply
        };
        tokio::task::spawn_blocking(report).await.map_err(|error| error.to_string())?
    }

    fn report(
        &self,
        survey: &StatusRequest,
        inbox: String,
        inventory: Inventory,
        told: &mut LastReport,
    ) -> Reply {
        told.links.refresh(&self.router.providers());
        let mut report = HostReport {
            inventory: Inventory { uptime_seconds: 0, uptime_human: String::new(), ..inventory },
            links: BTreeMap::new(),
            machine: MACHINE.clone(),
            is_leaving: self.status_reporter.is_leaving.load(Relaxed),
        };
        let mut answer = StatusReply {
            host_id: self.identity.id().to_owned(),
            round: survey.round,
            fingerprint: fingerprint(&(&report, &told.links.fingerprint)),
            report: None,
            is_too_large: told.is_too_large,
        };
        if told.inbox == inbox
            && told.fingerprint == answer.fingerprint
            && !survey.missing.contains(&answer.host_id)
        {
            return json(&answer);
        }
        report.links.clone_from(&told.links.statuses);
        answer.report = Some(report);
        answer.is_too_large = false;
        let whole = json(&answer)?.filter(|body| body.len() <= self.connection.reply_limit(&inbox));
        if whole.is_none() && !told.is_too_large {
            tracing::error!(
                "this host runs more than a reply can tell the scheduler of; move some of it to another"
            );
        }
        told.inbox = inbox;
        told.fingerprint = answer.fingerprint.clone();
        told.is_too_large = whole.is_none();
        // The host is alive, and must not look dead because it has much to say.
        whole.map_or_else(
            || json(&StatusReply { report: None, is_too_large: true, ..answer }),
            |body| Ok(Some(body)),
        )
    }

    /// Returns once what the scheduler runs here runs elsewhere too, or cannot.
    pub async fn hand_over(&self) {
        self.status_reporter.is_leaving.store(true, Relaxed);
        let Ok(Inventory { actors, providers, programs, .. }) = self.supervisor.inventory().await else {
            return;
        };
        let groups = actors.iter().flat_map(|actor| &actor.instances).map(|group| &group.annotations);
        let mut annotations = groups
            .chain(providers.iter().map(|provider| &provider.annotations))
            .chain(programs.iter().map(|program| &program.annotations));
        if !self.connection.is_up() || !annotations.any(|annotations| application(annotations).is_some()) {
            return;
        }
        tracing::info!("handing this host's applications over");
        let mut is_released = self.status_reporter.is_released.subscribe();
        let released = async {
            while !*is_released.borrow_and_update() {
                tokio::time::timeout(LEADERLESS_AFTER, is_released.changed()).await.ok()?.ok()?;
            }
            Some(())
        };
        if !matches!(tokio::time::timeout(HANDOVER, released).await, Ok(Some(()))) {
            tracing::warn!("stopping before the scheduler has said that this host's work runs elsewhere");
        }
    }
}
