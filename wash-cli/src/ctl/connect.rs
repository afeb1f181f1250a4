//! The flags that say which lattice to talk to, and how long to wait for it.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use clap::builder::BoolishValueParser;
use espalier_client::{Client, Connection, NatsOptions};
use espalier_protocol::{DEFAULT_CONTROL_PREFIX, Subjects, check_token};

use crate::args::{self, variable};
use crate::ctx;
use crate::launch::nats_login::NatsLogin;

#[derive(Args)]
#[command(next_help_heading = "Lattice")]
pub struct LatticeArgs {
    /// The context to take the settings below from, by name or file [default: the default context]
    #[arg(long, env = "WASH_CONTEXT")]
    context: Option<String>,
    /// The lattice's name [default: default]
    #[arg(short = 'x', long, alias = "lattice-prefix", env = "WASMCLOUD_LATTICE")]
    lattice: Option<String>,
    /// The NATS server [default: $NATS_HOST, or 127.0.0.1]
    #[arg(short = 'r', long, alias = "nats-host", env = "WASMCLOUD_CTL_HOST", value_name = "HOST")]
    ctl_host: Option<String>,
    /// Its port [default: $NATS_PORT, or 4222]
    #[arg(short = 'p', long, alias = "nats-port", env = "WASMCLOUD_CTL_PORT", value_name = "PORT")]
    ctl_port: Option<u16>,
    /// A NATS user's JWT, or a file that holds it
    #[arg(
        long,
        env = "WASMCLOUD_CTL_JWT",
        hide_env_values = true,
        value_name = "JWT",
        hide_short_help = true
    )]
    ctl_jwt: Option<String>,
    /// A NATS user's seed, or a file that holds it
    #[arg(
        long,
        env = "WASMCLOUD_CTL_SEED",
        hide_env_values = true,
        value_name = "SEED",
        hide_short_help = true
    )]
    ctl_seed: Option<String>,
    /// A NATS credentials file
    #[arg(long, env = "WASH_CTL_CREDS", value_name = "FILE", hide_short_help = true)]
    ctl_credsfile: Option<PathBuf>,
    /// Refuse a connection without TLS
    #[arg(long, env = "WASMCLOUD_CTL_TLS", value_parser = BoolishValueParser::new(), hide_short_help = true)]
    ctl_tls: bool,
    /// The certificates to trust for NATS, in place of the system's
    #[arg(long, env = "WASMCLOUD_TLS_CA_FILE", value_name = "FILE", hide_short_help = true)]
    tls_ca_file: Option<PathBuf>,
    #[command(flatten)]
    login: NatsLogin,
    /// Take replies under _INBOX.espalier.<NAME>, for a NATS user who may hear only those
    #[arg(long, env = "WASMCLOUD_CTL_INBOX", value_name = "NAME", hide_short_help = true)]
    ctl_inbox: Option<String>,
    /// Where control subjects start
    #[arg(long, env = "WASMCLOUD_CTL_TOPIC_PREFIX", default_value = DEFAULT_CONTROL_PREFIX, value_name = "PREFIX", hide_short_help = true)]
    ctl_topic_prefix: String,
    /// The JetStream domain that large bodies pass through [default: the hosts']
    #[arg(long, env = "WASMCLOUD_JS_DOMAIN", value_name = "DOMAIN", hide_short_help = true)]
    pub js_domain: Option<String>,
    /// How long to wait for replies. If it is given, a list of hosts waits this long for slow ones
    #[arg(short, long, alias = "rpc-timeout-ms", value_name = "MS")]
    timeout_ms: Option<u32>,
}

impl LatticeArgs {
    pub fn context(&self) -> Result<ctx::Context> {
        ctx::Context::chosen(self.context.as_deref().filter(|name| !name.is_empty()))
    }

    pub fn subjects(&self, context: &ctx::Context) -> Result<Subjects> {
        Ok(Subjects::new(&args::lattice(self.lattice.as_deref(), context), &self.ctl_topic_prefix)?)
    }

    /// The flag's, or else the one that a context has `stored`.
    pub fn timeout(&self, stored: Option<u32>) -> Option<Duration> {
        self.timeout_ms.or(stored).map(|milliseconds| Duration::from_millis(milliseconds.into()))
    }

    pub fn nats(&self, context: &ctx::Context) -> Result<NatsOptions> {
        let host =
            self.ctl_host.clone().or_else(|| context.ctl_host.clone()).or_else(|| variable(&["NATS_HOST"]));
        let port = match self.ctl_port.or(context.ctl_port) {
            Some(port) => port,
            None => variable(&["NATS_PORT"])
                .map_or(Ok(4222), |port| port.parse())
                .context("NATS_PORT is not a port")?,
        };
        let mut nats = NatsOptions::new(host.as_deref().unwrap_or("127.0.0.1"), port);
        nats.log_in(&self.ctl_jwt, &self.ctl_seed, &self.ctl_credsfile);
        nats.log_in(&context.ctl_jwt, &context.ctl_seed, &context.ctl_credsfile);
        nats.log_in(
            &variable(&["WASMCLOUD_NATS_JWT"]),
            &variable(&["WASMCLOUD_NATS_SEED"]),
            &variable(&["WASMCLOUD_NATS_CREDSFILE"]).map(PathBuf::from),
        );
        nats.tls = self.ctl_tls || context.ctl_tls == Some(true);
        nats.tls_ca_file = self.tls_ca_file.clone().or_else(|| context.tls_ca_file.clone());
        self.login.apply(&mut nats, self.ctl_host.is_some() || self.ctl_port.is_some())?;
        nats.inbox = self.ctl_inbox.clone();
        nats.inbox.iter().try_for_each(|name| check_token("--ctl-inbox", name))?;
        Ok(nats)
    }

    pub async fn connect(&self) -> Result<Client> {
        let context = self.context()?;
        let subjects = self.subjects(&context)?;
        let client = Client::new(Connection::open(&self.nats(&context)?, "wash").await?, subjects);
        Ok(client.with_timeouts(|timeouts| {
            timeouts.reply = self.timeout(context.ctl_timeout).unwrap_or(timeouts.reply);
            timeouts.quiet = timeouts.quiet.filter(|_| self.timeout_ms.is_none());
        }))
    }

    /// For a command that waits this long for its `outcome`.
    pub async fn connect_for(&self, outcome: Option<Duration>) -> Result<Client> {
        // Here, -t is only a limit: finding a host by name need not sit it out.
        let quiet = espalier_client::Timeouts::default().quiet;
        Ok(self
            .connect()
            .await?
            .with_timeouts(|timeouts| (timeouts.outcome, timeouts.quiet) = (outcome, quiet)))
    }
}

/// The flags of a command whose outcome follows its ack.
#[derive(Args)]
pub struct CommandArgs {
    /// Return once the host has accepted the command, without its outcome
    #[arg(long)]
    skip_wait: bool,
    /// How long to wait for the outcome
    #[arg(long, default_value_t = 120_000, value_name = "MS")]
    wait_timeout_ms: u32,
    #[command(flatten)]
    pub lattice: LatticeArgs,
}

impl CommandArgs {
    /// How long to wait for the outcome, if at all.
    pub fn wait(&self) -> Option<Duration> {
        (!self.skip_wait).then(|| Duration::from_millis(self.wait_timeout_ms.into()))
    }

    pub async fn connect(&self) -> Result<Client> {
        self.lattice.connect_for(self.wait()).await
    }
}
