//! The demo's servers and hosts, each a process of its own.

use std::path::Path;

use anyhow::{Context, Result};
use espalier_client::{Client, Connection, NatsOptions};
use espalier_protocol::{DEFAULT_CONTROL_PREFIX, HostSummary, Subjects};
use tempfile::TempDir;
use tokio::process::Command;

use crate::launch::nats_server::{HUB_DOMAIN, NatsServer, Role, if_free};
use crate::launch::process::{Lifetime, Process};
use crate::logging;

const LOOPBACK: &str = "127.0.0.1";

/// Everything that has to be cleaned up.
pub struct Stage {
    directory: TempDir,
    processes: Vec<Process>,
}

pub struct Lattice {
    /// It is connected to the hub.
    pub client: Client,
    pub hub_port: u16,
    /// Each host, and the port of its leaf node.
    pub hosts: [(HostSummary, u16); 2],
}

impl Stage {
    pub fn new() -> Result<Self> {
        let directory = tempfile::Builder::new()
            .prefix("wash-demo-")
            .tempdir()
            .context("cannot make a temporary directory")?;
        Ok(Self { directory, processes: Vec::new() })
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    pub async fn set(&mut self, nats: &Path) -> Result<Lattice> {
        // The usual port saves typing, but another program may take it at any moment.
        let (hub_port, leaf_port) = match self.server(nats, "hub", if_free(4222), Role::Hub).await {
            Ok(ports) => ports,
            Err(_) => self.server(nats, "hub", None, Role::Hub).await?,
        };
        let leaf_port = leaf_port.context("the hub takes no leaf nodes")?;
        let mut hub = NatsOptions::new(LOOPBACK, hub_port);
        hub.is_for_guests = true;
        let connection = Connection::open(&hub, "wash demo").await?;
        let client = Client::new(connection, Subjects::new("default", DEFAULT_CONTROL_PREFIX)?);
        let mut ports = [0; 2];
        for (zone, port) in ["front", "back"].into_iter().zip(&mut ports) {
            *port = self.server(nats, zone, None, Role::Leaf(leaf_port)).await?.0;
            self.host(zone, *port).await?;
        }
        let hosts = client.hosts().await?;
        let host = |port: u16| {
            let host = hosts.iter().find(|host| host.ctl_host == format!("{LOOPBACK}:{port}"));
            host.map(|host| (host.clone(), port)).context("a host does not answer through its leaf node")
        };
        Ok(Lattice { hosts: [host(ports[0])?, host(ports[1])?], client, hub_port })
    }

    async fn server(
        &mut self,
        nats: &Path,
        name: &str,
        port: Option<u16>,
        role: Role,
    ) -> Result<(u16, Option<u16>)> {
        let server =
            NatsServer::start(nats, &self.directory().join(name), (LOOPBACK, port), role, Lifetime::Attached)
                .await?;
        self.processes.push(server.process);
        Ok((server.port, server.leaf_port))
    }

    async fn host(&mut self, zone: &str, nats_port: u16) -> Result<()> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args([
            "host",
            "--allow-file-load",
            "--js-domain",
            HUB_DOMAIN,
            "--label",
            &format!("zone={zone}"),
        ]);
        command.args(["--nats-host", LOOPBACK, "--nats-port", &nats_port.to_string()]);
        // The user's settings are for some other lattice.
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("WASMC")) {
            command.env_remove(name);
        }
        let log = self.directory().join(zone).join("host.log");
        let mut host = Process::spawn("a host", &mut command, &log, Lifetime::Attached)?;
        host.wait_for(|printed| printed.contains("is on the lattice").then_some(())).await?;
        self.processes.push(host);
        Ok(())
    }

    /// Stops each process before those that it depends on, and removes their files.
    pub async fn clear(mut self) {
        logging::expect_loss_of_nats();
        while let Some(process) = self.processes.pop() {
            process.stop().await;
        }
    }
}
