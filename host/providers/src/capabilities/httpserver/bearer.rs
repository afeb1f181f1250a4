//! A site's demand for a bearer token.

use espalier_protocol::Link;
use espalier_protocol::limits::Limit;
use hyper::StatusCode;
use hyper::header::{self, HeaderMap};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{DecodingKey, Validation};

use super::exchange::Refusal;
use crate::{LinkError, values};

const NAMES: [&str; 4] = ["JWT_SECRET", "JWT_PUBLIC_KEY", "JWT_ISSUER", "JWT_AUDIENCE"];
/// How far the issuer's clock may be from this one, in seconds.
const LEEWAY: u64 = 5;

/// The link's values that are meant for tokens, spelt right or not.
pub(super) fn names(link: &Link) -> impl Iterator<Item = String> {
    link.values.keys().map(|name| name.to_ascii_uppercase()).filter(|name| name.starts_with("JWT"))
}

pub(super) struct Bearer {
    key: DecodingKey,
    validation: Validation,
}

impl Bearer {
    /// A mistake here fails the link, as it would otherwise leave the site open.
    pub async fn read(link: &Link, file_limit: &Limit) -> Result<Option<Self>, LinkError> {
        let given: Vec<String> = names(link).collect();
        if let Some(name) = given.iter().find(|name| !NAMES.contains(&name.as_str())) {
            return Err(LinkError::invalid(name, format!("the values for tokens are {}", NAMES.join(", "))));
        }
        let key = match (link.value("JWT_SECRET"), link.value("JWT_PUBLIC_KEY")) {
            (None, None) if given.is_empty() => return Ok(None),
            (None, None) => {
                return Err(LinkError::missing(
                    "JWT_SECRET or JWT_PUBLIC_KEY",
                    "tokens cannot be checked without a key",
                ));
            }
            (Some(_), Some(_)) => {
                return Err(LinkError::invalid("JWT_SECRET", "give it or JWT_PUBLIC_KEY, not both"));
            }
            (Some(secret), None) => {
                // A public key that is taken for a secret would let anyone sign.
                let key = DecodingKey::from_secret(secret.as_bytes())
                    .ok()
                    .filter(|_| !secret.is_empty() && !secret.contains("-----BEGIN"));
                key.ok_or_else(|| {
                    LinkError::invalid(
                        "JWT_SECRET",
                        "expected a long random text; a key in PEM goes in JWT_PUBLIC_KEY",
                    )
                })?
            }
            (None, Some(key)) => {
                let pem = values::pem("JWT_PUBLIC_KEY", key, file_limit).await?;
                let readers = [DecodingKey::from_rsa_pem, DecodingKey::from_ec_pem, DecodingKey::from_ed_pem];
                let key = readers
                    .iter()
                    .find_map(|read| read(pem.as_bytes()).ok())
                    .filter(|_| !pem.contains("PRIVATE KEY"));
                key.ok_or_else(|| {
                    LinkError::invalid("JWT_PUBLIC_KEY", "expected an RSA, EC or Ed25519 public key in PEM")
                })?
            }
        };
        // The key decides which algorithms count, never the token.
        let mut validation = Validation::new_for_family(key.family());
        validation.leeway = LEEWAY;
        validation.validate_nbf = true;
        let mut required = vec!["exp"];
        if let Some(issuer) = link.value("JWT_ISSUER") {
            validation.set_issuer(&[issuer]);
            required.push("iss");
        }
        if let Some(audience) = link.value("JWT_AUDIENCE") {
            validation.set_audience(&[audience]);
            required.push("aud");
        }
        validation.set_required_spec_claims(&required);
        Ok(Some(Self { key, validation }))
    }

    pub fn check(&self, request: &HeaderMap) -> Result<(), Refusal> {
        let refuse = |challenge: &'static str, why: &str| {
            Refusal::new(StatusCode::UNAUTHORIZED, why).with(header::WWW_AUTHENTICATE, challenge)
        };
        // The actor must not find a second, unchecked token beside the one that was checked.
        let token = match request.get_all(header::AUTHORIZATION).iter().collect::<Vec<_>>()[..] {
            [only] => only
                .to_str()
                .ok()
                .and_then(|value| value.split_once(' '))
                .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")),
            _ => None,
        };
        let (_, token) =
            token.ok_or_else(|| refuse("Bearer", "this needs one header Authorization: Bearer <token>"))?;
        let checked =
            jsonwebtoken::decode::<serde::de::IgnoredAny>(token.trim(), &self.key, &self.validation);
        checked.map(drop).map_err(|error| {
            let why = match error.kind() {
                ErrorKind::ExpiredSignature => "has expired".to_owned(),
                ErrorKind::ImmatureSignature => "is not valid yet".to_owned(),
                ErrorKind::InvalidIssuer => "is from another issuer".to_owned(),
                ErrorKind::InvalidAudience => "is for another audience".to_owned(),
                ErrorKind::MissingRequiredClaim(claim) => format!("lacks the claim {claim}"),
                _ => "is malformed, or not signed with the link's key".to_owned(),
            };
            refuse(r#"Bearer error="invalid_token""#, &format!("the token {why}"))
        })
    }
}
