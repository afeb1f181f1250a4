//! A provider's executable on disk, at `<directory>/<its hash>/<its name>`.
//!
//! It is hashed before every start, and written again from the copy that is held open if it has been
//! removed or changed.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Read, Seek, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use espalier_protocol::hex_sha256;

/// A verified program, ready to be run.
#[derive(Debug)]
pub struct Executable {
    path: PathBuf,
    hash: String,
    original: File,
}

impl Executable {
    /// Writes `program` below `directory`, which only this user may be able to write to.
    pub fn install(directory: &Path, name: &str, program: &[u8]) -> io::Result<Self> {
        let hash = hex_sha256(&[program]);
        // The name is only for lists of processes.
        let name: String = name
            .chars()
            .take(64)
            .map(|c| if c.is_ascii_alphanumeric() || c == '-' { c } else { '_' })
            .collect();
        let path = directory.join(&hash).join(if name.is_empty() { "provider" } else { &name });
        write(&path, program)?;
        Ok(Self { original: File::open(&path)?, path, hash })
    }

    /// A path at which the verified program is now.
    pub(super) fn checked_path(&self) -> io::Result<PathBuf> {
        let is_sound = |bytes: &[u8]| hex_sha256(&[bytes]) == self.hash;
        if private_directories(&self.path)
            .and_then(|()| fs::read(&self.path))
            .is_ok_and(|bytes| is_sound(&bytes))
        {
            return Ok(self.path.clone());
        }
        let mut original = &self.original;
        let mut bytes = Vec::new();
        original.rewind()?;
        original.read_to_end(&mut bytes)?;
        if !is_sound(&bytes) {
            return Err(io::Error::other(format!(
                "{} was altered; stop the provider, and start it again",
                self.path.display()
            )));
        }
        write(&self.path, &bytes).map(|()| self.path.clone())
    }
}

fn write(path: &Path, program: &[u8]) -> io::Result<()> {
    private_directories(path)?;
    let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    file.write_all(program)?;
    file.as_file().set_permissions(Permissions::from_mode(0o500))?;
    file.persist(path).map(drop).map_err(|failure| failure.error)
}

/// Makes the two directories above `path`, and checks that nobody else can put a file in them.
fn private_directories(path: &Path) -> io::Result<()> {
    for directory in path.ancestors().skip(1).take(2) {
        DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        let metadata = fs::metadata(directory)?;
        if metadata.uid() != rustix::process::geteuid().as_raw() || metadata.mode() & 0o022 != 0 {
            return Err(io::Error::other(format!(
                "other users can write to {}; make it yours, with mode 700",
                directory.display()
            )));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_verified_program_is_ever_offered() {
        let cache = tempfile::tempdir().unwrap();
        let directory = cache.path().join("providers");
        let executable = Executable::install(&directory, "../a b", b"program").unwrap();
        let path = executable.checked_path().unwrap();
        assert_eq!(path.strip_prefix(&directory).unwrap().iter().nth(1).unwrap(), "___a_b");

        fs::remove_file(&path).unwrap();
        fs::write(&path, "another").unwrap();
        assert_eq!(fs::read(executable.checked_path().unwrap()).unwrap(), b"program");
        fs::remove_dir_all(&directory).unwrap();
        assert_eq!(fs::read(executable.checked_path().unwrap()).unwrap(), b"program");
        fs::set_permissions(&directory, Permissions::from_mode(0o777)).unwrap();
        assert!(executable.checked_path().unwrap_err().to_string().contains("other users"));
    }
}
