//! Compiled guests on disk, so that a restart need not compile again, and the code of an idle guest needs no memory.
//!
//! A file is the code followed by its SHA-256. Its name is the module's digest and a hash of the engine's
//! version and settings. Running code is mapped from its file, which can be deleted at any time, but not changed.

use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};
use wasmtime::component::Component;
use wasmtime::{Engine, Module, Precompiled};

/// Machine code.
pub(crate) enum Compiled {
    Module(Module),
    Component(Component),
}

pub(crate) struct CodeCache {
    directory: PathBuf,
    settings: u64,
}

impl CodeCache {
    /// Fails unless the directory is, or can be made as, one that only this user can write. Code is used only under the
    /// `settings` that it was compiled with.
    pub fn open(directory: &Path, settings: impl Hash) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        check_private(&fs::metadata(directory)?)?;
        let mut hasher = DefaultHasher::new();
        settings.hash(&mut hasher);
        Ok(Self { directory: directory.to_owned(), settings: hasher.finish() })
    }

    fn path(&self, digest: &str) -> PathBuf {
        self.directory.join(format!("{digest}-{:016x}.code", self.settings))
    }

    /// The code that was stored under `digest`, if it is there and whole.
    #[allow(unsafe_code)]
    pub fn get(&self, engine: &Engine, digest: &str) -> Option<Compiled> {
        let mut file = File::open(self.path(digest)).ok()?;
        check_private(&file.metadata().ok()?).ok()?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).ok()?;
        let (code, checksum) = bytes.split_last_chunk::<32>()?;
        if Sha256::digest(code)[..] != checksum[..] {
            return None;
        }
        // SAFETY: `put` wrote these bytes from `serialize`, and the checksum rules out damage. The open file
        // belongs to this user, nobody else can write it, and hosts only ever replace it with another.
        // Where the file system forbids running code, mapping fails, and the bytes that were read serve.
        unsafe {
            match Engine::detect_precompiled(code)? {
                Precompiled::Module => Module::deserialize_open_file(engine, file)
                    .or_else(|_| Module::deserialize(engine, code))
                    .ok()
                    .map(Compiled::Module),
                // Wasmtime maps a component only by its path, and that of the descriptor is sure to be this file.
                Precompiled::Component => {
                    Component::deserialize_file(engine, format!("/dev/fd/{}", file.as_raw_fd()))
                        .or_else(|_| Component::deserialize(engine, code))
                        .ok()
                        .map(Compiled::Component)
                }
            }
        }
    }

    pub fn put(&self, digest: &str, compiled: &Compiled) -> io::Result<()> {
        let code = match compiled {
            Compiled::Module(module) => module.serialize(),
            Compiled::Component(component) => component.serialize(),
        };
        let code = code.map_err(|error| io::Error::other(error.to_string()))?;
        let mut file = tempfile::NamedTempFile::new_in(&self.directory)?;
        file.write_all(&code)?;
        file.write_all(&Sha256::digest(&code))?;
        file.as_file().set_permissions(Permissions::from_mode(0o400))?;
        file.persist(self.path(digest)).map(drop).map_err(|failure| failure.error)
    }
}

fn check_private(metadata: &Metadata) -> io::Result<()> {
    if metadata.uid() != rustix::process::geteuid().as_raw() {
        return Err(io::Error::other("it belongs to another user"));
    }
    if metadata.mode() & 0o022 != 0 {
        return Err(io::Error::other("other users can write to it; run `chmod 700` on it"));
    }
    Ok(())
}
