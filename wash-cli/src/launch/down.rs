//! `wash down`.

use anyhow::Result;
use clap::Args;
use espalier_protocol::HostSummary;
use futures::future::join_all;
use rustix::process::Signal;
use serde_json::json;

use super::process::{POLL, STOP_TIMEOUT, signal};
use super::records::Record;
use crate::output::{Report, note};

/// Stop the hosts and NATS servers that `wash up` started, and nothing else. Their data stays
#[derive(Args)]
#[command(after_help = "Example:\n  wash down")]
pub struct Down {
    /// Only the hosts of this lattice
    #[arg(short = 'x', long, alias = "lattice-prefix")]
    lattice: Option<String>,
    /// Only the host with this id or name
    #[arg(long, value_name = "HOST")]
    host_id: Option<String>,
    /// Accepted for old scripts; it is the default
    #[arg(long, hide = true)]
    all: bool,
}

impl Down {
    pub async fn run(self) -> Result<Report> {
        let (hosts, servers): (Vec<Record>, Vec<Record>) =
            Record::all()?.into_iter().partition(|record| record.host.is_some());
        let (hosts, others): (Vec<Record>, Vec<Record>) =
            hosts.into_iter().partition(|record| record.host.as_ref().is_some_and(|host| self.selects(host)));
        if let Some(host) = &self.host_id {
            anyhow::ensure!(
                !hosts.is_empty(),
                "`wash up` did not start a host {host:?}; `wash stop host` stops any host"
            );
            anyhow::ensure!(hosts.len() == 1, "{host:?} could be more than one host; give more of its id");
        }
        // A server stays while a host that is not being stopped uses it.
        let uses = |records: &[Record], server: &Record| {
            records.iter().any(|record| record.nats_port == server.nats_port)
        };
        let is_selective = self.host_id.is_some() || self.lattice.is_some();
        let servers: Vec<Record> = servers
            .into_iter()
            .filter(|server| !uses(&others, server) && (!is_selective || uses(&hosts, server)))
            .collect();
        join_all(hosts.iter().map(stop)).await;
        join_all(servers.iter().map(stop)).await;

        let ids: Vec<&str> =
            hosts.iter().filter_map(|record| Some(record.host.as_ref()?.id.as_str())).collect();
        let mut lines: Vec<String> = ids.iter().map(|id| format!("Stopped host {id}")).collect();
        lines.extend(
            servers.iter().map(|server| format!("Stopped the NATS server on port {}", server.nats_port)),
        );
        let text = if lines.is_empty() {
            "Nothing that `wash up` started is running.".to_owned()
        } else {
            lines.join("\n")
        };
        Ok(Report::new(text, json!({ "hosts_stopped": ids, "nats_stopped": !servers.is_empty() })))
    }

    fn selects(&self, host: &HostSummary) -> bool {
        let is_named = |given: &String| {
            !given.is_empty() && (host.id.starts_with(given) || host.friendly_name == *given)
        };
        self.lattice.as_ref().is_none_or(|lattice| *lattice == host.lattice)
            && self.host_id.as_ref().is_none_or(is_named)
    }
}

async fn stop(record: &Record) {
    let ended = async |how: Signal| {
        if record.is_running() {
            signal(record.pid, how);
        }
        let wait = async {
            while record.is_running() {
                tokio::time::sleep(POLL).await;
            }
        };
        tokio::time::timeout(STOP_TIMEOUT, wait).await.is_ok()
    };
    if !ended(Signal::TERM).await {
        note(format!(
            "warning: killing the process {}, which did not stop within {STOP_TIMEOUT:?}",
            record.pid
        ));
        ended(Signal::KILL).await;
    }
    record.remove();
}
