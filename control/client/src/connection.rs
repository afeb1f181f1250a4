//! A connection to NATS that comes back by itself.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::rustls::pki_types::CertificateDer;
use async_nats::rustls::pki_types::pem::PemObject;
use async_nats::rustls::{ClientConfig, RootCertStore, crypto};
use async_nats::{AuthError, ConnectErrorKind, ConnectOptions, Event, ServerAddr};
use espalier_claims::KeyKind;
use espalier_protocol::text::{self, with_causes};
use tokio::sync::watch;

use crate::request::Replies;

/// Where the replies to hosts and to `wash` go, apart from any that an actor may send.
pub const PRIVATE_INBOX: &str = "_INBOX.espalier";

/// Where a NATS server is, and how to log in to it.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct NatsOptions {
    /// Its name or address.
    pub host: String,
    /// Its client port.
    pub port: u16,
    /// A user's JWT, or the path of a file that holds one. It needs `seed`.
    pub jwt: Option<String>,
    /// A user's seed, or the path of a file that holds one.
    pub seed: Option<String>,
    /// A `.creds` file, in place of `jwt` and `seed`.
    pub credentials_file: Option<PathBuf>,
    /// Whether to refuse a connection without TLS.
    pub tls: bool,
    /// The certificates to trust, in place of the system's.
    pub tls_ca_file: Option<PathBuf>,
    /// Servers to try in place of `host` and `port`. The first may hold a user and password, or a token.
    pub servers: Vec<ServerAddr>,
    /// Whether actors may answer its requests. Otherwise replies go to [`PRIVATE_INBOX`], which they cannot use.
    pub is_for_guests: bool,
    /// How often to check that the server is there, in place of every five seconds.
    pub ping_interval: Option<Duration>,
    /// A name under [`PRIVATE_INBOX`] for its replies, so that NATS can keep a user to their own.
    pub inbox: Option<String>,
    /// The starts of further subjects, beside those of NATS and of the lattice, to which its listeners never reply.
    pub reserved_subjects: Vec<String>,
}

impl NatsOptions {
    /// No login, and TLS only if the server demands it.
    pub fn new(host: &str, port: u16) -> Self {
        Self { host: host.to_owned(), port, ..Self::default() }
    }

    /// Takes this login, unless it has any part of one already. Parts of two logins never mix.
    pub fn log_in(
        &mut self,
        jwt: &Option<String>,
        seed: &Option<String>,
        credentials_file: &Option<PathBuf>,
    ) {
        if self.jwt.is_none() && self.seed.is_none() && self.credentials_file.is_none() {
            // Classic tools leave a variable empty to say that it is not set.
            let given = |text: &Option<String>| text.clone().filter(|text| !text.is_empty());
            (self.jwt, self.seed) = (given(jwt), given(seed));
            self.credentials_file = credentials_file.clone().filter(|path| !path.as_os_str().is_empty());
        }
    }

    /// The host and port.
    pub fn address(&self) -> String {
        if !self.servers.is_empty() {
            return self
                .servers
                .iter()
                .map(|server| format!("{}:{}", server.host(), server.port()))
                .collect::<Vec<_>>()
                .join(", ");
        }
        match self.host.parse::<std::net::Ipv6Addr>() {
            Ok(address) => format!("[{address}]:{}", self.port),
            Err(_) => format!("{}:{}", self.host, self.port),
        }
    }

    fn login(&self) -> Result<ConnectOptions, String> {
        let decoded =
            |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        let options = match self.servers.first().map(|server| (server.username(), server.password())) {
            Some((Some(user), Some(password))) => {
                ConnectOptions::new().user_and_password(decoded(user), decoded(password))
            }
            Some((Some(token), None)) => ConnectOptions::new().token(decoded(token)),
            _ => ConnectOptions::new(),
        };
        if let Some(path) = &self.credentials_file {
            let invalid = |_| format!("{} is not a NATS credentials file", path.display());
            return options.credentials(&read_text(path)?).map_err(invalid);
        }
        let key = self.seed.as_deref().map(|seed| KeyKind::User.load(seed)).transpose();
        match (&self.jwt, key.map_err(|error| with_causes(&error))?) {
            (None, None) => Ok(options),
            (None, Some(key)) => Ok(options.nkey(key.seed().map_err(|error| error.to_string())?)),
            (Some(_), None) => Err("a JWT needs its user's seed as well".to_owned()),
            (Some(jwt), Some(key)) => {
                let jwt = if jwt.starts_with("eyJ") { jwt.clone() } else { read_text(jwt.as_ref())? };
                Ok(options.jwt(jwt.trim().to_owned(), move |nonce| {
                    std::future::ready(key.sign(&nonce).map_err(AuthError::new))
                }))
            }
        }
    }
}

fn read_text(path: &std::path::Path) -> Result<String, String> {
    let failed =
        |error: &dyn std::error::Error| format!("cannot read {}: {error}", text::path_or_secret(path));
    text::decode(&std::fs::read(path).map_err(|error| failed(&error))?).map_err(|error| failed(&error))
}

