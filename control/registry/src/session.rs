//! The requests about one image: each has a valid token, and is tried again while the registry is overloaded.

use std::time::{Duration, Instant};

use espalier_concurrency::Backoff;
use oci_client::Client;
use oci_client::client::{ClientConfig, ClientProtocol};
use oci_client::errors::{OciDistributionError, OciErrorCode};
use tokio::time::timeout;

use crate::credentials::Login;
use crate::{Error, Image, off_thread};

/// How long a registry may stay silent before it counts as unreachable.
pub(crate) const STALL_TIMEOUT: Duration = Duration::from_secs(15);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const USER_AGENT: &str = concat!("espalier/", env!("CARGO_PKG_VERSION"));
/// A token is valid for at least a minute, and a request must begin within that.
const TOKEN_AGE: Duration = Duration::from_secs(45);
const BACKOFF: Backoff = Backoff::new(1000, 3000);
const RETRIES: usize = 3;
/// A registry that asks for a longer pause counts as unreachable at once, which lets a host use its cache.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(10);

/// A failed try.
pub(crate) struct Failure {
    pub error: Error,
    pub is_transient: bool,
    pub retry_after: Option<Duration>,
}

impl Failure {
    pub fn is_transient_status(status: u16) -> bool {
        matches!(status, 429 | 502..=504)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { error, is_transient: false, retry_after: None }
    }
}

pub(crate) struct Session<'a> {
    pub image: &'a Image,
    pub login: Login,
    pub is_insecure: bool,
    /// What a token must allow: `pull`, or `pull,push`.
    pub actions: &'static str,
    /// The client that asks for tokens.
    pub http: reqwest::Client,
    /// The client that holds the latest token, and when that was asked for.
    authorized: Option<(Client, Instant)>,
}

impl<'a> Session<'a> {
    pub async fn new(
        image: &'a Image,
        login: Login,
        is_insecure: bool,
        actions: &'static str,
    ) -> Result<Self, Error> {
        // Building a client reads the system's certificates.
        let build =
            || reqwest::Client::builder().connect_timeout(CONNECT_TIMEOUT).user_agent(USER_AGENT).build();
        let http =
            off_thread(build).await.map_err(|error| Error::from_oci(error.into(), image, &login.tried))?;
        Ok(Self { image, login, is_insecure, actions, http, authorized: None })
    }

    /// Makes `request`, which must be safe to repeat. Each try may take `patience`.
    pub async fn request<T, F>(
        &mut self,
        timeout_per_try: Duration,
        request: impl Fn(Client) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, OciDistributionError>>,
    {
        let mut pauses = BACKOFF.delays().take(RETRIES);
        loop {
            let attempt = async {
                let response = timeout(timeout_per_try, request(self.client().await?)).await;
                response.map_err(|_| self.silent())?.map_err(|error| self.explain(error))
            };
            let Failure { error, is_transient, retry_after } = match attempt.await {
                Ok(response) => return Ok(response),
                Err(failure) => failure,
            };
            let asked = retry_after.unwrap_or_default();
            let Some(pause) = pauses.next().filter(|_| is_transient && asked <= MAX_RETRY_AFTER) else {
                return Err(error);
            };
            tracing::debug!("trying {} again: {error}", self.image);
            tokio::time::sleep(pause.max(asked)).await;
        }
    }

    /// A client keeps the first credentials that it sees, so each token has a new one.
    async fn client(&mut self) -> Result<Client, Failure> {
        if let Some((client, _)) = self.authorized.as_ref().filter(|(_, since)| since.elapsed() < TOKEN_AGE) {
            return Ok(client.clone());
        }
        let asked = Instant::now();
        let authorization =
            timeout(STALL_TIMEOUT, self.authorization()).await.map_err(|_| self.silent())??;
        let config = ClientConfig {
            protocol: if self.is_insecure { ClientProtocol::Http } else { ClientProtocol::Https },
            use_monolithic_push: true,
            connect_timeout: Some(CONNECT_TIMEOUT),
            user_agent: USER_AGENT,
            ..ClientConfig::default()
        };
        let client = off_thread(|| Client::try_from(config)).await.map_err(|error| self.explain(error))?;
        client.store_auth_if_needed(self.image.reference.resolve_registry(), &authorization).await;
        self.authorized = Some((client.clone(), asked));
        Ok(client)
    }

    pub fn explain(&self, error: OciDistributionError) -> Failure {
        let is_transient = match &error {
            OciDistributionError::ServerError { code, .. } => Failure::is_transient_status(*code),
            OciDistributionError::RegistryError { envelope, .. } => {
                envelope.errors.iter().any(|error| error.code == OciErrorCode::Toomanyrequests)
            }
            _ => false,
        };
        Failure {
            error: Error::from_oci(error, self.image, &self.login.tried),
            is_transient,
            retry_after: None,
        }
    }

    pub fn silent(&self) -> Error {
        self.unreachable(format!("it sent nothing for {} s", STALL_TIMEOUT.as_secs()))
    }

    pub fn unreachable(&self, cause: String) -> Error {
        Error::Unreachable { registry: self.image.registry().to_owned(), cause }
    }

    pub fn unusable(&self, cause: &str) -> Error {
        Error::Protocol { registry: self.image.registry().to_owned(), cause: cause.to_owned() }
    }
}
