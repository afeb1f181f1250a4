//! The operator's rules and credentials, applied to each exchange with a registry.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use espalier_protocol::command::RegistryCredential;
use espalier_protocol::limits::Limits;
use parking_lot::Mutex;

use crate::cache::Cache;
use crate::credentials::{Login, normalise};
use crate::session::Session;
use crate::source::{NOT_A_REGISTRY, invalid};
use crate::{Error, Image};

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
    /// The limits on an image, and on the wait for a credential helper.
    pub limits: Arc<Limits>,
}

/// Pulls from and pushes to any registry.
#[derive(Debug)]
pub struct Registries {
    pub(crate) options: Options,
    pub(crate) cache: Cache,
    credentials: Mutex<HashMap<String, RegistryCredential>>,
}

impl Registries {
    /// Pulled images are kept in `cache_directory`, which is made when it is first needed.
    pub fn new(options: Options, cache_directory: PathBuf) -> Self {
        Self { options, cache: Cache(cache_directory), credentials: Mutex::default() }
    }

    /// Uses `credential` for the registry at `authority` from now on, ahead of the Docker config.
    pub fn put_credential(&self, authority: &str, credential: RegistryCredential) {
        self.credentials.lock().insert(normalise(authority), credential);
    }

    /// Like [`Self::put_credential`], unless that registry has been given one already.
    pub fn offer_credential(&self, authority: &str, credential: RegistryCredential) {
        self.credentials.lock().entry(normalise(authority)).or_insert(credential);
    }

    /// `actions` are those that a token must allow.
    pub(crate) async fn session<'a>(
        &self,
        image: &'a Image,
        actions: &'static str,
    ) -> Result<Session<'a>, Error> {
        if image.is_latest() && !self.options.allow_latest {
            return Err(Error::Latest);
        }
        let registry = normalise(image.registry());
        let given = self.credentials.lock().get(&registry).and_then(Login::given);
        let is_listed = |name: &str| self.options.insecure.iter().any(|listed| normalise(listed) == name);
        let is_insecure = is_listed(&registry);
        // Docker Hub speaks no plain HTTP, so whoever asks for that means a registry of their own.
        if let Some(namespace) = image.implied_hub_namespace()
            && (is_insecure || is_listed(namespace))
        {
            return Err(invalid(&format!("{namespace}/…"), NOT_A_REGISTRY));
        }
        let login = match given {
            Some(login) => login,
            None => Login::from_docker(&registry, &self.options.limits.credential_helper).await,
        };
        Session::new(image, login, is_insecure, actions).await
    }
}
