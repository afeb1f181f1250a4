//! Which credentials go to which registry.

use std::env;
use std::path::PathBuf;

use docker_credential::{CredentialRetrievalError, DockerCredential};
use espalier_protocol::command::RegistryCredential;
use espalier_protocol::limits::Limit;
use espalier_protocol::text;
use oci_client::secrets::RegistryAuth;
use serde_json::{Value, json};

use crate::helper;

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

    /// What Docker's configuration, or the helper that it names, has for `registry`.
    pub async fn from_docker(registry: &str, timeout: &Limit) -> Self {
        let anonymous = |tried: String| Self { auth: RegistryAuth::Anonymous, tried };
        match docker_login(registry, timeout).await {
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

async fn docker_login(registry: &str, timeout: &Limit) -> Result<Option<(String, String)>, String> {
    let directory =
        env::var_os("DOCKER_CONFIG").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".docker")));
    let Some(path) = directory.map(|directory| directory.join("config.json")).filter(|path| path.exists())
    else {
        return Ok(None);
    };
    let failed = |error: &dyn std::error::Error| format!("{}: {error}", path.display());
    let bytes = tokio::fs::read(&path).await.map_err(|error| failed(&error))?;
    let config = text::decode(&bytes).map_err(|error| failed(&error))?;
    let config: Value = serde_json::from_str(&config).map_err(|error| failed(&error))?;
    let server = if registry == "docker.io" { "https://index.docker.io/v1/" } else { registry };
    Ok(find(&config, server, timeout).await?.map(|credential| match credential {
        DockerCredential::UsernamePassword(user, password) => (user, password),
        // Registries that issue identity tokens take them as the password of this user.
        DockerCredential::IdentityToken(token) => ("00000000-0000-0000-0000-000000000000".into(), token),
    }))
}

/// The login from the helper for `server`, or else from `config` itself, or else from the general helper.
async fn find(config: &Value, server: &str, timeout: &Limit) -> Result<Option<DockerCredential>, String> {
    let named = |helper: &Value| helper.as_str().filter(|name| !name.is_empty()).map(str::to_owned);
    if let Some(name) = named(&config["credHelpers"][server]) {
        return helper::ask(&name, server, timeout).await.map(Some);
    }
    // The library would wait for a helper for ever, so it is shown none.
    let stored = json!({ "auths": config["auths"] }).to_string();
    match (
        docker_credential::get_credential_from_reader(stored.as_bytes(), server),
        named(&config["credsStore"]),
    ) {
        (Ok(credential), _) => Ok(Some(credential)),
        (Err(CredentialRetrievalError::NoCredentialConfigured), Some(name)) => {
            helper::ask(&name, server, timeout).await.map(Some)
        }
        (Err(CredentialRetrievalError::NoCredentialConfigured), None) => Ok(None),
        (Err(error), _) => Err(error.to_string().to_lowercase()),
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