/// TLS that believes only the authorities in `path`.
fn trusting(path: &std::path::Path) -> Result<ClientConfig, String> {
    let (text, mut roots) = (read_text(path)?, RootCertStore::empty());
    if roots.add_parsable_certificates(CertificateDer::pem_slice_iter(text.as_bytes()).flatten()).0 == 0 {
        return Err(format!("{} holds no certificate in PEM", path.display()));
    }
    let config = ClientConfig::builder_with_provider(crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions();
    Ok(config.map_err(|error| error.to_string())?.with_root_certificates(roots).with_no_client_auth())
}

/// Why there is no connection.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    /// The host is not a plain name or address.
    #[error(
        "the NATS host must be a name or an address alone, such as 127.0.0.1; the port and credentials have flags of their own"
    )]
    Host,
    /// The credentials cannot be read.
    #[error("cannot log in to NATS: {0}")]
    Credentials(String),
    /// The server wants other credentials.
    #[error("the NATS server at {0} refused the login; give a user's JWT and seed, or a credentials file")]
    Refused(String),
    /// The server does not answer.
    #[error(
        "cannot reach a NATS server at {address}: {cause}; start one with `wash up`, or give another host and port"
    )]
    Unreachable {
        /// Its host and port.
        address: String,
        /// What went wrong.
        cause: String,
    },
    /// The connection cannot be secured.
    #[error("cannot set up TLS with the NATS server at {address}: {cause}")]
    Tls {
        /// Its host and port.
        address: String,
        /// What went wrong.
        cause: String,
    },
}

/// An open connection. Clones share it.
#[derive(Clone)]
pub struct Connection {
    pub(crate) nats: async_nats::Client,
    pub(crate) replies: Arc<Replies>,
    address: Arc<str>,
    reserved: Arc<[String]>,
    reconnects: watch::Receiver<()>,
}

impl Connection {
    /// Connects once, and from then on reconnects for ever. The server shows `name` to operators.
    pub async fn open(options: &NatsOptions, name: &str) -> Result<Self, ConnectError> {
        let (address, mut servers) = (options.address(), options.servers.clone());
        if servers.is_empty() {
            let is_address = options.host.parse::<std::net::IpAddr>().is_ok();
            let is_plain =
                is_address || !options.host.is_empty() && !options.host.contains([':', '@', '/', ' ']);
            servers.push(
                format!("nats://{address}").parse().ok().filter(|_| is_plain).ok_or(ConnectError::Host)?,
            );
        }

        let inbox = if options.is_for_guests {
            format!("_INBOX.{}", uuid::Uuid::new_v4().simple())
        } else {
            options.inbox.as_ref().map_or(PRIVATE_INBOX.to_owned(), |name| format!("{PRIVATE_INBOX}.{name}"))
        };
        let (reconnected, reconnects) = watch::channel(());
        let mut settings = (options.login().map_err(ConnectError::Credentials)?)
            .name(name)
            .custom_inbox_prefix(inbox)
            .require_tls(options.tls || options.tls_ca_file.is_some())
            .ping_interval(options.ping_interval.unwrap_or(Duration::from_secs(5)))
            .max_reconnects(None)
            .reconnect_delay_callback(|attempt| {
                Duration::from_millis(100 * attempt.saturating_sub(1).min(10) as u64)
            })
            .event_callback(report(address.clone(), reconnected));
        if let Some(path) = &options.tls_ca_file {
            settings = settings.tls_client_config(
                trusting(path).map_err(|cause| ConnectError::Tls { address: address.clone(), cause })?,
            );
        }
        let nats = settings.connect(servers).await.map_err(|error| {
            let (address, cause) = (address.clone(), with_causes(&error));
            match error.kind() {
                ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
                    ConnectError::Refused(address)
                }
                ConnectErrorKind::ServerParse => ConnectError::Host,
                ConnectErrorKind::Tls => ConnectError::Tls { address, cause },
                _ if cause.contains("certificate") => ConnectError::Tls { address, cause },
                ConnectErrorKind::TimedOut => ConnectError::Unreachable {
                    address,
                    cause: "it did not answer, or something else has that port".into(),
                },
                _ => ConnectError::Unreachable { address, cause },
            }
        })?;
        let replies = Replies::listen(&nats).await.map_err(|error| ConnectError::Unreachable {
            address: address.clone(),
            cause: error.to_string(),
        })?;
        let reserved = ["wasmbus", "wadm"]
            .map(str::to_owned)
            .into_iter()
            .chain(options.reserved_subjects.clone())
            .collect();
        Ok(Self { nats, replies, address: address.into(), reserved, reconnects })
    }

    /// The underlying client.
    pub fn nats(&self) -> &async_nats::Client {
        &self.nats
    }

    /// The server's host and port, as they were given.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Whether a message to `subject` could be taken for a command or a write.
    pub(crate) fn is_reserved(&self, subject: &str) -> bool {
        let is_under = |start: &String| {
            let mut tokens = subject.split('.');
            start
                .split('.')
                .all(|part| tokens.next().is_some_and(|token| token == part || matches!(part, "*" | ">")))
        };
        subject.starts_with('$') || self.reserved.iter().any(is_under)
    }

    /// Whether the server is connected at this moment.
    pub fn is_up(&self) -> bool {
        self.nats.connection_state() == State::Connected
    }

    /// Changes each time, from now on, that a lost connection comes back.
    pub fn reconnects(&self) -> watch::Receiver<()> {
        let mut reconnects = self.reconnects.clone();
        reconnects.mark_unchanged();
        reconnects
    }
}

/// Logs what happens to a connection.
fn report(address: String, reconnected: watch::Sender<()>) -> impl Fn(Event) -> std::future::Ready<()> {
    let lost = std::sync::atomic::AtomicBool::new(false);
    move |event| {
        use std::sync::atomic::Ordering::Relaxed;
        match event {
            Event::Disconnected if !lost.swap(true, Relaxed) => {
                tracing::warn!("lost the NATS server at {address}; trying again until it is back");
            }
            Event::Connected if lost.swap(false, Relaxed) => {
                tracing::info!("the NATS server at {address} is back");
                reconnected.send_replace(());
            }
            Event::ServerError(error) => tracing::warn!("the NATS server at {address} says: {error}"),
            other => tracing::debug!("NATS at {address}: {other}"),
        }
        std::future::ready(())
    }
}
