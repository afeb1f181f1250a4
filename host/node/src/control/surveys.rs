//! A host's side of the scheduler: it answers the leader, and hands its work over before it stops.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use espalier_protocol::Inventory;
use espalier_protocol::schedule::{Answer, HostReport, Survey, application, fingerprint};
use tokio::sync::watch;

use super::{Control, Reply, json};

/// How long a host that is stopping waits for its work to run elsewhere.
const HANDOVER: Duration = Duration::from_secs(15);
/// Without a survey for this long, no host leads, and none is about to.
const UNLED: Duration = Duration::from_millis(3500);

/// Stands for this kernel and network namespace, and so for one set of ports.
static MACHINE: LazyLock<String> = LazyLock::new(|| {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok();
    let namespace = std::fs::read_link("/proc/self/ns/net").ok().map(|link| link.display().to_string());
    fingerprint(&boot.zip(namespace).unwrap_or((uuid::Uuid::new_v4().to_string(), String::new())))
});

#[derive(Default)]
pub(crate) struct Attendance {
    is_too_large: AtomicBool,
    is_leaving: AtomicBool,
    /// Changes with each survey, and says whether that lets this host go.
    is_released: watch::Sender<bool>,
}

impl Control {
    pub(super) async fn answer(self: Arc<Self>, survey: Survey) -> Reply {
        let host_id = self.identity.id().to_owned();
        self.attendance.is_released.send_replace(survey.released.contains(&host_id));
        let statuses = self.router.providers().into_iter().flat_map(|provider| provider.link_statuses());
        let links =
            statuses.filter_map(|(status, route)| Some((route?.fingerprint.clone(), status))).collect();
        let inventory = Inventory {
            uptime_seconds: 0,
            uptime_human: String::new(),
            ..self.supervisor.inventory().await?
        };
        let report = HostReport {
            inventory,
            links,
            machine: MACHINE.clone(),
            is_leaving: self.attendance.is_leaving.load(Relaxed),
        };
        // Every survey repeats it to every host.
        let fingerprint = fingerprint(&report)[..12].to_owned();
        let report = (!survey.known.contains(&fingerprint)).then_some(report);
        let answer = Answer { host_id, round: survey.round, fingerprint, report };
        match json(&answer)? {
            // The host is alive, and must not look dead because it has much to say.
            Some(body) if body.len() > self.connection.nats().max_payload() => {
                if !self.attendance.is_too_large.swap(true, Relaxed) {
                    tracing::error!(
                        "this host runs more than one message can tell the scheduler of; raise max_payload on the NATS servers"
                    );
                }
                json(&Answer { report: None, ..answer })
            }
            body => Ok(body),
        }
    }

    /// Returns once what the scheduler runs here runs elsewhere too, or cannot.
    pub async fn hand_over(&self) {
        self.attendance.is_leaving.store(true, Relaxed);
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
        let mut is_released = self.attendance.is_released.subscribe();
        let released = async {
            while !*is_released.borrow_and_update() {
                tokio::time::timeout(UNLED, is_released.changed()).await.ok()?.ok()?;
            }
            Some(())
        };
        if !matches!(tokio::time::timeout(HANDOVER, released).await, Ok(Some(()))) {
            tracing::warn!("stopping before the scheduler has said that this host's work runs elsewhere");
        }
    }
}
