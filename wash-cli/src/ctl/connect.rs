//! The flags that say which lattice to talk to, and how long to wait for it.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use clap::builder::BoolishValueParser;
use espalier_client::{Client, Connection, NatsOptions};
use espalier_protocol::{DEFAULT_CONTROL_PREFIX, Subjects};

use crate::args::{self, variable};

#[derive(Args)]
#[command(next_help_heading = "Lattice")]
pub struct LatticeArgs {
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
    /// Where control subjects start
    #[arg(long, env = "WASMCLOUD_CTL_TOPIC_PREFIX", default_value = DEFAULT_CONTROL_PREFIX, value_name = "PREFIX", hide_short_help = true)]
    ctl_topic_prefix: String,
    /// Accepted for old scripts; only hosts use JetStream
    #[arg(long, hide = true)]
    js_domain: Option<String>,
    /// How long to wait for replies. If it is given, a list of hosts waits this long for slow ones
    #[arg(short, long, alias = "rpc-timeout-ms", value_name = "MS")]
    timeout_ms: Option<u32>,
}

impl LatticeArgs {
    pub fn subjects(&self) -> Result<Subjects> {
        Ok(Subjects::new(&args::lattice(self.lattice.as_deref()), &self.ctl_topic_prefix)?)
    }

    pub fn timeout(&self) -> Option<Duration> {
        self.timeout_ms.map(|milliseconds| Duration::from_millis(milliseconds.into()))
    }

    pub fn nats(&self) -> Result<NatsOptions> {
        let host = self
            .ctl_host
            .clone()
            .or_else(|| variable(&["NATS_HOST"]))
            .unwrap_or_else(|| "127.0.0.1".to_owned());
        let port = match self.ctl_port {
            Some(port) => port,
            None => variable(&["NATS_PORT"])
                .map_or(Ok(4222), |port| port.parse())
                .context("NATS_PORT is not a port")?,
        };
        let mut nats = NatsOptions::new(&host, port);
        nats.jwt = self.ctl_jwt.clone().or_else(|| variable(&["WASMCLOUD_NATS_JWT"]));
        nats.seed = self.ctl_seed.clone().or_else(|| variable(&["WASMCLOUD_NATS_SEED"]));
        (nats.credentials_file, nats.tls, nats.tls_ca_file) =
            (self.ctl_credsfile.clone(), self.ctl_tls, self.tls_ca_file.clone());
        Ok(nats)
    }

    pub async fn connect(&self) -> Result<Client> {
        let subjects = self.subjects()?;
        let client = Client::new(Connection::open(&self.nats()?, "wash").await?, subjects);
        Ok(client.with_timeouts(|timeouts| {
            if let Some(timeout) = self.timeout() {
                (timeouts.reply, timeouts.quiet) = (timeout, None);
            }
        }))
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
    lattice: LatticeArgs,
}

impl CommandArgs {
    pub async fn connect(&self) -> Result<Client> {
        let outcome = (!self.skip_wait).then(|| Duration::from_millis(self.wait_timeout_ms.into()));
        // Here, -t is only a limit: finding a host by name need not sit it out.
        let quiet = espalier_client::Timeouts::default().quiet;
        Ok(self
            .lattice
            .connect()
            .await?
            .with_timeouts(|timeouts| (timeouts.outcome, timeouts.quiet) = (outcome, quiet)))
    }
}
