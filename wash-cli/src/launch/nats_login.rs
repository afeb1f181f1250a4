//! The flags for reaching NATS that hosts and all other commands share.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use async_nats::ServerAddr;
use clap::Args;
use clap::builder::BoolishValueParser;
use espalier_client::NatsOptions;
use espalier_protocol::limits::Unit;

#[derive(Args)]
pub struct NatsLogin {
    /// NATS servers to use in place of one host and port, such as nats://a:4222,nats://b:4222
    #[arg(
        long,
        env = "WASMCLOUD_NATS_URL",
        hide_env_values = true,
        value_name = "URLS",
        hide_short_help = true
    )]
    nats_url: Option<String>,
    /// A NATS user's name
    #[arg(
        long,
        env = "WASMCLOUD_NATS_USER",
        value_name = "NAME",
        requires = "nats_password",
        hide_short_help = true
    )]
    nats_user: Option<String>,
    /// That user's password
    #[arg(
        long,
        env = "WASMCLOUD_NATS_PASSWORD",
        hide_env_values = true,
        value_name = "PASSWORD",
        requires = "nats_user",
        hide_short_help = true
    )]
    nats_password: Option<String>,
    /// A token that NATS takes in place of a user
    #[arg(
        long,
        env = "WASMCLOUD_NATS_TOKEN",
        hide_env_values = true,
        value_name = "TOKEN",
        hide_short_help = true
    )]
    nats_token: Option<String>,
    /// A client certificate to show to NATS, in PEM
    #[arg(
        long,
        env = "WASMCLOUD_TLS_CERT_FILE",
        value_name = "FILE",
        requires = "tls_key_file",
        hide_short_help = true
    )]
    tls_cert_file: Option<PathBuf>,
    /// Its private key
    #[arg(
        long,
        env = "WASMCLOUD_TLS_KEY_FILE",
        value_name = "FILE",
        requires = "tls_cert_file",
        hide_short_help = true
    )]
    tls_key_file: Option<PathBuf>,
    /// Begin TLS before NATS's greeting, for a server with handshake_first
    #[arg(long, alias = "ctl-tls-first", env = "WASMCLOUD_TLS_FIRST", value_parser = BoolishValueParser::new(), hide_short_help = true)]
    tls_first: bool,
    /// The largest message to send, if the hub takes less than the leaf node [default: what that takes]
    #[arg(long, env = "WASMCLOUD_NATS_MAX_PAYLOAD", value_name = "SIZE", hide_short_help = true)]
    nats_max_payload: Option<bytesize::ByteSize>,
}

/// Less leaves no room for a call's envelope.
const LEAST_PAYLOAD: usize = 64 << 10;

impl NatsLogin {
    /// If `has_own_address`, another flag has named a server for this very connection, and that one is used.
    pub fn apply(&self, nats: &mut NatsOptions, has_own_address: bool) -> Result<()> {
        if let Some(urls) = self.nats_url.as_ref().filter(|_| !has_own_address) {
            let urls = urls.split(',').map(str::trim).filter(|url| !url.is_empty());
            // The parser's own error could repeat a password.
            let servers = urls.map(|url| url.parse::<ServerAddr>().ok()).collect::<Option<Vec<_>>>();
            nats.servers = servers
                .filter(|servers| !servers.is_empty())
                .context("--nats-url takes nats://host:port or tls://host:port, joined by commas")?;
        }
        nats.password = self.nats_user.clone().zip(self.nats_password.clone());
        nats.token = self.nats_token.clone();
        nats.tls_identity = self.tls_cert_file.clone().zip(self.tls_key_file.clone());
        nats.tls_first = self.tls_first;
        nats.max_payload = self.nats_max_payload.map(|size| size.as_u64() as usize);
        let least = Unit::Bytes.show(LEAST_PAYLOAD);
        ensure!(
            nats.max_payload.is_none_or(|size| size >= LEAST_PAYLOAD),
            "--nats-max-payload must be at least {least}"
        );
        Ok(())
    }
}
