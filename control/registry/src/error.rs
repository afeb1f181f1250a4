//! Why an artifact cannot be had, in words that say what to do.

use std::io;
use std::path::PathBuf;

use espalier_protocol::limits;
use espalier_protocol::text::{excerpt, printable, with_causes};
use oci_client::errors::{OciDistributionError, OciErrorCode};

use crate::Image;

/// Why an artifact cannot be read or written. No variant holds a credential.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text is not a reference.
    #[error("{text:?} is not a valid reference: {rule}")]
    Reference {
        /// What was given.
        text: String,
        /// What it should be.
        rule: &'static str,
    },
    /// The reference has no fixed tag.
    #[error(
        "the tag `latest` is refused, because it does not say what will run; name a version, or pass --allow-latest"
    )]
    Latest,
    /// Files are not allowed.
    #[error("this host does not load files; start it with --allow-file-load, or push the file to a registry")]
    FileLoad,
    /// Only a host can get it.
    #[error(
        "it is in a lattice's own store, which only that lattice's hosts read; name the file that it came from"
    )]
    Stored,
    /// A file cannot be read.
    #[error("cannot read {}: {cause}", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// What went wrong.
        cause: io::Error,
    },
    /// The artifact is over the limit.
    #[error("it is larger than the limit of {}", limits::Limits::default().image)]
    TooLarge,
    /// The registry gave no answer, or is failing.
    #[error("cannot reach the registry {registry}: {cause}")]
    Unreachable {
        /// Its host and port.
        registry: String,
        /// What went wrong.
        cause: String,
    },
    /// The registry wants other credentials.
    #[error(
        "the registry {registry} denied access {tried}; give credentials with `docker login`, --user and --password (on a host: --oci-registry, --oci-user and --oci-password), or `registries.put`"
    )]
    Denied {
        /// Its host and port.
        registry: String,
        /// Which credentials were used.
        tried: String,
    },
    /// The registry has no such image.
    #[error("the registry has no image {0}; check the name and tag, or `wash push` it")]
    NotFound(String),
    /// The image is something else, such as a container.
    #[error("it is not a WebAssembly image or a provider archive: {0}")]
    NotWasm(String),
    /// The registry misbehaved or objected.
    #[error("the registry {registry} gave an unusable answer: {cause}")]
    Protocol {
        /// Its host and port.
        registry: String,
        /// What went wrong.
        cause: String,
    },
}

impl Error {
    /// `tried` says which credentials were sent.
    pub(crate) fn from_oci(error: OciDistributionError, image: &Image, tried: &str) -> Self {
        use OciDistributionError as Oci;
        use OciErrorCode as Code;

        let registry = image.registry().to_owned();
        let code: Option<&Code> = match &error {
            Oci::RegistryError { envelope, .. } => envelope.errors.first().map(|error| &error.code),
            _ => None,
        };
        let mut cause = printable(&excerpt(&with_causes(&error), 400)).into_owned();
        match (&error, code) {
            (
                Oci::UnauthorizedError { .. }
                | Oci::AuthenticationFailure(_)
                | Oci::ServerError { code: 401 | 403, .. },
                _,
            )
            | (_, Some(Code::Unauthorized | Code::Denied)) => {
                Self::Denied { registry, tried: tried.to_owned() }
            }
            (Oci::ImageManifestNotFoundError(_) | Oci::ServerError { code: 404, .. }, _)
            | (_, Some(Code::ManifestUnknown | Code::NameUnknown | Code::NotFound)) => {
                Self::NotFound(image.to_string())
            }
            (Oci::RequestError(_), _) => {
                // This is what rustls makes of an answer in plain HTTP.
                if cause.contains("InvalidContentType") {
                    cause = format!(
                        "it speaks plain HTTP; pass --insecure (on a host: --allowed-insecure {registry}) to accept that"
                    );
                }
                Self::Unreachable { registry, cause }
            }
            (Oci::ServerError { code: 429 | 500.., .. }, _) | (_, Some(Code::Toomanyrequests)) => {
                Self::Unreachable { registry, cause }
            }
            _ => Self::Protocol { registry, cause },
        }
    }
}
