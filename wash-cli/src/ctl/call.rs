//! `wash call`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use espalier_client::{Client, Connection, NatsOptions};
use serde_json::json;

use super::dial::{Request, TIMEOUT};
use super::payload::Binary;
use super::secrets::cluster_key;
use super::{LatticeArgs, Names};
use crate::output::{Format, Report};
use crate::{args, ctx, home};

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
        let actor = Names::new(&control).actor(&self.actor).await?;
        let argument = |is_wave: bool| match (self.data.as_deref(), is_wave) {
            (Some(file), true) => args::text_file(file),
            (Some(file), false) => args::json_file(file),
            (None, _) => Ok(self.json.join(if is_wave { ", " } else { " " })),
        };
        let argument = (self.data.is_some() || !self.json.is_empty()).then_some(argument);
        let request = Request::new(&control, &actor, &self.operation, argument).await?;
        let key =
            cluster_key(self.cluster_seed.as_ref().or(context.cluster_seed.as_ref()), subjects.lattice())?;
        let domain = self.lattice.js_domain.clone().or(context.js_domain.clone());
        let timeout = self.lattice.timeout(context.rpc_timeout).unwrap_or(TIMEOUT);
        let reply = request.send(&control, connection, key, domain, timeout).await?;

        if let Some(file) = self.save {
            home::write(&file, &reply, 0o666)?;
            let text = format!("Saved the reply of {} bytes in {}", reply.len(), file.display());
            return Ok(Report::new(text, json!({ "file": file.to_string_lossy() })));
        }
        let binary = self.bin.unwrap_or(if format == Format::Json { Binary::Numbers } else { Binary::Text });
        Ok(request.report(&reply, binary))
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
        nats.tls = control.tls;
        nats.tls_ca_file = control.tls_ca_file;
        nats.inbox = control.inbox;
        Ok(nats)
    }
}
