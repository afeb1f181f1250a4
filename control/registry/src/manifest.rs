//! Finding an image's manifest, which may be one of several in an index.

use espalier_protocol::text::{excerpt, printable};
use oci_client::Reference;
use oci_client::manifest::{ImageIndexEntry, OciImageManifest, OciManifest, Platform};
use oci_client::secrets::RegistryAuth;

use crate::Error;
use crate::session::{STALL_TIMEOUT, Session};

/// How many indexes may lead to a manifest.
const MAX_DEPTH: usize = 4;

impl Session<'_> {
    /// The manifest to run, and the digest of what the reference names. For an index that is the index's own,
    /// which is the same on every platform.
    pub(crate) async fn manifest(&mut self) -> Result<(OciImageManifest, String), Error> {
        let reference = &self.image.reference;
        let (mut document, digest) = self.document(reference).await?;
        for _ in 0..=MAX_DEPTH {
            let entry = match document {
                OciManifest::Image(manifest) => return Ok((manifest, digest)),
                OciManifest::ImageIndex(index) => choose(&index.manifests)?,
            };
            if !crate::source::is_digest(&entry) {
                return Err(self.unusable("its index has a digest that is not SHA-256"));
            }
            (document, _) = self.document(&reference.clone_with_digest(entry)).await?;
        }
        Err(self.unusable(&format!("its indexes are nested more than {MAX_DEPTH} deep")))
    }

    async fn document(&mut self, reference: &Reference) -> Result<(OciManifest, String), Error> {
        // The client has its credentials already, and ignores these.
        let pull = |client: oci_client::Client| async move {
            client.pull_manifest(reference, &RegistryAuth::Anonymous).await
        };
        self.request(STALL_TIMEOUT, pull).await
    }
}

/// The digest of the first entry for WebAssembly, or else for this machine, or else for no platform at all.
fn choose(entries: &[ImageIndexEntry]) -> Result<String, Error> {
    let rank = |entry: &ImageIndexEntry| match &entry.platform {
        Some(Platform { architecture, .. }) if architecture.to_string().starts_with("wasm") => Some(0),
        // A provider archive may be built for each platform.
        Some(Platform { architecture, os, .. }) => {
            (*architecture == Default::default() && *os == Default::default()).then_some(1)
        }
        // Signatures and bills of materials have an artifact type of their own.
        None => entry.artifact_type.as_ref().is_none_or(|kind| kind.contains("wasm")).then_some(2),
    };
    let best = entries.iter().filter_map(|entry| Some((rank(entry)?, entry))).min_by_key(|(rank, _)| *rank);
    best.map(|(_, entry)| entry.digest.clone()).ok_or_else(|| {
        let platforms = entries.iter().filter_map(|entry| entry.platform.as_ref());
        let names: Vec<_> =
            platforms.map(|platform| format!("{}/{}", platform.os, platform.architecture)).collect();
        let names = printable(&excerpt(&names.join(", "), 200)).into_owned();
        Error::NotWasm(format!("its index has no image for wasm or for this machine, only for [{names}]"))
    })
}
