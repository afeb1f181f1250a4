//! A site's certificate, which follows its files so that a renewal needs no new link.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use espalier_protocol::limits::Limit;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::server::ResolvesServerCert;
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_util::task::AbortOnDropHandle;

use crate::{LinkError, values};

const RELOAD: Duration = Duration::from_secs(5);

pub(super) struct Identity {
    current: Arc<ArcSwap<CertifiedKey>>,
    _reloader: AbortOnDropHandle<()>,
}

impl Identity {
    pub async fn load(certificates: String, key: String, file_limit: Limit) -> Result<Self, LinkError> {
        let mut loaded = read(&certificates, &key, &file_limit).await?;
        let current = Arc::new(ArcSwap::from_pointee(values::identity(&loaded.0, &loaded.1)?));
        let shared = current.clone();
        let reloader = tokio::spawn(async move {
            loop {
                tokio::time::sleep(RELOAD).await;
                let Some(found) =
                    read(&certificates, &key, &file_limit).await.ok().filter(|found| *found != loaded)
                else {
                    continue;
                };
                match values::identity(&found.0, &found.1) {
                    Ok(renewed) => shared.store(Arc::new(renewed)),
                    Err(error) => {
                        tracing::warn!("keeping the certificate that was loaded before, as {error}")
                    }
                }
                loaded = found;
            }
        });
        Ok(Self { current, _reloader: AbortOnDropHandle::new(reloader) })
    }

    pub fn current(&self) -> Arc<CertifiedKey> {
        self.current.load_full()
    }
}

async fn read(certificates: &str, key: &str, limit: &Limit) -> Result<(String, String), LinkError> {
    Ok((
        values::pem("TLS_CERT_FILE", certificates, limit).await?,
        values::pem("TLS_PRIV_KEY_FILE", key, limit).await?,
    ))
}

/// Speaks TLS 1.2 and 1.3, and offers HTTP/2.
pub(super) fn acceptor(certificates: Arc<dyn ResolvesServerCert>) -> Result<TlsAcceptor, LinkError> {
    let builder =
        ServerConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
    let mut config =
        builder.map_err(LinkError::unavailable)?.with_no_client_auth().with_cert_resolver(certificates);
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}
