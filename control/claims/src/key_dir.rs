//! The directory in which `wash` keeps one seed per file.

use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::{ffi::OsStr, fs};

use nkeys::KeyPair;

use crate::keys::{KeyError, KeyKind, read_seed_file};

const EXTENSION: &str = "nk";

/// A directory of `<name>.nk` files that only their owner can read.
#[derive(Debug, Clone)]
pub struct KeyDir(PathBuf);

impl KeyDir {
    /// The directory is made when the first key is written.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }

    /// The file of the key called `name`, which may be given with its extension.
    pub fn path(&self, name: &str) -> Result<PathBuf, KeyError> {
        if Path::new(name).file_name() != Some(OsStr::new(name)) {
            return Err(KeyError::BadName(name.to_owned()));
        }
        Ok(self.0.join(format!("{}.{EXTENSION}", name.strip_suffix(".nk").unwrap_or(name))))
    }

    /// The key called `name`, of whatever kind.
    pub fn get(&self, name: &str) -> Result<KeyPair, KeyError> {
        read_seed_file(&self.path(name)?)
    }

    /// The names of all keys, sorted.
    pub fn list(&self) -> Result<Vec<String>, KeyError> {
        let entries = match fs::read_dir(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.map_err(|source| KeyError::File { path: self.0.clone(), source })?,
        };
        let mut names: Vec<String> = entries
            .filter_map(|entry| Some(entry.ok()?.file_name().to_str()?.strip_suffix(".nk")?.to_owned()))
            .collect();
        names.sort();
        Ok(names)
    }

    /// The key `<owner>_<kind>`, made if it is missing, and whether this call made it.
    ///
    /// Processes that race to make it all get the same key, and no key is ever overwritten.
    pub fn get_or_create(&self, owner: &str, kind: KeyKind) -> Result<(KeyPair, bool), KeyError> {
        let path = self.path(&format!("{owner}_{kind}"))?;
        let mut created = false;
        if !path.exists() {
            let seed = kind.generate()?.seed().map_err(KeyError::Generate)?;
            match self.write_new(&path, &seed) {
                Ok(()) => created = true,
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                Err(source) => return Err(KeyError::File { path, source }),
            }
        }
        Ok((kind.require(read_seed_file(&path)?)?, created))
    }

    fn write_new(&self, path: &Path, seed: &str) -> io::Result<()> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
        let mut file = tempfile::NamedTempFile::new_in(&self.0)?;
        file.write_all(seed.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist_noclobber(path).map(drop).map_err(|failure| failure.error)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_key_is_made_once_and_kept_private() {
        let home = tempfile::tempdir().unwrap();
        let dir = KeyDir::new(home.path().join("keys"));
        let (first, created) = dir.get_or_create("echo", KeyKind::Module).unwrap();
        let (second, created_again) = dir.get_or_create("echo", KeyKind::Module).unwrap();
        assert_eq!((first.public_key(), created, created_again), (second.public_key(), true, false));
        assert_eq!(dir.list().unwrap(), ["echo_module"]);
        let mode = |path: PathBuf| fs::metadata(path).unwrap().permissions().mode() & 0o777;
        assert_eq!((mode(home.path().join("keys")), mode(dir.path("echo_module").unwrap())), (0o700, 0o600));
    }

    #[test]
    fn a_name_cannot_leave_the_directory() {
        for name in ["../x", "/etc/x", "..", ""] {
            assert!(KeyDir::new("keys").path(name).is_err(), "{name}");
        }
    }
}
