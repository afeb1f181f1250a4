//! `wash host`.

use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use espalier_client::{Client, Connection};
use espalier_node::{Config, Host};
use espalier_protocol::HostSummary;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;

use super::host_args::HostArgs;
use super::process::Signals;
use crate::ctl::apply::HostManifest;
use crate::ctx::Context;
use crate::output::{Format, Report};

/// Run a host on a NATS server of your own
#[derive(Args)]
#[command(
    after_help = "Examples:\n  wash host\n  wash host --js-domain hub --cluster-seed /etc/wash/cluster.nk --label zone=north"
)]
pub struct HostCommand {
    /// How long to wait at the start for NATS and JetStream [default: for ever]
    #[arg(long, env = "WASMCLOUD_START_TIMEOUT_MS", value_name = "MS")]
    start_timeout_ms: Option<u64>,
    #[command(flatten)]
    host: HostArgs,
}

impl HostCommand {
    pub async fn run(self, format: Format) -> Result<Report> {
        self.host.start_logging();
        // A service must not change with what its user last chose at a terminal.
        let mut config = self.host.config(&Context::default(), false)?;
        config.start_timeout = self.start_timeout_ms.map_or(Duration::MAX, Duration::from_millis);
        serve(config, self.host.manifest()?, &mut Signals::new()?, async |host| {
            format.print(&ready(host, None))
        })
        .await
    }
}

/// Runs a host until a signal or a command stops it. `on_ready` hears when it answers requests, and runs its `manifest`.
pub async fn serve(
    config: Config,
    manifest: Option<HostManifest>,
    signals: &mut Signals,
    on_ready: impl AsyncFnOnce(&HostSummary) -> Result<()>,
) -> Result<Report> {
    // Each connection takes a descriptor, and the usual soft limit is about a thousand.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    tokio::spawn(crate::memory::keep_trimming());

    let nats = config.control.clone();
    let subjects = config.subjects.clone();
    let host = tokio::select! {
        host = Host::start(config) => host?,
        () = signals.next() => bail!("interrupted before the host had started"),
    };
    let announce = async {
        if let Some(manifest) = manifest {
            let client = Client::new(Connection::open(&nats, "espalier manifest").await?, subjects);
            manifest
                .apply(&client, &host.summary().id)
                .await
                .map_err(|error| error.context("cannot apply the manifest"))?;
        }
        on_ready(&host.summary()).await
    };
    let announced = tokio::select! {
    announced = announce => announced,
    () = signals.next() => Err(anyhow::anyhow!("interrupted before the manifest had been applied")),
    };
    let timeout = tokio::select! {
        timeout = host.stop_requested() => timeout,
        () = signals.next() => None,
        () = std::future::ready(()), if announced.is_err() => None,
    };
    tracing::info!("stopping once the calls in flight have finished");
    tokio::select! {
        () = host.stop(timeout) => tracing::info!("stopped"),
        () = signals.interrupt() => bail!("interrupted again, with calls still in flight"),
    }
    announced.map(|()| Report::default())
}

pub fn ready(host: &HostSummary, dashboard: Option<&str>) -> Report {
    let more = dashboard.map(|url| format!("\nThe dashboard is at {url}")).unwrap_or_default();
    let HostSummary { id, friendly_name, lattice, ctl_host, .. } = host;
    Report::new(
        format!(
            "Host {id} ({friendly_name}) is on the lattice {lattice:?}, through NATS at {ctl_host}{more}"
        ),
        json!({ "host_id": id, "friendly_name": friendly_name, "lattice": lattice, "nats": ctl_host, "dashboard": dashboard }),
    )
}
