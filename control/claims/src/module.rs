//! Tokens embedded in WebAssembly modules and components.
//!
//! The hash in a token covers the module's header and every section but the tokens, each with its
//! size in the shortest form. That rule is applied whatever revision a token names: skipping the
//! check for old tokens would let any of them be moved onto any code. `wascap` 0.9.1 and 0.9.2 pad
//! the sizes and hash them so, which covers no less and is accepted too.

use espalier_protocol::limits::Limits;
use espalier_protocol::{hex_sha256, is_key};
use nkeys::{KeyPair, KeyPairType};
use wasmparser::{BinaryReader, ComponentExportSectionReader, ComponentImportSectionReader, Parser};

use crate::{ActorClaims, Claims, TokenError};

const TOKEN_SECTION: &str = "wasmcloud_jwt";
const OLD_TOKEN_SECTION: &str = "jwt";
const MAGIC: &[u8] = b"\0asm";
const CUSTOM_SECTION: u8 = 0;
const IMPORT_SECTION: u8 = 10;
const EXPORT_SECTION: u8 = 11;

/// Why a module cannot be signed or trusted.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ModuleError {
    /// The bytes are something else.
    #[error("it is not a WebAssembly module: it does not start with \\0asm")]
    NotWasm,
    /// A section runs past the end.
    #[error("it is not a whole WebAssembly module: the section at byte {0} is cut short")]
    Truncated(usize),
    /// The embedded token is not acceptable.
    #[error(transparent)]
    Token(#[from] TokenError),
    /// The token is for something other than an actor.
    #[error(
        "its token is not an actor's: the subject must be a module key (M…) and the issuer an account (A…)"
    )]
    NotAnActor,
    /// The token is for other code.
    #[error(
        "its hash does not match its token: the module was altered after signing, or carries another \
         module's token; sign it again with `wash claims sign`"
    )]
    HashMismatch,
}

/// A module taken apart into what is hashed and its first token.
struct Parts<'a> {
    code: Vec<u8>,
    /// The same, with the sizes as they were written.
    verbatim: Vec<&'a [u8]>,
    token: Option<&'a [u8]>,
}

/// `wasm` with a token of `claims` in place of any that it had.
pub fn sign(wasm: &[u8], mut claims: Claims<ActorClaims>, issuer: &KeyPair) -> Result<Vec<u8>, ModuleError> {
    let mut signed = split(wasm)?.code;
    claims.details.hash = hex_sha256(&[&signed]);
    let mut section = Vec::new();
    write_sized(&mut section, TOKEN_SECTION.as_bytes());
    section.extend_from_slice(claims.encode(issuer)?.as_bytes());
    signed.push(CUSTOM_SECTION);
    write_sized(&mut signed, &section);
    Ok(signed)
}

/// The claims of `wasm`, once their signature and hash are checked, or `None` if it has no token.
///
/// Whether they are valid now is for the caller to ask, with [`Claims::check_time`].
pub fn verify(wasm: &[u8]) -> Result<Option<Claims<ActorClaims>>, ModuleError> {
    verify_with(wasm, &Limits::default())
}

/// Like [`verify`], with a host's own limit on tokens.
pub fn verify_with(wasm: &[u8], limits: &Limits) -> Result<Option<Claims<ActorClaims>>, ModuleError> {
    let Parts { code, verbatim, token } = split(wasm)?;
    let Some(token) = token else { return Ok(None) };
    let claims = Claims::<ActorClaims>::decode_with(&String::from_utf8_lossy(token), &limits.token)?;
    if !is_key(&claims.subject, 'M') || !is_key(&claims.issuer, 'A') {
        return Err(ModuleError::NotAnActor);
    }
    if claims.details.hash != hex_sha256(&[&code]) && claims.details.hash != hex_sha256(&verbatim) {
        return Err(ModuleError::HashMismatch);
    }
    Ok(Some(claims))
}

/// The SHA-256 of `wasm` without its tokens, and so the same however it is signed.
pub fn code_hash(wasm: &[u8]) -> Result<String, ModuleError> {
    Ok(hex_sha256(&split(wasm)?.verbatim))
}

