//! Publishing an actor or a provider as an OCI image.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use espalier_protocol::StringMap;
use espalier_protocol::limits;
use oci_client::RegistryOperation;
use oci_client::errors::OciDistributionError;
use oci_client::manifest::{OCI_IMAGE_MEDIA_TYPE, OciDescriptor, OciImageManifest};
use serde_json::json;
use tokio::sync::Notify;

use crate::registries::Session;
use crate::{Error, Image, Progress, Registries, digest};

pub(crate) const ACTOR_LAYER: &str = "application/vnd.module.wasm.content.layer.v1+wasm";
const ACTOR_CONFIG: &str = "application/vnd.wasmcloud.actor.archive.config";
pub(crate) const PROVIDER_LAYER: &str = "application/vnd.wasmcloud.provider.archive.layer.v1+par";
const PROVIDER_CONFIG: &str = "application/vnd.wasmcloud.provider.archive.config";
pub(crate) const WASM_LAYER: &str = "application/wasm";
const WASM_CONFIG: &str = "application/vnd.wasm.config.v0+json";
const CHUNK: usize = 64 << 10;
/// How long an upload may make no headway.
const PATIENCE: Duration = Duration::from_secs(60);

/// How an image says what it holds.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout {
    /// As classic wasmCloud does, for a module, a component or a provider archive.
    Classic,
    /// The CNCF Wasm layout, for a module.
    Module,
    /// The CNCF Wasm layout, for a component.
    Component {
        /// The names of its imports.
        imports: Vec<String>,
        /// The names of its exports.
        exports: Vec<String>,
    },
}

impl Layout {
    /// The media type of the layer `module`, and the media type and content of the image's configuration.
    fn describe(&self, module: &[u8], digest: &str) -> (&'static str, &'static str, Vec<u8>) {
        let created = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let mut config =
            json!({ "created": created, "architecture": "wasm", "os": "wasip1", "layerDigests": [digest] });
        match self {
            Self::Classic if module.starts_with(b"\0asm") => {
                return (ACTOR_LAYER, ACTOR_CONFIG, b"{}".into());
            }
            Self::Classic => return (PROVIDER_LAYER, PROVIDER_CONFIG, b"{}".into()),
            Self::Module => {}
            Self::Component { imports, exports } => {
                (config["os"], config["component"]) =
                    (json!("wasip2"), json!({ "imports": imports, "exports": exports }));
            }
        }
        (WASM_LAYER, WASM_CONFIG, config.to_string().into())
    }
}

impl Registries {
    /// Publishes `module`, or a provider archive, as `image`, and gives the digest of its manifest.
    pub async fn push(
        &self,
        image: &Image,
        module: Bytes,
        layout: &Layout,
        annotations: StringMap,
        progress: Option<Progress>,
    ) -> Result<String, Error> {
        if module.len() as u64 > limits::IMAGE.get() as u64 {
            return Err(Error::TooLarge);
        }
        let session = self.session(image).await?;
        let headway = Arc::new(Notify::new());
        let moved = headway.clone();
        let report = move |sent: u64, total: u64| {
            moved.notify_one();
            progress.iter().for_each(|hear| hear(sent, total));
        };
        let stalled = async { while tokio::time::timeout(PATIENCE, headway.notified()).await.is_ok() {} };
        tokio::select! {
            outcome = upload(&session, module, layout, annotations, report) => outcome.map_err(|error| session.explain(error)),
            () = stalled => Err(Error::Unreachable {
                registry: image.registry().to_owned(),
                cause: format!("it took nothing for {} s", PATIENCE.as_secs()),
            }),
        }
    }
}

async fn upload(
    session: &Session<'_>,
    module: Bytes,
    layout: &Layout,
    annotations: StringMap,
    report: impl Fn(u64, u64) + Send + 'static,
) -> Result<String, OciDistributionError> {
    let (client, reference) = (&session.client, &session.image.0);
    let describe = |media_type: &str, bytes: &[u8]| OciDescriptor {
        media_type: media_type.to_owned(),
        digest: digest(bytes),
        size: bytes.len() as i64,
        ..OciDescriptor::default()
    };
    let mut layer = describe("", &module);
    let (layer_type, config_type, settings) = layout.describe(&module, &layer.digest);
    layer.media_type = layer_type.to_owned();
    let config = describe(config_type, &settings);
    let size = module.len();
    let chunks = (0..size).step_by(CHUNK).map(move |start| {
        let end = size.min(start + CHUNK);
        report(end as u64, size as u64);
        Ok(module.slice(start..end))
    });

    client.auth(reference, &session.login.auth, RegistryOperation::Push).await?;
    client.push_blob(reference, settings, &config.digest).await?;
    client
        .push_blob_stream(reference, futures::stream::iter(chunks), &layer.digest, Some(size as u64))
        .await?;
    let manifest = OciImageManifest {
        media_type: Some(OCI_IMAGE_MEDIA_TYPE.to_owned()),
        config,
        layers: vec![layer],
        annotations: Some(annotations).filter(|annotations| !annotations.is_empty()),
        ..OciImageManifest::default()
    };
    let body = serde_json::to_vec(&manifest)?;
    let manifest_digest = digest(&body);
    let content_type = OCI_IMAGE_MEDIA_TYPE.parse().expect("the media type is a valid header");
    client.push_manifest_raw(reference, body, content_type).await?;
    Ok(manifest_digest)
}
