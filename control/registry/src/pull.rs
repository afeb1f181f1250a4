//! Fetching an artifact.

use bytes::Bytes;
use espalier_protocol::limits::Limit;
use espalier_protocol::text::{excerpt, with_causes};
use futures::StreamExt;
use oci_client::manifest::OciDescriptor;
use tokio::time::timeout;

use crate::cache::Resolution;
use crate::file::read_up_to;
use crate::push::{PROVIDER_LAYER, WASM_LAYER};
use crate::session::{STALL_TIMEOUT, Session};
use crate::{Error, Image, Progress, Registries, Source, digest, off_thread};

/// The types of layer that can be run, beside the many that tools have coined with the suffix `+wasm`.
const LAYER_TYPES: [&str; 3] = [WASM_LAYER, PROVIDER_LAYER, "application/vnd.oci.image.layer.v1.tar"];

/// A module or archive, whole and verified.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Artifact {
    /// Its content.
    pub bytes: Bytes,
    /// The digest of the manifest or index that its reference names or, for a file, of its content.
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
                let limit = self.max_size();
                return off_thread(move || {
                    read_up_to(&path, &limit).map(|bytes| Artifact { digest: digest(&bytes), bytes })
                })
                .await;
            }
            Source::Stored(digest) => {
                let bytes = self.cache.blob(digest, self.max_size()).await.ok_or(Error::Stored)?;
                return Ok(Artifact { bytes, digest: digest.clone() });
            }
            Source::Image(image) => image,
        };
        if image.reference.digest().is_some()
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

    /// The digest of the manifest or index that `image` names, which shows that the registry serves it.
    pub async fn ping(&self, image: &Image) -> Result<String, Error> {
        Ok(self.session(image, "pull").await?.manifest().await?.1)
    }

    fn max_size(&self) -> Limit {
        self.options.limits.image.clone()
    }

    async fn cached(&self, image: &Image) -> Option<Artifact> {
        let resolution = self.cache.resolution(image).await?;
        let mut layers = Vec::new();
        for layer in &resolution.layers {
            layers.push(self.cache.blob(layer, self.max_size()).await?);
        }
        Some(Artifact { bytes: join(layers), digest: resolution.manifest })
    }

    async fn pull(&self, image: &Image, progress: Option<Progress>) -> Result<Artifact, Error> {
        let mut session = self.session(image, "pull").await?;
        let (manifest, digest) = session.manifest().await?;
        let total = check_layers(&manifest.layers, self.max_size().get() as u64)?;
        let mut layers = Vec::new();
        let mut done = 0;
        for layer in &manifest.layers {
            let bytes = match self.cache.blob(&layer.digest, self.max_size()).await {
                Some(bytes) => bytes,
                None => {
                    let report =
                        |received: u64| progress.iter().for_each(|hear| hear(done + received, total));
                    let bytes = download(&mut session, layer, report).await?;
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

/// The size of all layers, if they are of a kind and size that can be run.
fn check_layers(layers: &[OciDescriptor], limit: u64) -> Result<u64, Error> {
    if layers.is_empty() {
        return Err(Error::NotWasm("it has no layers".to_owned()));
    }
    let can_run = |kind: &str| kind.ends_with("+wasm") || LAYER_TYPES.contains(&kind);
    if let Some(layer) = layers.iter().find(|layer| !can_run(&layer.media_type)) {
        return Err(Error::NotWasm(format!("it has a layer of type {:?}", excerpt(&layer.media_type, 100))));
    }
    let total = layers.iter().try_fold(0u64, |total, layer| total.checked_add(layer.size.try_into().ok()?));
    total.filter(|total| *total <= limit).ok_or(Error::TooLarge)
}

async fn download(
    session: &mut Session<'_>,
    layer: &OciDescriptor,
    report: impl Fn(u64),
) -> Result<Bytes, Error> {
    let reference = &session.image.reference;
    // Asking by digest alone keeps a manifest from sending the host to other URLs.
    let request = |client: oci_client::Client| async move {
        client.pull_blob_stream(reference, layer.digest.as_str()).await
    };
    let mut stream = session.request(STALL_TIMEOUT, request).await?;
    let mut bytes = Vec::new();
    while let Some(chunk) = timeout(STALL_TIMEOUT, stream.next()).await.map_err(|_| session.silent())? {
        match chunk {
            Ok(chunk) if (bytes.len() + chunk.len()) as i64 <= layer.size => bytes.extend_from_slice(&chunk),
            // The stream checks the digest once it has ended.
            Err(error) if (bytes.len() as i64) < layer.size && !is_digest_error(&error) => {
                return Err(session.unreachable(with_causes(&error)));
            }
            _ => return Err(session.unusable("a layer does not match its digest")),
        }
        report(bytes.len() as u64);
    }
    Ok(bytes.into())
}

fn is_digest_error(error: &std::io::Error) -> bool {
    error.get_ref().is_some_and(|inner| inner.is::<oci_client::errors::DigestError>())
}

fn join(mut layers: Vec<Bytes>) -> Bytes {
    if layers.len() == 1 { layers.remove(0) } else { layers.concat().into() }
}