/// The text of the token in `wasm`, unchecked.
pub fn token(wasm: &[u8]) -> Result<Option<String>, ModuleError> {
    Ok(split(wasm)?.token.map(|token| String::from_utf8_lossy(token).into_owned()))
}

/// The key under which an unsigned module runs. It follows from the module's bytes, so no module
/// can choose it.
pub fn unsigned_key(wasm: &[u8]) -> String {
    use sha2::Digest;
    let digest =
        sha2::Sha256::new().chain_update(b"espalier unsigned module\0").chain_update(wasm).finalize();
    let key = KeyPair::new_from_raw(KeyPairType::Module, digest.into()).expect("any 32 bytes are a seed");
    key.public_key()
}

/// The names that a component imports and exports.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Interfaces {
    /// Such as `wasi:io/streams@0.2.0`.
    pub imports: Vec<String>,
    /// Such as `wasi:cli/run@0.2.0`.
    pub exports: Vec<String>,
}

impl Interfaces {
    /// `None` unless `wasm` is a component that can be read.
    pub fn of(wasm: &[u8]) -> Option<Self> {
        let mut rest = wasm.get(8..).filter(|_| Parser::is_component(wasm))?;
        let mut names = Self::default();
        while let Some((&id, after_id)) = rest.split_first() {
            let (contents, after) = read_sized(after_id)?;
            let reader = BinaryReader::new(contents, 0);
            if id == IMPORT_SECTION {
                for import in ComponentImportSectionReader::new(reader).ok()? {
                    names.imports.push(import.ok()?.name.name.to_owned());
                }
            } else if id == EXPORT_SECTION {
                for export in ComponentExportSectionReader::new(reader).ok()? {
                    names.exports.push(export.ok()?.name.name.to_owned());
                }
            }
            rest = after;
        }
        Some(names)
    }

    /// Its imports, and then its exports.
    pub fn all(&self) -> impl Iterator<Item = &String> {
        self.imports.iter().chain(&self.exports)
    }
}

fn split(wasm: &[u8]) -> Result<Parts<'_>, ModuleError> {
    let after_magic = wasm.strip_prefix(MAGIC).ok_or(ModuleError::NotWasm)?;
    let (version, mut rest) = match after_magic.split_at_checked(4) {
        Some(parts @ ([1, 0, 0, 0] | [_, _, 1, 0], _)) => parts,
        _ => return Err(ModuleError::Truncated(0)),
    };
    let mut parts = Parts { code: [MAGIC, version].concat(), verbatim: vec![MAGIC, version], token: None };
    while let Some((&id, after_id)) = rest.split_first() {
        let (contents, after) =
            read_sized(after_id).ok_or(ModuleError::Truncated(wasm.len() - rest.len()))?;
        match read_sized(contents).filter(|_| id == CUSTOM_SECTION) {
            Some((name, token))
                if name == TOKEN_SECTION.as_bytes() || name == OLD_TOKEN_SECTION.as_bytes() =>
            {
                parts.token.get_or_insert(token);
            }
            _ => {
                parts.verbatim.push(&rest[..rest.len() - after.len()]);
                parts.code.push(id);
                write_sized(&mut parts.code, contents);
            }
        }
        rest = after;
    }
    Ok(parts)
}

/// Splits off the bytes that a leading LEB128 size announces.
fn read_sized(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let digits = 1 + bytes.iter().take(5).position(|byte| byte & 0x80 == 0)?;
    let size = bytes[..digits].iter().rev().fold(0u64, |size, byte| size << 7 | u64::from(byte & 0x7f));
    bytes[digits..].split_at_checked(usize::try_from(size).ok()?)
}

fn write_sized(out: &mut Vec<u8>, contents: &[u8]) {
    let mut size = contents.len();
    while size >= 0x80 {
        out.push(size as u8 | 0x80);
        size >>= 7;
    }
    out.push(size as u8);
    out.extend_from_slice(contents);
}
