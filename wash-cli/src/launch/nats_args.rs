//! The flags and variables that say where a host's NATS servers are.

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use clap::Args;
use clap::builder::BoolishValueParser;
use espalier_client::NatsOptions;
use espalier_node::Config;
use espalier_protocol::{DEFAULT_CONTROL_PREFIX, check_token};

use super::nats_login::NatsLogin;
use crate::args::variable;
use crate::ctx::Context;

#[derive(Args)]
#[command(next_help_heading = "NATS")]
pub struct NatsArgs {
    /// The NATS server, usually a leaf node on this machine [default: $NATS_HOST, or 127.0.0.1]
    #[arg(long, value_name = "HOST")]
    nats_host: Option<String>,
    /// Its port [default: $NATS_PORT, or 4222]
    #[arg(long, value_name = "PORT")]
    nats_port: Option<u16>,
    /// A NATS user's JWT, or a file that holds it
    #[arg(long, env = "WASMCLOUD_NATS_JWT", hide_env_values = true, value_name = "JWT")]
    nats_jwt: Option<String>,
    /// A NATS user's seed, or a file that holds it
    #[arg(long, env = "WASMCLOUD_NATS_SEED", hide_env_values = true, value_name = "SEED")]
    nats_seed: Option<String>,
    /// A NATS credentials file
    #[arg(long, env = "WASMCLOUD_NATS_CREDSFILE", value_name = "FILE")]
    nats_credsfile: Option<PathBuf>,
    /// Refuse any connection to NATS without TLS
    #[arg(long, env = "WASMCLOUD_NATS_TLS", value_parser = BoolishValueParser::new())]
    nats_tls: bool,
    /// The certificates to trust for NATS, in place of the system's
    #[arg(long, env = "WASMCLOUD_TLS_CA_FILE", value_name = "FILE")]
    tls_ca_file: Option<PathBuf>,
    #[command(flatten)]
    login: NatsLogin,
    /// A limit on the size of each bucket or stream that this host makes, for an account that demands one
    #[arg(long, env = "WASMCLOUD_JS_MAX_BYTES", value_name = "SIZE")]
    js_max_bytes: Option<bytesize::ByteSize>,
    /// The JetStream domain that holds the lattice's data; behind a leaf node, the hub's
    #[arg(long, aliases = ["wasmcloud-js-domain", "nats-js-domain"], env = "WASMCLOUD_JS_DOMAIN", value_name = "DOMAIN")]
    js_domain: Option<String>,
    /// Where control subjects start
    #[arg(long, env = "WASMCLOUD_CTL_TOPIC_PREFIX", default_value = DEFAULT_CONTROL_PREFIX, value_name = "PREFIX", hide_short_help = true)]
    pub ctl_topic_prefix: String,
    /// Another server for control requests, events and JetStream
    #[arg(long, env = "WASMCLOUD_CTL_HOST", value_name = "HOST", hide_short_help = true)]
    ctl_host: Option<String>,
    /// Another port for them
    #[arg(long, env = "WASMCLOUD_CTL_PORT", value_name = "PORT", hide_short_help = true)]
    ctl_port: Option<u16>,
    /// Another JWT for them
    #[arg(
        long,
        env = "WASMCLOUD_CTL_JWT",
        hide_env_values = true,
        value_name = "JWT",
        hide_short_help = true
    )]
    ctl_jwt: Option<String>,
    /// Another seed for them
    #[arg(
        long,
        env = "WASMCLOUD_CTL_SEED",
        hide_env_values = true,
        value_name = "SEED",
        hide_short_help = true
    )]
    ctl_seed: Option<String>,
    /// Another credentials file for them
    #[arg(long, env = "WASMCLOUD_CTL_CREDSFILE", value_name = "FILE", hide_short_help = true)]
    ctl_credsfile: Option<PathBuf>,
    /// Refuse to carry them without TLS
    #[arg(long, env = "WASMCLOUD_CTL_TLS", value_parser = BoolishValueParser::new(), hide_short_help = true)]
    ctl_tls: bool,
    /// Another server for calls between hosts
    #[arg(long, env = "WASMCLOUD_RPC_HOST", value_name = "HOST", hide_short_help = true)]
    rpc_host: Option<String>,
    /// Another port for calls
    #[arg(long, env = "WASMCLOUD_RPC_PORT", value_name = "PORT", hide_short_help = true)]
    rpc_port: Option<u16>,
    /// Another JWT for calls
    #[arg(
        long,
        env = "WASMCLOUD_RPC_JWT",
        hide_env_values = true,
        value_name = "JWT",
        hide_short_help = true
    )]
    rpc_jwt: Option<String>,
    /// Another seed for calls
    #[arg(
        long,
        env = "WASMCLOUD_RPC_SEED",
        hide_env_values = true,
        value_name = "SEED",
        hide_short_help = true
    )]
    rpc_seed: Option<String>,
    /// Another credentials file for calls
    #[arg(long, env = "WASMCLOUD_RPC_CREDSFILE", value_name = "FILE", hide_short_help = true)]
    rpc_credsfile: Option<PathBuf>,
    /// Refuse to carry calls without TLS
    #[arg(long, env = "WASMCLOUD_RPC_TLS", value_parser = BoolishValueParser::new(), hide_short_help = true)]
    rpc_tls: bool,
}

