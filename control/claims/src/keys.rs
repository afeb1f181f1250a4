//! The kinds of key, and seeds as users hand them over.

use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use espalier_protocol::text;
use nkeys::{KeyPair, KeyPairType};

/// No key file comes near this size, so a larger one is some other file.
const MAX_KEY_FILE: u64 = 64 * 1024;
const SEED_LENGTH: usize = 58;

/// What a key identifies.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyKind {
    /// Signs actors and providers.
    Account,
    /// Signs the calls between the hosts of a lattice.
    Cluster,
    /// An actor.
    Module,
    /// Vouches for accounts.
    Operator,
    /// A host.
    Server,
    /// A provider.
    Service,
    /// A NATS user.
    User,
}

/// Why a key could not be had. No variant holds a seed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// The text is not a seed.
    #[error("{0} is not a valid seed: expected 58 characters that start with S, as `wash keys gen` prints")]
    NotASeed(String),
    /// The seed is for another purpose.
    #[error(
        "expected a seed of type {expected} but got one of type {found}; make one with `wash keys gen {expected}`"
    )]
    WrongKind {
        /// What was needed.
        expected: KeyKind,
        /// What was given.
        found: String,
    },
    /// A key file could not be read or written.
    #[error("cannot use the key file {}", text::path_or_secret(path))]
    File {
        /// The file or its directory.
        path: PathBuf,
        /// The cause.
        source: io::Error,
    },
    /// A key's name would leave the key directory.
    #[error("{0:?} cannot name a key, because it is not a plain file name")]
    BadName(String),
    /// The system gave no random numbers.
    #[error("cannot generate a key")]
    Generate(#[source] nkeys::error::Error),
}

impl KeyKind {
    fn pair_type(self) -> KeyPairType {
        match self {
            Self::Account => KeyPairType::Account,
            Self::Cluster => KeyPairType::Cluster,
            Self::Module => KeyPairType::Module,
            Self::Operator => KeyPairType::Operator,
            Self::Server => KeyPairType::Server,
            Self::Service => KeyPairType::Service,
            Self::User => KeyPairType::User,
        }
    }

    /// A new random key of this kind.
    pub fn generate(self) -> Result<KeyPair, KeyError> {
        KeyPair::new(self.pair_type()).map_err(KeyError::Generate)
    }

    /// Reads a key of this kind from `seed_or_path`: a seed, or the path of a file that holds one.
    pub fn load(self, seed_or_path: &str) -> Result<KeyPair, KeyError> {
        let given =
            seed_or_path.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '"' | '\''));
        if given.is_empty() {
            return Err(KeyError::NotASeed("an empty value".to_owned()));
        }
        // A mistyped seed must not be echoed as the name of a missing file.
        let like_a_seed = given.len() > 40 && given.bytes().all(|byte| byte.is_ascii_alphanumeric());
        if like_a_seed && !Path::new(given).exists() {
            return self.require(parse_seed(given, "the value given")?);
        }
        let path = if Path::new(seed_or_path).exists() { seed_or_path } else { given };
        self.require(read_seed_file(Path::new(path))?)
    }

    pub(crate) fn require(self, key: KeyPair) -> Result<KeyPair, KeyError> {
        if key.key_pair_type() == self.pair_type() {
            return Ok(key);
        }
        Err(KeyError::WrongKind {
            expected: self,
            found: format!("{:?}", key.key_pair_type()).to_lowercase(),
        })
    }
}

impl fmt::Display for KeyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

fn parse_seed(seed: &str, origin: &str) -> Result<KeyPair, KeyError> {
    KeyPair::from_seed(seed.trim()).map_err(|_| KeyError::NotASeed(origin.to_owned()))
}

pub(crate) fn read_seed_file(path: &Path) -> Result<KeyPair, KeyError> {
    let failed = |source: io::Error| KeyError::File { path: path.to_owned(), source };
    let mut bytes = Vec::new();
    let file = fs::File::open(path).map_err(failed)?;
    io::Read::read_to_end(&mut io::Read::take(file, MAX_KEY_FILE), &mut bytes).map_err(failed)?;
    let content = text::decode(&bytes).map_err(|error| failed(io::Error::other(error)))?;
    // The file may hold all that `wash keys gen` printed, as text or as JSON.
    let words = content.split(|c: char| !c.is_ascii_alphanumeric());
    let seeds: Vec<&str> = words.filter(|word| word.len() == SEED_LENGTH && word.starts_with('S')).collect();
    let seed = if let [only] = seeds[..] { only } else { &content };
    parse_seed(seed, &format!("the content of {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_file_reads_however_it_was_saved() {
        let key = KeyKind::Account.generate().unwrap();
        let saved = format!("\u{feff}\r\n{}\r\n\r\n", key.seed().unwrap());
        let file = tempfile::NamedTempFile::new().unwrap();
        for bytes in [saved.clone().into_bytes(), saved.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
            fs::write(&file, bytes).unwrap();
            let loaded = KeyKind::Account.load(file.path().to_str().unwrap()).unwrap();
            assert_eq!(loaded.public_key(), key.public_key());
        }
    }

    #[test]
    fn a_seed_of_another_kind_is_refused() {
        let seed = KeyKind::Module.generate().unwrap().seed().unwrap();
        let error = KeyKind::Account.load(&seed).unwrap_err().to_string();
        assert!(error.contains("type account but got one of type module"), "{error}");
    }

    #[test]
    fn a_mistyped_seed_is_not_echoed() {
        let seed = KeyKind::Account.generate().unwrap().seed().unwrap();
        let error = KeyKind::Account.load(&seed[..57]).unwrap_err().to_string();
        assert!(error.contains("not a valid seed") && !error.contains(&seed[..20]), "{error}");
    }
}
