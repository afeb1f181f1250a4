//! Getting a bearer token from the service that a registry names.
//!
//! The OCI client can do this too, but it takes every failure of that service for a refusal of the credentials.

use std::time::Duration;

use oci_client::errors::OciDistributionError;
use oci_client::secrets::RegistryAuth;
use reqwest::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use reqwest::{RequestBuilder, Response, StatusCode};
use serde::Deserialize;

use crate::Error;
use crate::session::{Failure, Session};

/// No token is nearly this large.
const MAX_GRANT: usize = 1 << 20;

/// A service may give its token under either name.
#[derive(Deserialize)]
struct Grant {
    token: Option<String>,
    access_token: Option<String>,
}

struct Challenge {
    realm: String,
    service: Option<String>,
}

impl Session<'_> {
    /// What to show the registry: a token if it asks for one, and otherwise the login itself.
    pub(crate) async fn authorization(&self) -> Result<RegistryAuth, Failure> {
        if let RegistryAuth::Bearer(token) = &self.login.auth {
            let unusable = || self.denied("to the token that was given, which is not visible ASCII");
            return Ok(bearer(token).ok_or_else(unusable)?);
        }
        let reference = &self.image.reference;
        let scheme = if self.is_insecure { "http" } else { "https" };
        let base = self.http.get(format!("{scheme}://{}/v2/", reference.resolve_registry()));
        let Some(Challenge { realm, service }) = challenge(&self.send(base, "it").await?) else {
            return Ok(self.login.auth.clone());
        };
        let scope = format!("repository:{}:{}", reference.repository(), self.actions);
        let mut request = self.http.get(realm).query(&[("scope", Some(scope)), ("service", service)]);
        if let RegistryAuth::Basic(user, password) = &self.login.auth {
            request = request.basic_auth(user, Some(password));
        }
        let mut response = self.send(request, "its token service").await?;
        if !response.status().is_success() {
            return Err(self.denied(&self.login.tried).into());
        }
        let mut body = Vec::new();
        while body.len() <= MAX_GRANT
            && let Some(chunk) = response.chunk().await.map_err(|error| self.lost(error))?
        {
            body.extend_from_slice(&chunk);
        }
        let tokens = serde_json::from_slice(&body).map(|grant: Grant| [grant.token, grant.access_token]);
        let token = tokens.unwrap_or_default().iter().flatten().find_map(|token| bearer(token));
        Ok(token.ok_or_else(|| self.unusable("its token service gave no token"))?)
    }

    /// The response, unless it says that `who` is overloaded or failing.
    async fn send(&self, request: RequestBuilder, who: &str) -> Result<Response, Failure> {
        let response = request.send().await.map_err(|error| self.lost(error))?;
        let status = response.status();
        if status != StatusCode::TOO_MANY_REQUESTS && !status.is_server_error() {
            return Ok(response);
        }
        let seconds = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
        Err(Failure {
            error: self.unreachable(format!("{who} answered {status}")),
            is_transient: Failure::is_transient_status(status.as_u16()),
            retry_after: seconds.map(Duration::from_secs),
        })
    }

    fn lost(&self, error: reqwest::Error) -> Failure {
        self.explain(OciDistributionError::RequestError(error))
    }

    fn denied(&self, tried: &str) -> Error {
        Error::Denied { registry: self.image.registry().to_owned(), tried: tried.to_owned() }
    }
}

/// `None` for a token that no header can carry, on which the OCI client would panic.
fn bearer(token: &str) -> Option<RegistryAuth> {
    let token = token.trim();
    let is_valid = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    is_valid.then(|| RegistryAuth::Bearer(token.to_owned()))
}

fn challenge(response: &Response) -> Option<Challenge> {
    let headers = response.headers().get_all(WWW_AUTHENTICATE).iter().filter_map(|value| value.to_str().ok());
    let mut challenges = headers.flat_map(http_auth::ChallengeParser::new).flatten();
    let bearer = challenges.find(|challenge| challenge.scheme.eq_ignore_ascii_case("bearer"))?;
    let parameter = |wanted: &str| {
        let (_, value) = bearer.params.iter().find(|(name, _)| name.eq_ignore_ascii_case(wanted))?;
        Some(value.to_unescaped())
    };
    Some(Challenge { realm: parameter("realm")?, service: parameter("service") })
}
