//! Starting a `nats-server` on loopback.

use std::path::Path;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use tokio::process::Command;

use super::process::{Lifetime, Process};
use crate::home;

/// The part that a server plays.
pub enum Role {
    /// It holds JetStream, in the given domain.
    Standalone(Option<String>),
    /// The same, and it acknowledges a write only once that is on disk.
    Durable(Option<String>),
    /// It holds JetStream in [`HUB_DOMAIN`], and takes leaf nodes.
    Hub,
    /// It joins the hub that takes leaf nodes on this port.
    Leaf(u16),
}

pub const HUB_DOMAIN: &str = "hub";

pub struct NatsServer {
    pub process: Process,
    pub port: u16,
    /// Where a hub takes leaf nodes.
    pub leaf_port: Option<u16>,
}

impl NatsServer {
    /// Its settings, log and data go into `directory`. Without a `port`, it takes any that is free.
    pub async fn start(
        binary: &Path,
        directory: &Path,
        (host, port): (&str, Option<u16>),
        role: Role,
        lifetime: Lifetime,
    ) -> Result<Self> {
        // Paths stay out of the settings, whose syntax has escapes and variables of its own.
        let mut settings = json!({ "host": host, "port": port.map_or(-1, i32::from) });
        let jetstream = |domain: Option<&str>| match domain {
            Some(domain) => json!({ "store_dir": "data", "domain": domain }),
            None => json!({ "store_dir": "data" }),
        };
        let (jetstream, leafnodes) = match &role {
            Role::Standalone(domain) | Role::Durable(domain) => (jetstream(domain.as_deref()), Value::Null),
            Role::Hub => (jetstream(Some(HUB_DOMAIN)), json!({ "host": host, "port": -1 })),
            Role::Leaf(hub) => {
                (Value::Null, json!({ "remotes": [{ "url": format!("nats-leaf://{host}:{hub}") }] }))
            }
        };
        for (name, section) in
            [("jetstream", jetstream), ("leafnodes", leafnodes)].into_iter().filter(|(_, s)| !s.is_null())
        {
            settings[name] = section;
        }
        if matches!(role, Role::Durable(_)) {
            settings["jetstream"]["sync_interval"] = "always".into();
        }
        std::fs::create_dir_all(directory).with_context(|| format!("cannot make {}", directory.display()))?;
        home::write(&directory.join("nats.conf"), format!("{settings:#}\n").as_bytes(), 0o600)?;

        let mut command = Command::new(binary);
        command.current_dir(directory).args(["--config", "nats.conf"]);
        let mut process = Process::spawn("nats-server", &mut command, &directory.join("nats.log"), lifetime)?;
        let ports = |log: &str| {
            let leaf_port = listening(log, "leafnode");
            let is_ready =
                log.contains("Server is ready") && (leaf_port.is_some() || !matches!(role, Role::Hub));
            Some((listening(log, "client")?, leaf_port)).filter(|_| is_ready)
        };
        let (port, leaf_port) = process.wait_for(ports).await?;
        Ok(Self { process, port, leaf_port })
    }
}

/// `port` if nothing listens on it on loopback.
pub fn if_free(port: u16) -> Option<u16> {
    std::net::TcpListener::bind(("127.0.0.1", port)).ok().map(|_| port)
}

/// The port on which the server says that it takes connections of a `kind`.
fn listening(log: &str, kind: &str) -> Option<u16> {
    let (address, _) =
        log.split_once(&format!("Listening for {kind} connections on "))?.1.split_once('\n')?;
    address.rsplit(':').next()?.trim().parse().ok()
}
