//! Artifacts in the file system.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use bytes::Bytes;
use espalier_protocol::limits::{Limit, Limits};

use crate::Error;

/// The bytes of the regular file at `path`, if it is within the limit on images.
pub fn read_file(path: &Path) -> Result<Bytes, Error> {
    read_up_to(path, &Limits::default().image)
}

pub(crate) fn read_up_to(path: &Path, limit: &Limit) -> Result<Bytes, Error> {
    let failed = |cause: io::Error| Error::File { path: path.to_owned(), cause };
    // Opening a pipe could block for ever, and reading a device might never end.
    let metadata = fs::metadata(path).map_err(failed)?;
    if !metadata.is_file() {
        return Err(failed(io::Error::other("it is not a regular file")));
    }
    if metadata.len() > limit.get() as u64 {
        return Err(failed(io::Error::other(format!("it is larger than the limit of {limit}"))));
    }
    let mut bytes = Vec::with_capacity(metadata.len() as usize);
    File::open(path)
        .and_then(|file| file.take(limit.get() as u64).read_to_end(&mut bytes))
        .map_err(failed)?;
    Ok(bytes.into())
}
