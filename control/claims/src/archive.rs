//! Provider archives: a tar file, perhaps gzipped, of `claims.jwt` and one executable per target.
//!
//! An archive is read in memory and its names are never used as paths. Every executable in it must
//! be one that the token lists, with the same hash.

use std::collections::BTreeMap;
use std::env::consts::{ARCH, OS};
use std::io::{self, Read, Write};

use espalier_protocol::limits::Limits;
use espalier_protocol::text::excerpt;
use espalier_protocol::{hex_sha256, is_key};
use flate2::Compression;
use flate2::read::MultiGzDecoder;
use flate2::write::GzEncoder;
use nkeys::KeyPair;

use crate::{Claims, ProviderClaims, TokenError};

const GZIP: &[u8] = &[0x1f, 0x8b];

/// Why an archive cannot be made or trusted.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ArchiveError {
    /// The bytes are something else.
    #[error("it is not a provider archive; make one with `wash par create`")]
    NotAnArchive,
    /// It cannot be unpacked to its end.
    #[error("the archive is cut short or damaged ({0}); get it again")]
    Damaged(String),
    /// It unpacks to more than this many bytes.
    #[error("the archive unpacks to more than the limit of {} (--max-unpacked)", espalier_protocol::limits::Unit::Bytes.show(*.0 as usize))]
    TooLarge(u64),
    /// It has no token.
    #[error("the archive has no claims.jwt; sign it with `wash par create`")]
    Unsigned,
    /// Its token is not acceptable.
    #[error(transparent)]
    Token(#[from] TokenError),
    /// The token is for something other than a provider.
    #[error(
        "its token is not a provider's: the subject must be a service key (V…) and the issuer an account (A…)"
    )]
    NotAProvider,
    /// An executable is not the one that was signed.
    #[error(
        "its executable for {0:?} is not the one that its token lists: the archive was altered after signing"
    )]
    Altered(String),
    /// It has nothing that runs here.
    #[error("it has no executable for {wanted}, only for: {}; add one with `wash par insert --arch {wanted}`", present.join(", "))]
    NoTarget {
        /// What was asked for.
        wanted: String,
        /// What it has.
        present: Vec<String>,
    },
    /// A target cannot name a file.
    #[error(
        "{0:?} is not a target: expected an architecture and a system, such as x86_64-linux or aarch64-macos"
    )]
    BadTarget(String),
}

/// A verified archive. Whether it is valid now is for the caller to ask, with [`Claims::check_time`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Archive {
    /// What its token says.
    pub claims: Claims<ProviderClaims>,
    /// The token's text.
    pub token: String,
    /// The targets that it has executables for.
    pub targets: Vec<String>,
    /// The executables that were asked for, by target.
    pub executables: BTreeMap<String, Vec<u8>>,
}

/// The target of this machine, such as `x86_64-linux`.
pub fn this_target() -> String {
    format!("{ARCH}-{OS}")
}

/// Whether `bytes` are gzipped.
pub fn is_compressed(bytes: &[u8]) -> bool {
    bytes.starts_with(GZIP)
}

/// Whether `bytes` begin as an archive does.
pub fn is_archive(bytes: &[u8]) -> bool {
    is_compressed(bytes) || bytes.get(257..262) == Some(b"ustar") || bytes.starts_with(b"claims.jwt\0")
}

impl Archive {
    /// Checks the signature and every hash, and keeps the executables of the targets that `keep` picks.
    pub fn read(bytes: &[u8], keep: impl Fn(&str) -> bool) -> Result<Self, ArchiveError> {
        Self::read_with(bytes, keep, &Limits::default())
    }

    /// Like [`Self::read`], with a host's own limits.
    pub fn read_with(
        bytes: &[u8],
        keep: impl Fn(&str) -> bool,
        limits: &Limits,
    ) -> Result<Self, ArchiveError> {
        Self::read_up_to(bytes, keep, limits.unpacked.get() as u64, limits)
    }

    pub(crate) fn read_up_to(
        bytes: &[u8],
        keep: impl Fn(&str) -> bool,
        limit: u64,
        limits: &Limits,
    ) -> Result<Self, ArchiveError> {
        if !is_archive(bytes) {
            return Err(ArchiveError::NotAnArchive);
        }
        let source: Box<dyn Read> =
            if is_compressed(bytes) { Box::new(MultiGzDecoder::new(bytes)) } else { Box::new(bytes) };
        let mut source = source.take(limit + 1);
        let contents = unpack(&mut source, keep, limit, limits);
        if source.limit() == 0 {
            return Err(ArchiveError::TooLarge(limit));
        }
        let Contents { token, hashes, executables } = contents?;
        let token = token.ok_or(ArchiveError::Unsigned)?;
        let claims = Claims::<ProviderClaims>::decode_with(&token, &limits.token)?;
        if !is_key(&claims.subject, 'V') || !is_key(&claims.issuer, 'A') {
            return Err(ArchiveError::NotAProvider);
        }
        let signed = &claims.details.target_hashes;
        if let Some((target, _)) = hashes.iter().find(|(target, hash)| signed.get(target) != Some(hash)) {
            return Err(ArchiveError::Altered(excerpt(target, 80)));
        }
        let targets: Vec<String> = signed.keys().cloned().collect();
        if let Some(missing) =
            targets.iter().find(|target| hashes.iter().all(|(present, _)| present != *target))
        {
            return Err(ArchiveError::Damaged(format!(
                "its executable for {:?} is missing",
                excerpt(missing, 80)
            )));
        }
        Ok(Self { claims, token, targets, executables })
    }

