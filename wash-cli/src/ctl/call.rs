//! `wash call`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use espalier_claims::{Cluster, KeyKind, KeyPair};
use espalier_client::{Caller, Client, Connection};
use espalier_protocol::{Call, Entity};
use serde_json::{Value, json};

use super::payload::{self, Binary};
use super::{LatticeArgs, Names};
use crate::output::{Format, Report};
use crate::{args, home};

/// A little longer than a host allows by default, so that the host's own reason arrives.
const TIMEOUT: Duration = Duration::from_secs(11);
/// The origin that classic `wash` gives its calls.
const ORIGIN: &str = "__WASH__";

/// Call an operation of an actor, and print its reply
#[derive(Args)]
#[command(after_help = "Example:\n  wash call greeter Greeter.Greet '{\"name\":\"Ada\"}'")]
pub struct CallCommand {
    /// The actor's key, name or alias
    actor: String,
    /// Such as HttpServer.HandleRequest
    operation: String,
    /// The argument as JSON, which is sent as msgpack
    json: Vec<String>,
    /// Read the JSON from this file
    #[arg(short, long, value_name = "FILE", conflicts_with = "json")]
    data: Option<PathBuf>,
    /// Write the reply's bytes to this file, and do not print them
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// How to show bytes in the reply [default: s, or b with -o json]
    #[arg(long)]
    bin: Option<Binary>,
    /// The seed that signs the call, or a file that holds it [default: the one that hosts on this machine use]
    #[arg(short, long, env = "WASMCLOUD_CLUSTER_SEED", hide_env_values = true, value_name = "SEED")]
    cluster_seed: Option<String>,
    /// The NATS server that carries calls [default: that of --ctl-host]
    #[arg(long, env = "WASMCLOUD_RPC_HOST", value_name = "HOST", hide_short_help = true)]
    rpc_host: Option<String>,
    /// Its port [default: that of --ctl-port]
    #[arg(long, env = "WASMCLOUD_RPC_PORT", value_name = "PORT", hide_short_help = true)]
    rpc_port: Option<u16>,
    /// A JWT for that server, or a file that holds it
    #[arg(
        long,
        env = "WASMCLOUD_RPC_JWT",
        hide_env_values = true,
        value_name = "JWT",
        hide_short_help = true
    )]
    rpc_jwt: Option<String>,
    /// A seed for that server, or a file that holds it
    #[arg(
        long,
        env = "WASMCLOUD_RPC_SEED",
        hide_env_values = true,
        value_name = "SEED",
        hide_short_help = true
    )]
    rpc_seed: Option<String>,
    /// A credentials file for that server
    #[arg(long, env = "WASH_RPC_CREDS", value_name = "FILE", hide_short_help = true)]
    rpc_credsfile: Option<PathBuf>,
    #[command(flatten)]
    lattice: LatticeArgs,
}

impl CallCommand {
    pub async fn run(self, format: Format) -> Result<Report> {
        let json = self.data.as_deref().map_or_else(|| Ok(self.json.join(" ")), args::json_file)?;
        let (body, subjects) = (payload::from_json(&json)?, self.lattice.subjects()?);
        let connection = self.connect().await?;
        // Names are asked of the control server, which is usually the same one.
        let control = if espalier_protocol::is_key(&self.actor, 'M') {
            None
        } else {
            self.lattice.connect().await.ok()
        };
        let control = control.unwrap_or_else(|| Client::new(connection.clone(), subjects.clone()));
        let target = Entity::actor(&Names::new(&control).actor(&self.actor).await?);

        let cluster = Arc::new(Cluster::new(self.cluster_key(subjects.lattice())?, &[]));
        let caller = Caller::new(connection, subjects, cluster, KeyKind::Server.generate()?.public_key());
        let deadline = Instant::now() + self.lattice.timeout().unwrap_or(TIMEOUT);
        let call =
            Call::new(Entity::actor(ORIGIN).into(), target.into(), self.operation, body.into(), deadline);
        let reply = caller.call(&call).await?;

        if let Some(file) = self.save {
            home::write(&file, &reply, 0o666)?;
            let text = format!("Saved the reply of {} bytes in {}", reply.len(), file.display());
            return Ok(Report::new(text, json!({ "file": file.to_string_lossy() })));
        }
        let binary = self.bin.unwrap_or(if format == Format::Json { Binary::Numbers } else { Binary::Text });
        let response = payload::to_json(&reply, binary);
        let text = if let Value::String(text) = &response { text.clone() } else { format!("{response:#}") };
        Ok(Report::new(text, json!({ "response": response })))
    }

    async fn connect(&self) -> Result<Connection> {
        let mut nats = self.lattice.nats()?;
        nats.host = self.rpc_host.clone().unwrap_or(nats.host);
        nats.port = self.rpc_port.unwrap_or(nats.port);
        if self.rpc_seed.is_some() || self.rpc_jwt.is_some() || self.rpc_credsfile.is_some() {
            (nats.jwt, nats.seed, nats.credentials_file) =
                (self.rpc_jwt.clone(), self.rpc_seed.clone(), self.rpc_credsfile.clone());
        }
        Ok(Connection::open(&nats, "wash call").await?)
    }

    fn cluster_key(&self, lattice: &str) -> Result<KeyPair> {
        match &self.cluster_seed {
            Some(seed) => KeyKind::Cluster.load(seed).context("cannot use --cluster-seed"),
            None => (home::keys(None)?.get(&format!("{lattice}_cluster"))).context(
                "a call must be signed with the lattice's cluster key; give its seed with --cluster-seed",
            ),
        }
    }
}
