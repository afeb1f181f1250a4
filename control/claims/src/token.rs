//! JSON web tokens signed with nkeys.
//!
//! Their header names the algorithm `Ed25519`, which standard JWT libraries do not know.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use data_encoding::BASE64URL_NOPAD;
use espalier_protocol::limits::{Limit, Limits};
use espalier_protocol::text::excerpt;
use nkeys::KeyPair;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const HEADER: &str = r#"{"typ":"jwt","alg":"Ed25519"}"#;
/// The revision whose module hash covers every section.
const REVISION: u32 = 3;
/// The last second of the year 9999, beyond which RFC 3339 has no form.
const LAST_PRINTABLE_TIME: u64 = 253_402_300_799;

/// Why a token is not acceptable.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TokenError {
    /// It is not a token of this format.
    #[error("the token is malformed: {0}")]
    Malformed(String),
    /// It was changed after signing, or its issuer did not sign it.
    #[error("the token's signature does not match its issuer {0}")]
    BadSignature(String),
    /// Its time is over.
    #[error("the token expired at {}; sign it again", human_time(*.0))]
    Expired(u64),
    /// Its time has not come.
    #[error("the token is not valid until {}; wait, check this machine's clock, or sign it again", human_time(*.0))]
    NotYetValid(u64),
    /// The key has no seed.
    #[error("cannot sign the token")]
    Sign(#[source] nkeys::error::Error),
}

/// The payload of a token. `T` holds what is particular to its kind.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claims<T> {
    /// Unique to this token.
    #[serde(rename = "jti")]
    pub id: String,
    /// When it was signed, in Unix seconds.
    #[serde(rename = "iat")]
    pub issued_at: u64,
    /// The key that signed it.
    #[serde(rename = "iss")]
    pub issuer: String,
    /// What it is about.
    #[serde(rename = "sub")]
    pub subject: String,
    /// When it stops being valid.
    #[serde(rename = "exp", default, skip_serializing_if = "Option::is_none")]
    pub expires: Option<u64>,
    /// When it starts being valid.
    #[serde(rename = "nbf", default, skip_serializing_if = "Option::is_none")]
    pub not_before: Option<u64>,
    /// What is particular to this kind of token.
    #[serde(rename = "wascap")]
    pub details: T,
    /// The rule by which the signer hashed a module.
    #[serde(rename = "wascap_revision", default, skip_serializing_if = "Option::is_none")]
    pub revision: Option<u32>,
}

impl<T> Claims<T> {
    /// Claims that `issuer` makes now, with no limit in time.
    pub fn new(issuer: &KeyPair, subject: String, details: T) -> Self {
        Self {
            id: uuid::Uuid::new_v4().simple().to_string(),
            issued_at: unix_now(),
            issuer: issuer.public_key(),
            subject,
            expires: None,
            not_before: None,
            details,
            revision: Some(REVISION),
        }
    }

    /// Fails if the claims have expired or are not yet valid at `now`.
    pub fn check_time(&self, now: u64) -> Result<(), TokenError> {
        match (self.expires, self.not_before) {
            (Some(expires), _) if expires < now => Err(TokenError::Expired(expires)),
            (_, Some(not_before)) if not_before > now => Err(TokenError::NotYetValid(not_before)),
            _ => Ok(()),
        }
    }

    /// The token, signed by `issuer`.
    pub fn encode(&self, issuer: &KeyPair) -> Result<String, TokenError>
    where
        T: Serialize,
    {
        let payload = serde_json::to_vec(self).map_err(|error| TokenError::Malformed(error.to_string()))?;
        let mut token =
            format!("{}.{}", BASE64URL_NOPAD.encode(HEADER.as_bytes()), BASE64URL_NOPAD.encode(&payload));
        let signature = issuer.sign(token.as_bytes()).map_err(TokenError::Sign)?;
        token.push('.');
        BASE64URL_NOPAD.encode_append(&signature, &mut token);
        Ok(token)
    }

    /// The claims in `token`, if the issuer that they name signed them. Time is not checked.
    pub fn decode(token: &str) -> Result<Self, TokenError>
    where
        T: DeserializeOwned,
    {
        Self::decode_with(token, &Limits::default().token)
    }

    pub(crate) fn decode_with(token: &str, limit: &Limit) -> Result<Self, TokenError>
    where
        T: DeserializeOwned,
    {
        #[derive(Deserialize)]
        struct Header {
            alg: String,
        }

        if token.len() > limit.get() {
            return Err(TokenError::Malformed(format!("it is longer than {limit}")));
        }
        let [header, payload, signature] = token.splitn(4, '.').collect::<Vec<_>>()[..] else {
            return Err(TokenError::Malformed("it does not have three parts".to_owned()));
        };
        let Header { alg } = json_part("header", header)?;
        if alg != "Ed25519" {
            return Err(TokenError::Malformed(format!(
                "its algorithm is {:?}, not Ed25519",
                excerpt(&alg, 32)
            )));
        }
        let claims: Self = json_part("payload", payload)?;
        let issuer = KeyPair::from_public_key(&claims.issuer)
            .map_err(|_| TokenError::Malformed("its issuer is not a public key".to_owned()))?;
        let signed = &token.as_bytes()[..header.len() + 1 + payload.len()];
        match issuer.verify(signed, &base64_part("signature", signature)?) {
            Ok(()) => Ok(claims),
            Err(_) => Err(TokenError::BadSignature(claims.issuer)),
        }
    }
}

fn base64_part(name: &str, part: &str) -> Result<Vec<u8>, TokenError> {
    BASE64URL_NOPAD
        .decode(part.as_bytes())
        .map_err(|_| TokenError::Malformed(format!("its {name} is not base64url")))
}

fn json_part<T: DeserializeOwned>(name: &str, part: &str) -> Result<T, TokenError> {
    serde_json::from_slice(&base64_part(name, part)?)
        .map_err(|error| TokenError::Malformed(format!("its {name}: {}", excerpt(&error.to_string(), 200))))
}

/// The present time in Unix seconds.
pub fn unix_now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_secs())
}

/// Unix seconds as an RFC 3339 time in UTC.
pub fn human_time(unix_seconds: u64) -> String {
    let time = UNIX_EPOCH + Duration::from_secs(unix_seconds.min(LAST_PRINTABLE_TIME));
    humantime::format_rfc3339_seconds(time).to_string()
}
