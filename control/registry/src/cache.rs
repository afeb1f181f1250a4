//! Pulled images on disk.
//!
//! `blobs/` holds each layer under its digest, and `refs/` what each reference last resolved to.
//! A blob is hashed whenever it is read, so a damaged one counts as missing. Any file can be deleted.

use std::fs::{self, DirBuilder};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use espalier_protocol::limits::Limit;
use serde::{Deserialize, Serialize};

use crate::{Image, digest, off_thread};

const FORMAT: u32 = 1;

/// What a reference resolved to.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Resolution {
    format: u32,
    reference: String,
    pub manifest: String,
    pub layers: Vec<String>,
}

impl Resolution {
    pub fn new(image: &Image, manifest: String, layers: Vec<String>) -> Self {
        Self { format: FORMAT, reference: image.to_string(), manifest, layers }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Cache(pub PathBuf);

impl Cache {
    /// `None` for anything but a SHA-256 digest, so that no registry chooses a path.
    fn blob_path(&self, digest: &str) -> Option<PathBuf> {
        let hex =
            digest.strip_prefix("sha256:").filter(|hex| hex.bytes().all(|byte| byte.is_ascii_hexdigit()))?;
        Some(self.0.join("blobs").join(format!("sha256-{hex}")))
    }

    fn resolution_path(&self, reference: &str) -> PathBuf {
        self.0.join("refs").join(digest(reference.as_bytes()).replace(':', "-") + ".json")
    }

    pub async fn blob(&self, wanted: &str, limit: Limit) -> Option<Bytes> {
        let path = self.blob_path(wanted)?;
        let wanted = wanted.to_owned();
        off_thread(move || {
            crate::file::read_up_to(&path, &limit).ok().filter(|bytes| digest(bytes) == wanted)
        })
        .await
    }

    pub async fn resolution(&self, image: &Image) -> Option<Resolution> {
        let reference = image.to_string();
        let record = tokio::fs::read(self.resolution_path(&reference)).await.ok()?;
        let resolution: Resolution = serde_json::from_slice(&record).ok()?;
        (resolution.format == FORMAT && resolution.reference == reference).then_some(resolution)
    }

    pub async fn put_blob(&self, digest: &str, bytes: Bytes) {
        if let Some(path) = self.blob_path(digest) {
            write(path, bytes).await;
        }
    }

    pub async fn put_resolution(&self, resolution: &Resolution) {
        let record = serde_json::to_vec(resolution).expect("strings and numbers always encode");
        write(self.resolution_path(&resolution.reference), record.into()).await;
    }
}

/// A cache that cannot be written costs a download next time, and fails nothing now.
async fn write(path: PathBuf, bytes: Bytes) {
    off_thread(move || {
        if let Err(error) = replace(&path, &bytes) {
            tracing::warn!("cannot write the cache file {}: {error}", path.display());
            // What is there may now be out of date.
            let _ = fs::remove_file(&path);
        }
    })
    .await;
}

fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let directory = path.parent().unwrap_or(path);
    DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
    let mut file = tempfile::NamedTempFile::new_in(directory)?;
    file.write_all(bytes)?;
    file.persist(path).map(drop).map_err(|failure| failure.error)
}
