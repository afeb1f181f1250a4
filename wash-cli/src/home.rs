//! Where `wash` keeps things, and how it writes files.

use std::fs::{self, DirBuilder, Permissions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use espalier_claims::KeyDir;

fn from_variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|path| !path.is_empty()).map(PathBuf::from)
}

/// `part` of `$WASH_HOME`, or of `~/.wash`. It may not exist yet.
pub fn path(part: &str) -> Result<PathBuf> {
    let home = from_variable("WASH_HOME").or_else(|| Some(std::env::home_dir()?.join(".wash")));
    Ok(std::path::absolute(home.context("this user has no home directory; set WASH_HOME")?)?.join(part))
}

/// Like [`path`], made if need be, for its owner alone.
pub fn directory(part: &str) -> Result<PathBuf> {
    let path = path(part)?;
    let made = DirBuilder::new().recursive(true).mode(0o700).create(&path);
    made.with_context(|| {
        format!("cannot make {}; set WASH_HOME to a directory that can be written", path.display())
    })?;
    Ok(path)
}

/// The key directory: `chosen`, `$WASH_KEYS`, or the one in the home.
pub fn keys(chosen: Option<&Path>) -> Result<KeyDir> {
    let chosen = chosen.map(Path::to_owned).or_else(|| from_variable("WASH_KEYS"));
    Ok(KeyDir::new(chosen.map_or_else(|| path("keys"), Ok)?))
}

/// Writes a file whole or not at all. A link is followed, and a device or pipe is written as it is.
pub fn write(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    let replace = || {
        if fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
            return fs::write(path, bytes);
        }
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let directory = path.parent().unwrap_or(&path);
        fs::metadata(directory)?;
        let mut file =
            tempfile::Builder::new().permissions(Permissions::from_mode(mode)).tempfile_in(directory)?;
        file.write_all(bytes)?;
        file.persist(&path).map(drop).map_err(|failure| failure.error)
    };
    replace().with_context(|| format!("cannot write {}", path.display()))
}
