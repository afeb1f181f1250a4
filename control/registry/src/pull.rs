//! Fetching an artifact.

use std::time::Duration;

use bytes::Bytes;
use espalier_protocol::limits;
use espalier_protocol::text::{excerpt, with_causes};
use futures::StreamExt;
use oci_client::manifest::{OciDescriptor, OciImageManifest};
use tokio::time::timeout;

use crate::cache::Resolution;
use crate::push::{ACTOR_LAYER, PROVIDER_LAYER, WASM_LAYER};
use crate::registries::Session;
use crate::{Error, Image, Progress, Registries, Source, digest, off_thread, read_file};

const LAYER_TYPES: [&str; 4] =
    [ACTOR_LAYER, WASM_LAYER, PROVIDER_LAYER, "application/vnd.oci.image.layer.v1.tar"];
/// How long a registry may stay silent before it counts as unreachable.
const PATIENCE: Duration = Duration::from_secs(15);

/// A module or archive, whole and verified.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Artifact {
    /// Its content.
    pub bytes: Bytes,
    /// The digest of its manifest or, for a file, of its content.
    pub digest: String,
}

impl Registries {
    /// The artifact that `source` names now.
    ///
    /// A tag is looked up each time. Only if the registry is unreachable is it taken to mean what
    /// it meant last time, with a warning in the log.
    pub async fn fetch(&self, source: &Source, progress: Option<Progress>) -> Result<Artifact, Error> {
        match (self.fetch_current(source, progress).await, source) {
            (Err(error @ Error::Unreachable { .. }), Source::Image(image)) => {
                match self.cached(image).await {
                    Some(artifact) => {
                        tracing::warn!("using the cached copy of {image}: {error}");
                        Ok(artifact)
                    }
                    None => Err(error),
                }
            }
            (outcome, _) => outcome,
        }
    }

    /// Like [`Self::fetch`], but a tag that cannot be looked up is an error.
    pub async fn fetch_current(
        &self,
        source: &Source,
        progress: Option<Progress>,
    ) -> Result<Artifact, Error> {
        let image = match source {
            Source::File(_) if !self.options.allow_file_load => return Err(Error::FileLoad),
            Source::File(path) => {
                let path = path.clone();
                return off_thread(move || {
                    read_file(&path).map(|bytes| Artifact { digest: digest(&bytes), bytes })
                })
                .await;
            }
            Source::Stored(digest) => {
                let bytes = self.cache.blob(digest).await.ok_or(Error::Stored)?;
                return Ok(Artifact { bytes, digest: digest.clone() });
            }
            Source::Image(image) => image,
        };
        if image.0.digest().is_some()
            && let Some(artifact) = self.cached(image).await
        {
            return Ok(artifact);
        }
        self.pull(image, progress).await
    }

    /// Caches `bytes`, which came from the lattice's own store, so that [`Source::Stored`] finds them by their digest.
    pub async fn keep(&self, bytes: Bytes) -> Artifact {
        let artifact = off_thread(move || Artifact { digest: digest(&bytes), bytes }).await;
        self.cache.put_blob(&artifact.digest, artifact.bytes.clone()).await;
        artifact
    }

    /// The digest of the manifest that `image` names, which shows that the registry serves it.
    pub async fn ping(&self, image: &Image) -> Result<String, Error> {
        Ok(manifest(&self.session(image).await?).await?.1)
    }

    async fn cached(&self, image: &Image) -> Option<Artifact> {
        let resolution = self.cache.resolution(image).await?;
        let mut layers = Vec::new();
        for layer in &resolution.layers {
            layers.push(self.cache.blob(layer).await?);
        }
        Some(Artifact { bytes: join(layers), digest: resolution.manifest })
    }