impl NatsArgs {
    /// What no flag says is taken from `context`.
    pub fn apply(&self, context: &Context, config: &mut Config) -> Result<()> {
        let host =
            self.nats_host.clone().or_else(|| context.ctl_host.clone()).or_else(|| variable(&["NATS_HOST"]));
        let port = match self.nats_port.or(context.ctl_port) {
            Some(port) => port,
            None => variable(&["NATS_PORT"])
                .map_or(Ok(4222), |port| port.parse())
                .context("NATS_PORT is not a port")?,
        };
        let server = |own_host: Option<&String>, own_port: Option<u16>, tls: bool| {
            let mut server = NatsOptions::new(
                own_host.or(host.as_ref()).map_or("127.0.0.1", String::as_str),
                own_port.unwrap_or(port),
            );
            server.tls = tls || self.nats_tls || context.ctl_tls == Some(true);
            server.tls_ca_file = self.tls_ca_file.clone().or_else(|| context.tls_ca_file.clone());
            server
        };
        config.control = server(self.ctl_host.as_ref(), self.ctl_port, self.ctl_tls);
        config.control.log_in(&self.ctl_jwt, &self.ctl_seed, &self.ctl_credsfile);
        let (rpc_host, rpc_port) = if context.has_one_server() {
            (None, None)
        } else {
            (context.rpc_host.as_ref(), context.rpc_port)
        };
        config.rpc = server(self.rpc_host.as_ref().or(rpc_host), self.rpc_port.or(rpc_port), self.rpc_tls);
        config.rpc.log_in(&self.rpc_jwt, &self.rpc_seed, &self.rpc_credsfile);
        let has_address = self.nats_host.is_some() || self.nats_port.is_some();
        self.login
            .apply(&mut config.control, has_address || self.ctl_host.is_some() || self.ctl_port.is_some())?;
        self.login
            .apply(&mut config.rpc, has_address || self.rpc_host.is_some() || self.rpc_port.is_some())?;
        config.js_max_bytes =
            self.js_max_bytes.map(|size| size.as_u64().min(i64::MAX as u64)).filter(|size| *size > 0);
        // wasmCloud 0.82 reads the variable under this spelling.
        let seed = self.nats_seed.clone().or_else(|| variable(&["WASMCOULD_NATS_SEED"]));
        config.control.log_in(&self.nats_jwt, &seed, &self.nats_credsfile);
        config.rpc.log_in(&self.nats_jwt, &seed, &self.nats_credsfile);
        config.rpc.log_in(&context.rpc_jwt, &context.rpc_seed, &context.rpc_credsfile);
        config.control.log_in(&context.ctl_jwt, &context.ctl_seed, &context.ctl_credsfile);
        config.rpc.log_in(&context.ctl_jwt, &context.ctl_seed, &context.ctl_credsfile);

        config.js_domain =
            self.js_domain.clone().or_else(|| context.js_domain.clone()).filter(|domain| !domain.is_empty());
        Ok(config.js_domain.as_ref().map_or(Ok(()), |domain| check_token("--js-domain", domain))?)
    }
}
