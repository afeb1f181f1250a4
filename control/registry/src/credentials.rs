//! Which credentials go to which registry.

use std::path::PathBuf;
use std::{env, fs};

use docker_credential::{CredentialRetrievalError, DockerCredential};
use espalier_protocol::command::RegistryCredential;
use espalier_protocol::text;
use oci_client::secrets::RegistryAuth;

/// Credentials, and where they came from in words that follow "denied access".
pub(crate) struct Login {
    pub auth: RegistryAuth,
    pub tried: String,
}

impl Login {
    pub fn given(credential: &RegistryCredential) -> Option<Self> {
        let (auth, tried) = match credential {
            RegistryCredential { username: Some(user), password: Some(secret), .. }
            | RegistryCredential { username: Some(user), token: Some(secret), .. } => {
                (RegistryAuth::Basic(user.clone(), secret.clone()), format!("to the user {user:?}"))
            }
            RegistryCredential { token: Some(token), .. } => {
                (RegistryAuth::Bearer(token.clone()), "to the token that was given".to_owned())
            }
            _ => return None,
        };
        Some(Self { auth, tried })
    }

    /// What Docker's configuration, or the helper that it names, has for `registry`. It blocks.
    pub fn from_docker(registry: &str) -> Self {
        let anonymous = |tried: String| Self { auth: RegistryAuth::Anonymous, tried };
        match docker_login(registry) {
            Ok(Some((user, password))) => Self {
                tried: format!("to the user {user:?} from the Docker config"),
                auth: RegistryAuth::Basic(user, password),
            },
            Ok(None) => anonymous("without credentials".to_owned()),
            Err(problem) => {
                anonymous(format!("without credentials (the Docker config is of no use: {problem})"))
            }
        }
    }
}

fn docker_login(registry: &str) -> Result<Option<(String, String)>, String> {
    let directory =
        env::var_os("DOCKER_CONFIG").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".docker")));
    let Some(path) = directory.map(|directory| directory.join("config.json")).filter(|path| path.exists())
    else {
        return Ok(None);
    };
    let failed = |error: &dyn std::error::Error| format!("{}: {error}", path.display());
    let config =
        text::decode(&fs::read(&path).map_err(|error| failed(&error))?).map_err(|error| failed(&error))?;
    serde_json::from_str::<serde::de::IgnoredAny>(&config).map_err(|error| failed(&error))?;
    let server = if registry == "docker.io" { "https://index.docker.io/v1/" } else { registry };
    match docker_credential::get_credential_from_reader(config.as_bytes(), server) {
        Ok(DockerCredential::UsernamePassword(user, password)) => Ok(Some((user, password))),
        // Registries that issue identity tokens take them as the password of this user.
        Ok(DockerCredential::IdentityToken(token)) => {
            Ok(Some(("00000000-0000-0000-0000-000000000000".into(), token)))
        }
        Err(CredentialRetrievalError::NoCredentialConfigured) => Ok(None),
        // Its output is left out, as it could hold a secret.
        Err(CredentialRetrievalError::HelperFailure { helper, .. }) => {
            Err(format!("{helper} has no login for it"))
        }
        Err(error) => Err(error.to_string().to_lowercase()),
    }
}

/// `authority` as references spell it, whether it was given as a URL or by another of its names.
pub(crate) fn normalise(authority: &str) -> String {
    let authority = authority.trim();
    let authority = authority.split_once("://").map_or(authority, |(_, rest)| rest);
    match authority.split('/').next().unwrap_or_default().to_ascii_lowercase().as_str() {
        "index.docker.io" | "registry-1.docker.io" => "docker.io".to_owned(),
        other => other.to_owned(),
    }
}