    async fn pull(&self, image: &Image, progress: Option<Progress>) -> Result<Artifact, Error> {
        let session = self.session(image).await?;
        let (manifest, digest) = manifest(&session).await?;
        let total = check_layers(&manifest.layers)?;
        let (mut layers, mut done) = (Vec::new(), 0);
        for layer in &manifest.layers {
            let bytes = match self.cache.blob(&layer.digest).await {
                Some(bytes) => bytes,
                None => {
                    let report =
                        |received: u64| progress.iter().for_each(|hear| hear(done + received, total));
                    let bytes = download(&session, layer, report).await?;
                    self.cache.put_blob(&layer.digest, bytes.clone()).await;
                    bytes
                }
            };
            done += bytes.len() as u64;
            layers.push(bytes);
        }
        let digests = manifest.layers.into_iter().map(|layer| layer.digest).collect();
        self.cache.put_resolution(&Resolution::new(image, digest.clone(), digests)).await;
        Ok(Artifact { bytes: join(layers), digest })
    }
}

async fn manifest(session: &Session<'_>) -> Result<(OciImageManifest, String), Error> {
    let (client, reference, auth) = (&session.client, &session.image.0, &session.login.auth);
    let request = async {
        // Left to itself, the client takes a token service that is down for a refusal.
        client.auth(reference, auth, oci_client::RegistryOperation::Pull).await?;
        client.pull_image_manifest(reference, auth).await
    };
    timeout(PATIENCE, request).await.map_err(|_| silent(session))?.map_err(|error| session.explain(error))
}

/// The size of all layers, if they are of a kind and size that can be run.
fn check_layers(layers: &[OciDescriptor]) -> Result<u64, Error> {
    if layers.is_empty() {
        return Err(Error::NotWasm("it has no layers".to_owned()));
    }
    if let Some(layer) = layers.iter().find(|layer| !LAYER_TYPES.contains(&layer.media_type.as_str())) {
        return Err(Error::NotWasm(format!("it has a layer of type {:?}", excerpt(&layer.media_type, 100))));
    }
    let total = layers.iter().try_fold(0u64, |total, layer| total.checked_add(layer.size.try_into().ok()?));
    total.filter(|total| *total <= limits::IMAGE.get() as u64).ok_or(Error::TooLarge)
}

async fn download(
    session: &Session<'_>,
    layer: &OciDescriptor,
    report: impl Fn(u64),
) -> Result<Bytes, Error> {
    let registry = || session.image.registry().to_owned();
    let mismatch =
        || Error::Protocol { registry: registry(), cause: "a layer does not match its digest".to_owned() };
    // Asking by digest alone keeps a manifest from sending the host to other URLs.
    let request = session.client.pull_blob_stream(&session.image.0, layer.digest.as_str());
    let mut stream =
        timeout(PATIENCE, request).await.map_err(|_| silent(session))?.map_err(|e| session.explain(e))?;
    let mut bytes = Vec::new();
    while let Some(chunk) = timeout(PATIENCE, stream.next()).await.map_err(|_| silent(session))? {
        match chunk {
            Ok(chunk) if (bytes.len() + chunk.len()) as i64 <= layer.size => bytes.extend_from_slice(&chunk),
            // The stream checks the digest once it has ended.
            Err(error) if (bytes.len() as i64) < layer.size && !is_digest_error(&error) => {
                return Err(Error::Unreachable { registry: registry(), cause: with_causes(&error) });
            }
            _ => return Err(mismatch()),
        }
        report(bytes.len() as u64);
    }
    Ok(bytes.into())
}

fn is_digest_error(error: &std::io::Error) -> bool {
    error.get_ref().is_some_and(|inner| inner.is::<oci_client::errors::DigestError>())
}

fn silent(session: &Session<'_>) -> Error {
    let cause = format!("it sent nothing for {} s", PATIENCE.as_secs());
    Error::Unreachable { registry: session.image.registry().to_owned(), cause }
}

fn join(mut layers: Vec<Bytes>) -> Bytes {
    if layers.len() == 1 { layers.remove(0) } else { layers.concat().into() }
}
