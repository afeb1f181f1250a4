//! `wash call`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use espalier_claims::{Cluster, KeyKind, KeyPair};
use espalier_client::{Bodies, Caller, Client, Connection, Envelopes, NatsOptions};
use espalier_protocol::{Call, Entity};
use serde_json::{Value, json};

use super::payload::{self, Binary};
use super::{LatticeArgs, Names};
use crate::output::{Format, Report};
use crate::{args, ctx, home};

/// A little longer than a host allows by default, so that the host's own reason arrives.
const TIMEOUT: Duration = Duration::from_secs(11);

/// Call an operation of an actor, and print its reply
#[derive(Args)]
#[command(
    after_help = "Examples:\n  wash call greeter Greeter.Greet '{\"name\":\"Ada\"}'\n  wash call pricing 'quote(\"pear\",3)'"
)]
pub struct CallCommand {
    /// The actor's key, name or alias
    actor: String,
    /// Such as HttpServer.HandleRequest; or a component's function, with or without its arguments in WAVE
    operation: String,
    /// The argument as JSON, which is sent as msgpack; or a function's arguments in WAVE
    #[arg(allow_negative_numbers = true)]
    json: Vec<String>,
    /// Read the JSON or WAVE from this file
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
        let context = self.lattice.context()?;
        let subjects = self.lattice.subjects(&context)?;
        let connection = Connection::open(&self.nats(&context)?, "wash call").await?;
        // Names are asked of the control server, which is usually the same one.
        let control = self.lattice.connect_for(None).await;
        let control = control.unwrap_or_else(|_| Client::new(connection.clone(), subjects.clone()));
        let target = Arc::new(Entity::actor(&Names::new(&control).actor(&self.actor).await?));
        let (operation, body) = self.request(&control, &target.public_key).await?;
        let is_wave = operation.ends_with("()");
        let domain = match self.lattice.js_domain.clone().or(context.js_domain.clone()) {
            Some(domain) => Some(domain),
            None => domain_of_hosts(control).await,
        };
        let domain = domain.filter(|domain| !domain.is_empty());
        domain.as_ref().map_or(Ok(()), |domain| espalier_protocol::check_token("--js-domain", domain))?;

        let cluster = Arc::new(Cluster::new(self.cluster_key(&context, subjects.lattice())?, &[]));
        let bodies = Bodies::new(connection.clone(), &subjects, domain.as_deref());
        let caller = Caller::new(
            connection,
            subjects,
            Envelopes::new(cluster, &KeyKind::Server.generate()?.public_key(), bodies.clone()),
        );
        let deadline = Instant::now() + self.lattice.timeout(context.rpc_timeout).unwrap_or(TIMEOUT);
        // The actor is its own origin, because a classic host refuses one that it has no claims for.
        let reply = caller.call(Call::new(target.clone(), target, operation, body.into(), deadline)).await;
        bodies.settled().await;
        let reply = reply?;

        if let Some(file) = self.save {
            home::write(&file, &reply, 0o666)?;
            let text = format!("Saved the reply of {} bytes in {}", reply.len(), file.display());
            return Ok(Report::new(text, json!({ "file": file.to_string_lossy() })));
        }
        if is_wave {
            let text = String::from_utf8_lossy(&reply);
            return Ok(Report::new(&*text, json!({ "response": text })));
        }
        let binary = self.bin.unwrap_or(if format == Format::Json { Binary::Numbers } else { Binary::Text });
        let response = payload::to_json(&reply, binary);
        let text = if let Value::String(text) = &response { text.clone() } else { format!("{response:#}") };
        Ok(Report::new(text, json!({ "response": response })))
    }

    /// The operation and the body. Those in WAVE have `()` after the function's name.
    async fn request(&self, control: &Client, actor: &str) -> Result<(String, Vec<u8>)> {
        let operation = self.operation.trim();
        let is_component = async || control.shape(actor).await.is_ok_and(|shape| shape.is_some());
        let (name, arguments) = match operation.strip_suffix(')').and_then(|call| call.split_once('(')) {
            Some((name, arguments)) => {
                anyhow::ensure!(
                    self.json.is_empty() && self.data.is_none(),
                    "give the arguments once: in the brackets, or after the name"
                );
                anyhow::ensure!(
                    is_component().await,
                    "no component is known by that key, so it takes no WAVE; give an operation, and then JSON"
                );
                (name.trim(), arguments.to_owned())
            }
            None if operation.starts_with(|first: char| first.is_ascii_lowercase())
                && is_component().await =>
            {
                (operation, self.data.as_deref().map_or_else(|| Ok(self.json.join(", ")), args::text_file)?)
            }
            None => {
                let json = self.data.as_deref().map_or_else(|| Ok(self.json.join(" ")), args::json_file)?;
                return Ok((self.operation.clone(), payload::from_json(&json)?));
            }
        };
        Ok((format!("{name}()"), arguments.into()))
    }

    fn nats(&self, context: &ctx::Context) -> Result<NatsOptions> {
        let control = self.lattice.nats(context)?;
        let (host, port) = if context.has_one_server() {
            (None, None)
        } else {
            (context.rpc_host.as_ref(), context.rpc_port)
        };
        let mut nats = NatsOptions::new(
            self.rpc_host.as_ref().or(host).unwrap_or(&control.host),
            self.rpc_port.or(port).unwrap_or(control.port),
        );
        nats.log_in(&self.rpc_jwt, &self.rpc_seed, &self.rpc_credsfile);
        nats.log_in(&context.rpc_jwt, &context.rpc_seed, &context.rpc_credsfile);
        nats.log_in(&control.jwt, &control.seed, &control.credentials_file);
        (nats.tls, nats.tls_ca_file, nats.inbox) = (control.tls, control.tls_ca_file, control.inbox);
        Ok(nats)
    }

    fn cluster_key(&self, context: &ctx::Context, lattice: &str) -> Result<KeyPair> {
        match self.cluster_seed.as_ref().or(context.cluster_seed.as_ref()) {
            Some(seed) => KeyKind::Cluster.load(seed).context("cannot use --cluster-seed"),
            None => (home::keys(None)?.get(&format!("{lattice}_cluster"))).context(
                "a call must be signed with the lattice's cluster key; give its seed with --cluster-seed",
            ),
        }
    }
}

/// The JetStream domain of the first host to answer.
async fn domain_of_hosts(control: Client) -> Option<String> {
    let quick = control.with_timeouts(|timeouts| {
        (timeouts.reply, timeouts.quiet) = (Duration::from_secs(1), Some(Duration::ZERO))
    });
    quick.hosts().await.ok()?.into_iter().find_map(|host| host.js_domain)
}
