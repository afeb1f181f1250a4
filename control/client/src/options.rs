//! Where a NATS server is, and how to log in to it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use async_nats::rustls::pki_types::pem::PemObject;
use async_nats::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use async_nats::rustls::{ClientConfig, RootCertStore, crypto};
use async_nats::{AuthError, ConnectOptions, ServerAddr};
use espalier_claims::KeyKind;
use espalier_protocol::limits::Limits;
use espalier_protocol::text::{self, with_causes};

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
    /// A user's name and password.
    pub password: Option<(String, String)>,
    /// A token that the server takes in place of a user.
    pub token: Option<String>,
    /// The files of a client certificate and of its private key, both in PEM.
    pub tls_identity: Option<(PathBuf, PathBuf)>,
    /// Whether TLS begins before the server's greeting, for a server with `handshake_first`.
    pub tls_first: bool,
    /// The largest message to send, if a server further on takes less than this one.
    pub max_payload: Option<usize>,
    /// Whether to refuse a connection without TLS.
    pub tls: bool,
    /// The certificates to trust, in place of the system's.
    pub tls_ca_file: Option<PathBuf>,
    /// Servers to try in place of `host` and `port`. The first may hold a user and password, or a token.
    pub servers: Vec<ServerAddr>,
    /// Whether actors may answer its requests. Otherwise replies go to [`PRIVATE_INBOX`](crate::PRIVATE_INBOX), which they cannot use.
    pub is_for_guests: bool,
    /// How often to check that the server is there, in place of every five seconds.
    pub ping_interval: Option<Duration>,
    /// A name under [`PRIVATE_INBOX`](crate::PRIVATE_INBOX) for its replies, so that NATS can keep a user to their own.
    pub inbox: Option<String>,
    /// The starts of further subjects, beside those of NATS and of the lattice, to which its listeners never reply.
    pub reserved_subjects: Vec<String>,
    /// The limits of whoever connects.
    pub limits: Arc<Limits>,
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
            self.jwt = given(jwt);
            self.seed = given(seed);
            self.credentials_file = credentials_file.clone().filter(|path| !path.as_os_str().is_empty());
        }
    }

    /// Drops every part of its login, and keeps the way to the server.
    pub fn log_out(&mut self) {
        for server in &mut self.servers {
            let mut url = server.clone().into_inner();
            let _ = url.set_password(None).and(url.set_username(""));
            ServerAddr::from_url(url).into_iter().for_each(|bare| *server = bare);
        }
        self.jwt = None;
        self.seed = None;
        self.credentials_file = None;
        self.password = None;
        self.token = None;
        self.tls_identity = None;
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

    pub(crate) fn login(&self) -> Result<ConnectOptions, String> {
        let decoded =
            |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        let mut options = match self.servers.first().map(|server| (server.username(), server.password())) {
            Some((Some(user), Some(password))) => {
                ConnectOptions::new().user_and_password(decoded(user), decoded(password))
            }
            Some((Some(token), None)) => ConnectOptions::new().token(decoded(token)),
            _ => ConnectOptions::new(),
        };
        if let Some((user, password)) = self.password.clone() {
            options = options.user_and_password(user, password);
        }
        if let Some(token) = self.token.clone() {
            options = options.token(token);
        }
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

    /// Adds its settings for TLS to `options`.
    pub(crate) fn secure(&self, mut options: ConnectOptions) -> Result<ConnectOptions, String> {
        let identity =
            self.tls_identity.as_ref().map(|(chain, key)| read_identity(chain, key)).transpose()?;
        options = options.require_tls(self.tls || self.tls_ca_file.is_some() || identity.is_some());
        if self.tls_first {
            options = options.tls_first();
        }
        let Some(authorities) = &self.tls_ca_file else {
            // Only the library knows the system's authorities.
            return Ok(match self.tls_identity.clone() {
                Some((chain, key)) => options.add_client_certificate(chain, key),
                None => options,
            });
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(read_certificates(authorities)?);
        let config = ClientConfig::builder_with_provider(crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_root_certificates(roots);
        Ok(options.tls_client_config(match identity {
            Some((chain, key)) => config
                .with_client_auth_cert(chain, key)
                .map_err(|error| format!("the client certificate and its key do not fit: {error}"))?,
            None => config.with_no_client_auth(),
        }))
    }
}

fn read_text(path: &Path) -> Result<String, String> {
    let failed =
        |error: &dyn std::error::Error| format!("cannot read {}: {error}", text::path_or_secret(path));
    text::decode(&std::fs::read(path).map_err(|error| failed(&error))?).map_err(|error| failed(&error))
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let all: Vec<_> = CertificateDer::pem_slice_iter(read_text(path)?.as_bytes()).flatten().collect();
    if all.is_empty() { Err(format!("{} holds no certificate in PEM", path.display())) } else { Ok(all) }
}

fn read_identity(
    chain: &Path,
    key: &Path,
) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>), String> {
    let private = PrivateKeyDer::from_pem_slice(read_text(key)?.as_bytes());
    Ok((
        read_certificates(chain)?,
        private.map_err(|_| format!("{} holds no private key in PEM", key.display()))?,
    ))
}
