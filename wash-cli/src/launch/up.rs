//! `wash up`.

use std::net::IpAddr;

use anyhow::Result;
use clap::Args;
use espalier_node::Config;
use serde_json::json;
use tokio::net::TcpStream;
use tokio::process::Command;

use super::host;
use super::host_args::HostArgs;
use super::nats_binary::NatsBinary;
use super::nats_server::{NatsServer, Role};
use super::process::{Lifetime, Process, Signals};
use super::records::Record;
use crate::ctl::apply::HostManifest;
use crate::ctx::Context;
use crate::output::{Format, Report};
use crate::ui::{Access, DashboardArgs};
use crate::{home, logging};

/// Set for the copy of `wash up` that a detached one leaves behind.
const IN_BACKGROUND: &str = "WASH_UP_IN_BACKGROUND";

/// Run a host for development, and a NATS server if none is listening. It may load files
#[derive(Args)]
#[command(after_help = "Examples:\n  wash up\n  wash up -d --allowed-insecure localhost:5000")]
pub struct Up {
    /// Go on in the background, until `wash down`
    #[arg(short, long, alias = "detach")]
    detached: bool,
    /// The context to take the lattice and NATS settings from [default: the default context]
    #[arg(long, env = "WASH_CONTEXT")]
    context: Option<String>,
    /// Never start a NATS server
    #[arg(long)]
    nats_connect_only: bool,
    /// Let the NATS server that it starts acknowledge a write before that is on disk. A power cut can then lose two minutes of them
    #[arg(long)]
    no_sync: bool,
    #[command(flatten)]
    binary: NatsBinary,
    #[command(flatten)]
    ui: DashboardArgs,
    #[command(flatten)]
    host: HostArgs,
}

impl Up {
    pub async fn run(self, format: Format) -> Result<Report> {
        self.host.start_logging();
        let in_background = std::env::var_os(IN_BACKGROUND).is_some();
        let lifetime = if self.detached && !in_background { Lifetime::Detached } else { Lifetime::Attached };
        let config = self
            .host
            .config(&Context::chosen(self.context.as_deref().filter(|name| !name.is_empty()))?, true)?;
        let manifest = self.host.manifest()?;
        let nats = if self.nats_connect_only || in_background {
            None
        } else {
            self.start_nats(&config, lifetime).await?
        };
        let outcome = match lifetime {
            Lifetime::Detached => detach(&config, nats.as_ref().map(|(server, _)| server)).await,
            Lifetime::Attached => attend(config, manifest, &self.ui, format).await,
        };
        if let Some((server, record)) = nats.filter(|_| lifetime == Lifetime::Attached || outcome.is_err()) {
            logging::expect_loss_of_nats();
            server.process.stop().await;
            record.remove();
        }
        outcome
    }

    /// Starts a server if the host is to use a loopback port on which nothing listens.
    async fn start_nats(&self, config: &Config, lifetime: Lifetime) -> Result<Option<(NatsServer, Record)>> {
        let host = config.control.host.as_str();
        let port = config.control.port;
        let is_loopback =
            host == "localhost" || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback());
        if !is_loopback
            || !config.control.servers.is_empty()
            || TcpStream::connect((host, port)).await.is_ok()
        {
            return Ok(None);
        }
        anyhow::ensure!(
            port != 0,
            "the NATS port must not be 0, because other commands could not find the server"
        );
        let binary = self.binary.find().await?;
        let directory = home::directory(&format!("nats/{port}"))?;
        let domain = config.js_domain.clone();
        let role = if self.no_sync { Role::Standalone(domain) } else { Role::Durable(domain) };
        let server = NatsServer::start(&binary, &directory, (host, Some(port)), role, lifetime).await?;
        match Record::write(server.process.pid, port, None, None) {
            Ok(record) => Ok(Some((server, record))),
            Err(error) => {
                server.process.stop().await;
                Err(error)
            }
        }
    }
}

async fn attend(
    config: Config,
    manifest: Option<HostManifest>,
    ui: &DashboardArgs,
    format: Format,
) -> Result<Report> {
    let nats_port = config.control.port;
    let mut record = None;
    let outcome = host::serve(config.clone(), manifest, &mut Signals::new()?, async |host| {
        let dashboard = ui.open(Access::of_host(&config)).await?;
        record = Some(Record::write(std::process::id(), nats_port, Some(host.clone()), dashboard.clone())?);
        // In the background this goes to a log, which is no place for the dashboard's token.
        let shown = dashboard.as_deref().filter(|_| std::env::var_os(IN_BACKGROUND).is_none());
        format.print(&host::ready(host, shown))
    })
    .await;
    record.iter().for_each(Record::remove);
    outcome
}

/// Runs this same command line again in the background, and waits for its host to be ready.
async fn detach(config: &Config, nats: Option<&NatsServer>) -> Result<Report> {
    let name =
        format!("{}-{}-{}.log", config.subjects.lattice(), espalier_claims::unix_now(), std::process::id());
    let log = home::directory("logs")?.join(name);
    let mut command = Command::new(std::env::current_exe()?);
    command.args(std::env::args_os().skip(1)).env(IN_BACKGROUND, "1");
    let mut process = Process::spawn("the host", &mut command, &log, Lifetime::Detached)?;
    let pid = process.pid;
    let (host, dashboard) = process
        .wait_for(|_| Record::read(pid).and_then(|record| Some((record.host?, record.dashboard))))
        .await?;
    let more = dashboard.as_ref().map(|url| format!("\nThe dashboard is at {url}")).unwrap_or_default();

    let server = if nats.is_some() { "which was started for it" } else { "which was already running" };
    let text = format!(
        "Host {} ({}) is on the lattice {:?}\nNATS is at {}, {server}{more}\nThe log is {}\n`wash down` stops what was started",
        host.id,
        host.friendly_name,
        host.lattice,
        host.ctl_host,
        log.display()
    );
    let json = json!({
        "host_id": host.id, "friendly_name": host.friendly_name, "lattice": host.lattice, "nats": host.ctl_host,
        "pid": pid, "log": log.to_string_lossy(), "nats_started": nats.is_some(), "dashboard": dashboard,
    });
    Ok(Report::new(text, json))
}
