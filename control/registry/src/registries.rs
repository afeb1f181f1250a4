//! The operator's rules and credentials, applied to each exchange with a registry.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use espalier_protocol::command::RegistryCredential;
use oci_client::client::{ClientConfig, ClientProtocol};
use oci_client::errors::OciDistributionError;

use crate::cache::Cache;
use crate::credentials::{Login, normalise};
use crate::{Error, Image, off_thread};

/// Hears how many bytes of how many have been transferred.
pub type Progress = Arc<dyn Fn(u64, u64) + Send + Sync>;

/// What may be fetched, and how.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// Whether the tag `latest` may be used.
    pub allow_latest: bool,
    /// Whether `file://` references may be used.
    pub allow_file_load: bool,
    /// The registries, as host and port, that are spoken to in plain HTTP.
    pub insecure: Vec<String>,
}

/// Pulls from and pushes to any registry.
#[derive(Debug)]
pub struct Registries {
    pub(crate) options: Options,
    pub(crate) cache: Cache,
    credentials: Mutex<HashMap<String, RegistryCredential>>,
}

/// A client for one image.
pub(crate) struct Session<'a> {
    pub client: oci_client::Client,
    pub image: &'a Image,
    pub login: Login,
}

impl Session<'_> {
    pub fn explain(&self, error: OciDistributionError) -> Error {
        Error::from_oci(error, self.image, &self.login.tried)
    }
}

impl Registries {
    /// Pulled images are kept in `cache_directory`, which is made when it is first needed.
    pub fn new(options: Options, cache_directory: PathBuf) -> Self {
        Self { options, cache: Cache(cache_directory), credentials: Mutex::default() }
    }

    /// Uses `credential` for the registry at `authority` from now on, ahead of the Docker config.
    pub fn put_credential(&self, authority: &str, credential: RegistryCredential) {
        self.credentials
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(normalise(authority), credential);
    }

    /// Like [`Self::put_credential`], unless that registry has been given one already.
    pub fn offer_credential(&self, authority: &str, credential: RegistryCredential) {
        self.credentials
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .entry(normalise(authority))
            .or_insert(credential);
    }

    pub(crate) async fn session<'a>(&self, image: &'a Image) -> Result<Session<'a>, Error> {
        if image.is_latest() && !self.options.allow_latest {
            return Err(Error::Latest);
        }
        let registry = normalise(image.registry());
        let given = self
            .credentials
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .get(&registry)
            .and_then(Login::given);
        let insecure = self.options.insecure.iter().any(|listed| normalise(listed) == registry);
        // A client keeps the first credentials that it sees, so each exchange has a new one.
        let (login, client) = off_thread(move || {
            let config = ClientConfig {
                protocol: if insecure { ClientProtocol::Http } else { ClientProtocol::Https },
                use_monolithic_push: true,
                connect_timeout: Some(Duration::from_secs(10)),
                user_agent: concat!("espalier/", env!("CARGO_PKG_VERSION")),
                ..ClientConfig::default()
            };
            (given.unwrap_or_else(|| Login::from_docker(&registry)), oci_client::Client::try_from(config))
        })
        .await;
        let client = client.map_err(|error| Error::from_oci(error, image, &login.tried))?;
        Ok(Session { client, image, login })
    }
}
