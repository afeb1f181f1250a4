//! References: where an artifact is.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use espalier_protocol::text::excerpt;
use oci_client::Reference;

use crate::Error;

const MAX_LENGTH: usize = 4096;
const STORED: &str = "lattice://";
pub(crate) const NOT_A_REGISTRY: &str = "a first part with no dot and no port names a user of Docker Hub; give your \
    registry's port, as in myregistry:80/name:tag, or start with docker.io/ if you mean Docker Hub";

/// A parsed reference.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// `file://` and an absolute path, taken literally.
    File(PathBuf),
    /// An image in an OCI registry.
    Image(Image),
    /// `lattice://<name>@<digest>`, in the lattice's own store. Only the digest counts.
    Stored(String),
}

impl Source {
    /// The reference of what was uploaded from a file called `name`.
    pub fn stored(name: &str, digest: &str) -> String {
        let name = name
            .chars()
            .take(100)
            .map(|c| if c.is_ascii_alphanumeric() || "._".contains(c) { c } else { '-' });
        format!("{STORED}{}@{digest}", name.collect::<String>())
    }

    /// The same, where an image is the one with `digest`, unless that is empty.
    pub fn pinned(self, digest: &str) -> Result<Self, Error> {
        match self {
            Self::Image(image) if is_digest(digest) => Ok(Self::Image(Image {
                reference: image.reference.clone_with_digest(digest.to_owned()),
                ..image
            })),
            Self::Image(_) if !digest.is_empty() => {
                Err(invalid(digest, "expected sha256: and 64 hex digits"))
            }
            other => Ok(other),
        }
    }
}

pub(crate) fn is_digest(text: &str) -> bool {
    text.strip_prefix("sha256:").is_some_and(|hex| {
        hex.len() == 64 && hex.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
    })
}

/// A repository in a registry, with a tag or a digest.
#[derive(Debug, Clone, Eq)]
pub struct Image {
    pub(crate) reference: Reference,
    /// Whether it is on Docker Hub only because its text named no registry.
    is_hub_implied: bool,
}

impl PartialEq for Image {
    fn eq(&self, other: &Self) -> bool {
        self.reference == other.reference
    }
}

impl Image {
    /// The registry's host and port.
    pub fn registry(&self) -> &str {
        self.reference.registry()
    }

    /// The last part of the repository's name.
    pub fn name(&self) -> &str {
        self.reference.repository().rsplit('/').next().unwrap_or_default()
    }

    /// The first part of a reference that named no registry, where somebody may have meant one.
    pub(crate) fn implied_hub_namespace(&self) -> Option<&str> {
        self.reference.repository().split('/').next().filter(|_| self.is_hub_implied)
    }

    pub(crate) fn is_latest(&self) -> bool {
        self.reference.digest().is_none() && self.reference.tag().is_none_or(|tag| tag == "latest")
    }
}

impl fmt::Display for Image {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.reference.whole())
    }
}

impl FromStr for Source {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if let Some(rest) = text.strip_prefix(STORED) {
            let digest = rest
                .split_once('@')
                .map(|(_, digest)| digest)
                .filter(|digest| is_digest(digest) && text.len() <= MAX_LENGTH);
            return digest
                .map(|digest| Self::Stored(digest.to_owned()))
                .ok_or_else(|| invalid(text, "expected lattice://name@sha256:…"));
        }
        match text.strip_prefix("file://") {
            Some(path) if path.starts_with('/') && path.len() <= MAX_LENGTH => Ok(Self::File(path.into())),
            Some(_) => Err(invalid(text, "file:// must be followed by an absolute path")),
            None => text.parse().map(Self::Image),
        }
    }
}

impl FromStr for Image {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let name = ["oci://", "http://", "https://"]
            .iter()
            .find_map(|scheme| text.strip_prefix(scheme))
            .unwrap_or(text);
        if let Some((authority, without_secret)) = name.split_once('/')
            && authority.contains('@')
        {
            return Err(invalid(&format!("…/{without_secret}"), "credentials do not belong in a reference"));
        }
        let expected = "expected registry/name:tag, registry/name@sha256:… or file:///path";
        // A lone word is a mistyped file or a bare registry, not a request to Docker Hub.
        if name.len() > MAX_LENGTH || !name.is_ascii() || !name.contains('/') {
            return Err(invalid(text, expected));
        }
        // Tags are case-sensitive, so lower-casing, as classic hosts do, is only the second try.
        let reference = Reference::try_from(name).or_else(|_| Reference::try_from(name.to_lowercase()));
        let reference = reference.map_err(|_| invalid(text, expected))?;
        let first = name.split('/').next().unwrap_or_default();
        let is_hub_implied = reference.registry() == "docker.io" && !first.contains('.');
        // What follows such a scheme is meant for a host.
        if is_hub_implied && (text.starts_with("http://") || text.starts_with("https://")) {
            return Err(invalid(text, NOT_A_REGISTRY));
        }
        Ok(Self { reference, is_hub_implied })
    }
}

pub(crate) fn invalid(text: &str, rule: &'static str) -> Error {
    Error::Reference { text: excerpt(text, 200), rule }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn image(text: &str) -> Image {
        text.parse().unwrap()
    }

    #[test]
    fn schemes_are_stripped_and_only_invalid_capitals_are_lowered() {
        assert_eq!(image("https://r.test/a/b:RC1").to_string(), "r.test/a/b:RC1");
        assert_eq!(image("oci://r.test/Echo:1").to_string(), "r.test/echo:1");
    }

    #[test]
    fn a_missing_tag_counts_as_latest_and_a_digest_does_not() {
        assert!(image("r.test/a").is_latest());
        assert!(!image(&format!("r.test/a:latest@{}", crate::digest(b""))).is_latest());
    }

    #[test]
    fn a_password_in_a_reference_is_not_repeated() {
        let error = "https://me:hunter2@r.test/a:1".parse::<Source>().unwrap_err().to_string();
        assert!(error.contains("credentials") && !error.contains("hunter2"), "{error}");
    }

    #[test]
    fn a_relative_file_or_a_lone_word_is_refused() {
        assert!("127.0.0.1:5000".parse::<Source>().is_err());
        assert!("file://a.wasm".parse::<Source>().unwrap_err().to_string().contains("absolute"));
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn what_parses_prints_as_the_same_image(text in "(oci://)?[a-zA-Z0-9.:]{0,8}(/[a-zA-Z0-9._é -]{0,6}){0,3}(:[a-zA-Z0-9.]{0,4})?") {
            if let Ok(parsed) = text.parse::<Image>() {
                prop_assert_eq!(image(&parsed.to_string()), parsed);
            }
        }
    }
}
