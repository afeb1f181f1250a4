//! Compiled guests on disk, so that a restart need not compile again.
//!
//! A file is the SHA-256 of the code followed by the code. Its name is the module's digest and a
//! hash of the engine's version and settings. Any file can be deleted at any time.

use std::fs::{self, DirBuilder, File, Metadata};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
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
    engine_hash: u64,
}

impl CodeCache {
    /// Fails unless the directory is, or can be made as, one that only this user can write.
    pub fn open(directory: &Path, engine: &Engine) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        check_private(&fs::metadata(directory)?)?;
        let mut hasher = DefaultHasher::new();
        engine.precompile_compatibility_hash().hash(&mut hasher);
        Ok(Self { directory: directory.to_owned(), engine_hash: hasher.finish() })
    }

    fn path(&self, digest: &str) -> PathBuf {
        self.directory.join(format!("{digest}-{:016x}.code", self.engine_hash))
    }

    /// The code that was stored under `digest`, if it is there and whole.
    #[allow(unsafe_code)]
    pub fn get(&self, engine: &Engine, digest: &str) -> Option<Compiled> {
        let mut file = File::open(self.path(digest)).ok()?;
        check_private(&file.metadata().ok()?).ok()?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).ok()?;
        let (checksum, code) = bytes.split_first_chunk::<32>()?;
        if Sha256::digest(code)[..] != checksum[..] {
            return None;
        }
        // SAFETY: `put` wrote these bytes from `serialize`. The open file belongs to this
        // user and nobody else can write it, the checksum rules out damage, and the bytes are a
        // copy that later changes to the file cannot reach.
        unsafe {
            match Engine::detect_precompiled(code)? {
                Precompiled::Module => Module::deserialize(engine, code).ok().map(Compiled::Module),
                Precompiled::Component => Component::deserialize(engine, code).ok().map(Compiled::Component),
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
        file.write_all(&Sha256::digest(&code))?;
        file.write_all(&code)?;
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
