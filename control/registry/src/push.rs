//! Publishing an actor or a provider as an OCI image.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use espalier_protocol::StringMap;
use oci_client::Client;
use oci_client::manifest::{OCI_IMAGE_MEDIA_TYPE, OciDescriptor, OciImageManifest};
use serde_json::json;
use tokio::sync::Notify;

use crate::session::Session;
use crate::{Error, Image, Progress, Registries, digest};

const ACTOR_LAYER: &str = "application/vnd.module.wasm.content.layer.v1+wasm";
const ACTOR_CONFIG: &str = "application/vnd.wasmcloud.actor.archive.config";
pub(crate) const PROVIDER_LAYER: &str = "application/vnd.wasmcloud.provider.archive.layer.v1+par";
const PROVIDER_CONFIG: &str = "application/vnd.wasmcloud.provider.archive.config";
pub(crate) const WASM_LAYER: &str = "application/wasm";
const WASM_CONFIG: &str = "application/vnd.wasm.config.v0+json";
const CHUNK: usize = 64 << 10;
/// How long an upload may make no headway.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);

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
                config["os"] = json!("wasip2");
                config["component"] = json!({ "imports": imports, "exports": exports });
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
        if module.len() as u64 > self.options.limits.image.get() as u64 {
            return Err(Error::TooLarge);
        }
        let mut session = self.session(image, "pull,push").await?;
        let headway = Arc::new(Notify::new());
        let moved = headway.clone();
        let report = move |sent: u64, total: u64| {
            moved.notify_one();
            progress.iter().for_each(|hear| hear(sent, total));
        };
        let stalled =
            async { while tokio::time::timeout(STALL_TIMEOUT, headway.notified()).await.is_ok() {} };
        tokio::select! {
            outcome = upload(&mut session, module, layout, annotations, report) => outcome,
            () = stalled => Err(Error::Unreachable {
                registry: image.registry().to_owned(),
                cause: format!("it took nothing for {} s", STALL_TIMEOUT.as_secs()),
            }),
        }
    }
}

async fn upload(
    session: &mut Session<'_>,
    module: Bytes,
    layout: &Layout,
    annotations: StringMap,
    report: impl Fn(u64, u64) + Clone + Send + 'static,
) -> Result<String, Error> {
    let reference = &session.image.reference;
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
    let settings = &settings;
    let config_digest = &config.digest;
    let layer_digest = &layer.digest;
    let push_config =
        |client: Client| async move { client.push_blob(reference, settings.clone(), config_digest).await };
    let push_layer = |client: Client| {
        let module = module.clone();
        let report = report.clone();
        let chunks = futures::stream::iter((0..size).step_by(CHUNK).map(move |start| {
            let end = size.min(start + CHUNK);
            report(end as u64, size as u64);
            Ok(module.slice(start..end))
        }));
        async move { client.push_blob_stream(reference, chunks, layer_digest, Some(size as u64)).await }
    };
    // The caller watches for headway, so no request has a limit of its own.
    session.request(Duration::MAX, push_config).await?;
    session.request(Duration::MAX, push_layer).await?;
    let manifest = OciImageManifest {
        media_type: Some(OCI_IMAGE_MEDIA_TYPE.to_owned()),
        config,
        layers: vec![layer],
        annotations: Some(annotations).filter(|annotations| !annotations.is_empty()),
        ..OciImageManifest::default()
    };
    let body = &serde_json::to_vec(&manifest).expect("strings and numbers always encode");
    let push_manifest = |client: Client| async move {
        let content_type = OCI_IMAGE_MEDIA_TYPE.parse().expect("the media type is a valid header");
        client.push_manifest_raw(reference, body.clone(), content_type).await
    };
    session.request(Duration::MAX, push_manifest).await?;
    Ok(digest(body))
}