    /// Takes out the executable for `target`, which must have been kept.
    pub fn take(&mut self, target: &str) -> Result<Vec<u8>, ArchiveError> {
        let missing = || ArchiveError::NoTarget { wanted: target.to_owned(), present: self.targets.clone() };
        self.executables.remove(target).ok_or_else(missing)
    }
}

#[derive(Default)]
struct Contents {
    token: Option<String>,
    /// Every executable's target and hash. A target may repeat.
    hashes: Vec<(String, String)>,
    executables: BTreeMap<String, Vec<u8>>,
}

fn unpack(
    source: &mut impl Read,
    keep: impl Fn(&str) -> bool,
    limit: u64,
    limits: &Limits,
) -> Result<Contents, ArchiveError> {
    let damaged = |error: io::Error| ArchiveError::Damaged(excerpt(&error.to_string(), 100));
    let mut tar = tar::Archive::new(source);
    let mut contents = Contents::default();
    // Raw, because the reader would hold a long name or an extended header in memory, whatever its size.
    for (index, entry) in tar.entries().map_err(damaged)?.raw(true).enumerate() {
        let mut entry = entry.map_err(damaged)?;
        if entry.raw_file_position().saturating_add(entry.size()) > limit {
            return Err(ArchiveError::TooLarge(limit));
        }
        if index == limits.archive_entries.get() {
            return Err(ArchiveError::Damaged(format!(
                "it has more entries than the limit of {}",
                limits.archive_entries
            )));
        }
        if !entry.header().entry_type().is_file() {
            continue;
        }
        // Classic readers go by the stem alone.
        let stem =
            entry.path().map_err(damaged)?.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        if stem == "claims" {
            let mut token = Vec::new();
            copy(&mut entry, &mut token, limits.token.get() + 1).map_err(damaged)?;
            contents.token = Some(String::from_utf8_lossy(&token).trim().to_owned());
        } else {
            let mut executable = Vec::new();
            let is_kept = keep(&stem);
            let hash =
                copy(&mut entry, &mut executable, if is_kept { usize::MAX } else { 0 }).map_err(damaged)?;
            contents.executables.extend(is_kept.then(|| (stem.clone(), executable)));
            contents.hashes.push((stem, hash));
        }
    }
    // The checksum of a gzipped archive is at its very end.
    io::copy(tar.into_inner(), &mut io::sink()).map_err(damaged)?;
    Ok(contents)
}

/// Keeps the first `most` bytes of `entry`, and gives the hash of all of it.
fn copy(entry: &mut tar::Entry<'_, impl Read>, kept: &mut Vec<u8>, most: usize) -> io::Result<String> {
    use sha2::Digest;
    let mut hasher = sha2::Sha256::new();
    let mut buffer = vec![0; 64 << 10];
    let mut left = entry.size();
    while left > 0 {
        let count = entry.read(&mut buffer)?;
        if count == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        hasher.update(&buffer[..count]);
        kept.extend_from_slice(&buffer[..count.min(most - kept.len())]);
        left -= count as u64;
    }
    Ok(data_encoding::HEXUPPER.encode(&hasher.finalize()))
}

/// An archive of `executables`, by target, with a token of `claims` and their hashes.
pub fn write(
    mut claims: Claims<ProviderClaims>,
    executables: &BTreeMap<String, Vec<u8>>,
    issuer: &KeyPair,
    compress: bool,
) -> Result<Vec<u8>, ArchiveError> {
    let is_word = |word: &str| {
        (1..40).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
    };
    let is_target =
        |target: &str| target.split_once('-').is_some_and(|(arch, os)| is_word(arch) && is_word(os));
    if let Some(target) = executables.keys().find(|target| !is_target(target)) {
        return Err(ArchiveError::BadTarget(excerpt(target, 80)));
    }
    claims.details.target_hashes =
        executables.iter().map(|(target, bytes)| (target.clone(), hex_sha256(&[bytes]))).collect();
    let token = claims.encode(issuer)?;
    // What no host would read is not written.
    Claims::<ProviderClaims>::decode(&token)?;
    let files = executables.iter().map(|(target, bytes)| (format!("{target}.bin"), &bytes[..], 0o755));
    let tar = pack([("claims.jwt".to_owned(), token.as_bytes(), 0o644)].into_iter().chain(files));
    let limit = Limits::default().unpacked.get() as u64;
    if tar.len() as u64 > limit {
        return Err(ArchiveError::TooLarge(limit));
    }
    if !compress {
        return Ok(tar);
    }
    let mut gzip = GzEncoder::new(Vec::new(), Compression::default());
    Ok(gzip.write_all(&tar).and_then(|()| gzip.finish()).expect("writing to memory cannot fail"))
}

fn pack<'a>(files: impl Iterator<Item = (String, &'a [u8], u32)>) -> Vec<u8> {
    let mut tar = tar::Builder::new(Vec::new());
    for (name, bytes, mode) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        header.set_mode(mode);
        tar.append_data(&mut header, name, bytes).expect("the name is plain, and the archive is in memory");
    }
    tar.into_inner().expect("writing to memory cannot fail")
}
