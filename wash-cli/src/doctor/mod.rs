//! `wash doctor`.

mod account;
mod machines;
mod stores;
mod work;

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use espalier_client::{Client, Error};
use espalier_protocol::text::{printable, with_causes};
use espalier_protocol::{Checkup, HostSummary};
use espalier_store::JetStream;
use futures::future::{join_all, try_join_all};
use serde::Serialize;
use serde_json::json;

use self::machines::HostCheck;
pub use self::work::Work;
use crate::ctl::{LatticeArgs, dial};
use crate::output::Report;

/// What is checked, in the order that it is shown.
const CHECKS: [&str; 9] =
    ["nats", "jetstream", "hosts", "clocks", "keys", "links", "claims", "applications", "events"];

/// Look for what is wrong with a lattice, and say how to fix it. It exits with 1 if it finds a problem
#[derive(Args)]
#[command(after_help = "Examples:\n  wash doctor\n  wash doctor --context prod -o json")]
pub struct Doctor {
    #[command(flatten)]
    lattice: LatticeArgs,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// Something does not work.
    Problem,
    /// Something may stop working.
    Warning,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    check: &'static str,
    severity: Severity,
    what: String,
    fix: String,
}

impl Severity {
    pub fn found(self, check: &'static str, what: impl Into<String>, fix: impl Into<String>) -> Finding {
        Finding { check, severity: self, what: what.into(), fix: fix.into() }
    }
}

impl Doctor {
    pub async fn run(self) -> Result<Report> {
        let client = self.lattice.connect().await?;
        let hosts = client.hosts().await?;
        let mut findings = Vec::from_iter(machines::version(
            client.connection().address(),
            &client.connection().nats().server_info().version,
        ));
        if hosts.is_empty() {
            findings.extend(self.without_hosts(&client).await?);
            return Ok(report(&CHECKS[..3], &findings));
        }
        let ours = hosts.iter().filter(|host| host.is_ours());
        let visits = join_all(ours.map(|host| visit(&client, host))).await;
        findings.extend(machines::examine(&visits));
        findings.extend(machines::keys(&hosts));
        // A host that cannot use JetStream has said so, and to ask it again would only take long.
        let is_usable =
            |visit: &HostCheck<'_>| visit.checkup.as_ref().is_ok_and(|checkup| checkup.replicas > 0);
        if visits.iter().any(is_usable) {
            findings.extend(
                stores::examine(dial::jetstream(&client, &self.lattice).await?, client.subjects().lattice())
                    .await,
            );
        }
        let checks = match gather(&client, &hosts).await {
            Ok(work) => {
                findings.extend(work.examine());
                &CHECKS[..]
            }
            Err(error) => {
                let what = format!("what the hosts run cannot be read: {}", with_causes(&error));
                findings.push(Severity::Problem.found(
                    "hosts",
                    what,
                    "use a NATS user who may send every control request, and see the hosts' logs",
                ));
                &CHECKS[..5]
            }
        };
        Ok(report(checks, &findings))
    }

    async fn without_hosts(&self, client: &Client) -> Result<Vec<Finding>> {
        let domain = self
            .lattice
            .js_domain
            .clone()
            .or(self.lattice.context()?.js_domain)
            .filter(|domain| !domain.is_empty());
        domain.iter().try_for_each(|domain| espalier_protocol::check_token("--js-domain", domain))?;
        let what = format!("no host answers on the lattice {:?}", client.subjects().lattice());
        let mut findings = vec![Severity::Problem.found(
            "hosts",
            what,
            "start one with `wash up` or `wash host`, or name another lattice with -x",
        )];
        let jetstream = JetStream::new(client.connection().clone(), domain.as_deref());
        if jetstream.domain().await.is_ok() {
            findings.extend(account::examine(&jetstream).await);
            findings.extend(stores::examine(jetstream, client.subjects().lattice()).await);
        } else {
            let place = domain.map(|domain| format!(" in the domain {domain:?}")).unwrap_or_default();
            let fix =
                "start the server with -js or, if it is a leaf node, name its hub's domain with --js-domain";
            findings.push(Severity::Problem.found("jetstream", format!("no JetStream answers{place}"), fix));
        }
        Ok(findings)
    }
}

async fn visit<'a>(client: &Client, host: &'a HostSummary) -> HostCheck<'a> {
    let asked = Checkup::now().time_ms;
    let checkup = client.checkup(&host.id).await.map_err(|error| with_causes(&error));
    HostCheck { host, checkup, between: asked..=Checkup::now().time_ms }
}

async fn gather(client: &Client, hosts: &[HostSummary]) -> Result<Work, Error> {
    let applications = async {
        // A lattice may have no scheduler. Behind a subscriber to everything, that shows only as silence.
        let quick = client
            .clone()
            .with_timeouts(|timeouts| timeouts.reply = timeouts.reply.min(Duration::from_secs(3)));
        match quick.applications().await {
            Err(Error::NoScheduler(_)) => Ok(Vec::new()),
            outcome => outcome,
        }
    };
    let inventories = try_join_all(hosts.iter().map(|host| client.inventory(&host.id)));
    let query = Default::default();
    let (inventories, links, claims, reports, applications) = tokio::try_join!(
        inventories,
        client.links(),
        client.claims(),
        client.link_reports(hosts, &query),
        applications
    )?;
    Ok(Work { inventories, links, claims, reports, applications })
}

fn report(checks: &[&str], findings: &[Finding]) -> Report {
    let mut lines = Vec::new();
    for check in checks {
        let before = lines.len();
        lines.extend(findings.iter().filter(|finding| finding.check == *check).map(
            |Finding { severity, what, fix, .. }| {
                let severity = format!("{severity:?}").to_lowercase();
                format!("{severity:8} {check}: {}\n{:8} fix: {}", printable(what), "", printable(fix))
            },
        ));
        if lines.len() == before {
            lines.push(format!("{:8} {check}", "ok"));
        }
    }
    let is_healthy = findings.iter().all(|finding| finding.severity != Severity::Problem);
    let json = json!({ "healthy": is_healthy, "checks": checks, "findings": findings });
    Report::new(lines.join("\n"), json).with_status((!is_healthy).into())
}
