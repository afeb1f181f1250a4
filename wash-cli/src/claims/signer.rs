//! Who signs a token, what it is about, and when it is valid.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use espalier_claims::{Claims, KeyKind, KeyPair};

use crate::output::note;
use crate::{args, home};

const DAY: u64 = 24 * 60 * 60;

#[derive(Args, Clone)]
#[command(next_help_heading = "Keys and validity")]
pub struct Signer {
    /// The signer's seed, or a file that holds it [default: your own, made on first use]
    #[arg(short, long, env = "WASH_ISSUER_KEY", hide_env_values = true)]
    issuer: Option<String>,
    /// The subject's seed, or a file that holds it [default: one per project or token name, made on first use]
    #[arg(short, long, env = "WASH_SUBJECT_KEY", hide_env_values = true)]
    subject: Option<String>,
    /// Where keys are stored [default: $WASH_KEYS, or ~/.wash/keys]
    #[arg(long, alias = "keys-directory")]
    directory: Option<PathBuf>,
    /// Fail if a key is missing, and do not make it
    #[arg(long)]
    disable_keygen: bool,
    /// Days until the token expires
    #[arg(short = 'x', long = "expires", value_name = "DAYS")]
    expires_in_days: Option<u32>,
    /// Days until the token becomes valid
    #[arg(short = 'b', long = "nbf", value_name = "DAYS")]
    not_before_days: Option<u32>,
}

impl Signer {
    pub fn issuer(&self, kind: KeyKind) -> Result<KeyPair> {
        let user = args::variable(&["USER"]).unwrap_or_else(|| "user".to_owned());
        self.key(self.issuer.as_deref(), &user, kind).context("cannot use the issuer's key")
    }

    /// The public key of the subject, whose stored key is named after `owner`.
    pub fn subject(&self, owner: &str, kind: KeyKind) -> Result<String> {
        Ok(self
            .key(self.subject.as_deref(), owner, kind)
            .context("cannot use the subject's key")?
            .public_key())
    }

    /// The name that a project's module key is stored under. wash 1.x used that of the compiled file, in which
    /// Cargo turns each `-` into `_`, so such a key is used if it is the only one.
    pub fn project_key_owner(&self, name: &str) -> Result<String> {
        let keys = home::keys(self.directory.as_deref())?;
        let compiled = name.replace('-', "_");
        let has =
            |owner: &str| keys.path(&format!("{owner}_{}", KeyKind::Module)).is_ok_and(|path| path.exists());
        Ok(if !has(name) && has(&compiled) { compiled } else { name.to_owned() })
    }

    /// This signer, with keys in `directory` unless the user has named another.
    pub fn or_in(&self, directory: Option<&Path>) -> Self {
        Self { directory: self.directory.as_deref().or(directory).map(Path::to_owned), ..self.clone() }
    }

    pub fn has_given_issuer(&self) -> bool {
        self.issuer.is_some()
    }

    /// The public key of the subject, if one was given.
    pub fn given_subject(&self, kind: KeyKind) -> Result<Option<String>> {
        self.subject.as_ref().map(|_| self.subject("", kind)).transpose()
    }

    /// Whether the subject is left to the default, and the key directory has the key `subject`.
    pub fn keeps(&self, subject: &str) -> Result<bool> {
        let keys = home::keys(self.directory.as_deref())?;
        Ok(self.subject.is_none()
            && keys.list()?.iter().any(|name| keys.get(name).is_ok_and(|key| key.public_key() == subject)))
    }

    pub fn claims<T>(&self, issuer: &KeyPair, subject: String, details: T) -> Result<Claims<T>> {
        if let (Some(start), Some(end)) = (self.not_before_days, self.expires_in_days) {
            anyhow::ensure!(
                start <= end,
                "the token would expire before it is valid: --expires is less than --nbf"
            );
        }
        let mut claims = Claims::new(issuer, subject, details);
        let after = |days: u32| claims.issued_at + u64::from(days) * DAY;
        claims.expires = self.expires_in_days.map(after);
        claims.not_before = self.not_before_days.map(after);
        Ok(claims)
    }

    fn key(&self, given: Option<&str>, owner: &str, kind: KeyKind) -> Result<KeyPair> {
        if let Some(given) = given {
            return Ok(kind.load(given)?);
        }
        let keys = home::keys(self.directory.as_deref())?;
        let owner = owner.replace('/', "_");
        let path = keys.path(&format!("{owner}_{kind}"))?;
        anyhow::ensure!(
            path.exists() || !self.disable_keygen,
            "{} is missing, and --disable-keygen is set",
            path.display()
        );
        let (key, is_new) = keys.get_or_create(&owner, kind)?;
        if is_new {
            note(format!(
                "Made the {kind} key {}. Keep it: later versions need the same key.",
                path.display()
            ));
        }
        Ok(key)
    }
}
