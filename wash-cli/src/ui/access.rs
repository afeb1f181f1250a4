//! What the dashboard acts on its lattice with.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use espalier_claims::{KeyPair, Sealer};
use espalier_client::{Client, Connection};
use espalier_node::Config;
use espalier_registry::{Source, digest};

use crate::app::artifact_store;
use crate::ctl::{self, LatticeArgs, SealArgs};

/// How long an action may take.
pub(super) const TIMEOUT: Duration = Duration::from_secs(120);

/// A key is read when it is needed, as a host may make it after the dashboard has started.
type OnDemand<T> = Box<dyn Fn() -> Result<T> + Send + Sync>;

pub struct Access {
    pub(super) client: Client,
    pub(super) js_domain: Option<String>,
    pub(super) cluster_key: OnDemand<KeyPair>,
    pub(super) sealer: OnDemand<Sealer>,
}

impl Access {
    pub(super) async fn of_flags(lattice: LatticeArgs, seal: SealArgs) -> Result<Self> {
        let client = lattice.connect_for(Some(TIMEOUT)).await?;
        let js_domain = lattice.js_domain.clone().filter(|domain| !domain.is_empty());
        js_domain.iter().try_for_each(|domain| espalier_protocol::check_token("--js-domain", domain))?;
        let flags = Arc::new((lattice, seal));
        let same = flags.clone();
        Ok(Self {
            client,
            js_domain,
            cluster_key: Box::new(move || flags.1.cluster_key(&flags.0)),
            sealer: Box::new(move || same.1.sealer(&same.0)),
        })
    }

    /// With the login and the keys of a host.
    pub async fn of_host(config: &Config) -> Result<Self> {
        let client =
            Client::new(Connection::open(&config.control, "wash ui").await?, config.subjects.clone());
        let key = config.cluster_key.clone();
        let config = config.clone();
        Ok(Self {
            client,
            js_domain: config.js_domain.clone(),
            cluster_key: Box::new(move || Ok(key.clone())),
            sealer: Box::new(move || {
                let (current, former) =
                    config.secrets_keys.split_first().unwrap_or((&config.cluster_key, &[]));
                Sealer::new(config.subjects.lattice(), current, former).map_err(anyhow::Error::msg)
            }),
        })
    }

    /// With the key that hosts on this machine use.
    pub fn with_stored_key(client: Client) -> Self {
        let lattice = client.subjects().lattice().to_owned();
        let same = lattice.clone();
        Self {
            client,
            js_domain: None,
            cluster_key: Box::new(move || ctl::cluster_key(None, &lattice)),
            sealer: Box::new(move || {
                Sealer::new(&same, &ctl::cluster_key(None, &same)?, &[]).map_err(anyhow::Error::msg)
            }),
        }
    }

    /// Puts a file into the lattice's own store, and gives the reference that any host can start it by.
    pub(super) async fn store(&self, name: &str, bytes: Bytes) -> Result<String> {
        let content = bytes.clone();
        let digest = tokio::task::spawn_blocking(move || digest(&content)).await?;
        let store = artifact_store(&self.client, self.js_domain.as_deref()).await?;
        store.put(&digest, &bytes).await.with_context(|| format!("cannot send {name}"))?;
        Ok(Source::stored(name, &digest))
    }
}
