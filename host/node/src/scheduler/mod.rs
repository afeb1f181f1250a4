//! The scheduler's I/O. Every host serves requests about applications, and the one that holds the lease leads.
//!
//! What is decided is in [`espalier_scheduler`].

mod adding;
mod api;
mod app_store;
mod election;
mod leader;
mod reading;
mod reports;
mod sets;
mod stall;
mod versions;

use std::sync::Arc;

use espalier_client::Listener;
use espalier_store::Bucket;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use self::api::Api;
use self::election::LeaderElection;

pub(crate) use self::app_store::AppStore;
pub(crate) use self::stall::Stall;
use crate::control::Control;

/// One host's part in the scheduler.
pub(crate) struct Scheduler {
    api: Listener,
    stop: CancellationToken,
    task: AbortOnDropHandle<()>,
}

impl Scheduler {
    pub async fn start(control: Arc<Control>, lease: Bucket) -> Self {
        let (holder, leader) = watch::channel(None);
        let lease = LeaderElection::new(lease, control.identity.id(), holder);
        let api = Api { control: control.clone(), leader }.listen().await;
        let stop = CancellationToken::new();
        let task = AbortOnDropHandle::new(tokio::spawn(leader::run(control, lease, stop.clone())));
        Self { api, stop, task }
    }

    /// If this host leads, it lets another take over at once.
    pub async fn stop(self) {
        self.stop.cancel();
        let _ =
            tokio::join!(self.api.stop(), tokio::time::timeout(std::time::Duration::from_secs(1), self.task));
    }
}
