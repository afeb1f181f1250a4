//! The proof that a call over NATS comes from the cluster.

use std::time::Instant;

use data_encoding::BASE64URL_NOPAD;
use espalier_protocol::limits::{Limit, Limits};
use espalier_protocol::{Call, Invocation, hex_sha256};
use nkeys::KeyPair;
use serde::{Deserialize, Serialize};

use crate::{Claims, TokenError, human_time, unix_now};

/// How far the time of signing may be from the receiver's clock, in seconds. Classic peers set no
/// expiry, so this is judged from `iat`.
pub(crate) const WINDOW_SECONDS: u64 = 120;

#[derive(Serialize, Deserialize)]
struct InvocationClaims {
    target_url: String,
    origin_url: String,
    hash: String,
    #[serde(default, rename = "espalier")]
    context: CallContext,
}

/// What Espalier hosts add to a call's token. A call from a classic peer has the default.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CallContext {
    /// How long the caller will still wait. It is relative, so clocks need not agree.
    pub timeout_ms: Option<u64>,
    /// The keys of the actors that are waiting for this call, outermost first.
    pub callers: Vec<String>,
    /// Where the caller takes the response of a streamed call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stream: Option<StreamOffer>,
}

impl CallContext {
    /// That of `call`, if it is sent now.
    pub fn of(call: &Call, stream: Option<StreamOffer>) -> Self {
        let remaining = call.deadline.saturating_duration_since(Instant::now());
        Self {
            timeout_ms: u64::try_from(remaining.as_millis()).ok(),
            callers: call.callers.iter().map(|caller| caller.public_key.clone()).collect(),
            stream,
        }
    }
}

/// How the target's host reaches the caller's ends of a streamed call.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct StreamOffer {
    /// Where the subjects of its requests start.
    pub subject: String,
    /// Whether there is a request's body to ask for.
    pub has_request: bool,
}

/// Why a call is not believed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ProofError {
    /// Its token is not acceptable.
    #[error(transparent)]
    Token(#[from] TokenError),
    /// Another cluster signed it.
    #[error(
        "it is signed by {0}, which is not among this host's cluster issuers; give both ends the same \
         --cluster-seed, or add that key to --cluster-issuers"
    )]
    ForeignCluster(String),
    /// It was signed long ago, or on a machine whose clock is off.
    #[error("it was signed at {}, more than {WINDOW_SECONDS} s from this host's clock; check both clocks", human_time(*.0))]
    Stale(u64),
    /// Its token was made for another call.
    #[error("its {0} is not the one that was signed")]
    Altered(&'static str),
}

/// A believed token whose body has yet to be compared.
#[derive(Debug)]
#[must_use]
pub struct Proof {
    hash: String,
    context: CallContext,
}

impl Proof {
    /// Checks that `invocation`, which now holds its whole body, is what was signed.
    pub fn verify_body(self, invocation: &Invocation) -> Result<CallContext, ProofError> {
        if self.hash == invocation.hash() { Ok(self.context) } else { Err(ProofError::Altered("body")) }
    }
}

/// Signs outgoing calls with one cluster key, and believes calls signed by a list of them.
#[derive(Debug)]
pub struct Cluster {
    key: KeyPair,
    issuers: Vec<String>,
    token_limit: Limit,
}

impl Cluster {
    /// A member that believes its own key and `other_issuers`.
    pub fn new(key: KeyPair, other_issuers: &[String]) -> Self {
        let mut issuers = vec![key.public_key()];
        for issuer in other_issuers {
            if !issuers.contains(issuer) {
                issuers.push(issuer.clone());
            }
        }
        Self { key, issuers, token_limit: Limits::default().token }
    }

    /// The same, with a host's own limit on tokens.
    pub fn with_limits(self, limits: &Limits) -> Self {
        Self { token_limit: limits.token.clone(), ..self }
    }

    /// The key that signs this member's calls.
    pub fn public_key(&self) -> &str {
        &self.issuers[0]
    }

    /// Every key whose calls are believed.
    pub fn issuers(&self) -> &[String] {
        &self.issuers
    }

    /// Wraps `call` for the way from `host_id` over NATS.
    pub fn sign(&self, call: &Call, host_id: &str) -> Result<Invocation, TokenError> {
        self.sign_as(uuid::Uuid::new_v4().to_string(), call, host_id, None)
    }

    /// Like [`Self::sign`], with an `id` that no other call has.
    pub fn sign_as(
        &self,
        id: String,
        call: &Call,
        host_id: &str,
        stream: Option<StreamOffer>,
    ) -> Result<Invocation, TokenError> {
        let mut invocation = Invocation {
            origin: (*call.origin).clone(),
            target: (*call.target).clone(),
            operation: call.operation.to_string(),
            msg: call.body.clone(),
            id,
            encoded_claims: String::new(),
            host_id: host_id.to_owned(),
            content_length: call.body.len() as u64,
            trace_context: call.trace_context(),
        };

        let details = InvocationClaims {
            target_url: invocation.target_url(),
            origin_url: invocation.origin.url(),
            hash: invocation.hash(),
            context: CallContext::of(call, stream),
        };
        let mut claims = Claims::new(&self.key, invocation.id.clone(), details);
        claims.expires = Some(claims.issued_at + WINDOW_SECONDS);
        invocation.encoded_claims = claims.encode(&self.key)?;
        Ok(invocation)
    }

    /// Proves that `bytes` are piece `number` of the request's body that is streamed under `subject`.
    pub fn sign_piece(&self, subject: &str, number: u64, bytes: &[u8]) -> Option<String> {
        self.sign_statement(&piece(subject, number, bytes))
    }

    /// Whether a believed key made `proof` with [`Self::sign_piece`], for exactly this.
    pub fn believes_piece(&self, proof: &str, subject: &str, number: u64, bytes: &[u8]) -> bool {
        self.verify_statement(proof, &piece(subject, number, bytes))
    }

    /// Signs `statement`, which must have a space, so that it can never pass for a token.
    pub(crate) fn sign_statement(&self, statement: &str) -> Option<String> {
        let signature = self.key.sign(statement.as_bytes()).ok()?;
        Some(format!("{}.{}", self.public_key(), BASE64URL_NOPAD.encode(&signature)))
    }

    pub(crate) fn verify_statement(&self, proof: &str, statement: &str) -> bool {
        let verify = || {
            let (issuer, signature) = proof.split_once('.')?;
            let key = KeyPair::from_public_key(self.issuers.iter().find(|known| *known == issuer)?).ok()?;
            key.verify(statement.as_bytes(), &BASE64URL_NOPAD.decode(signature.as_bytes()).ok()?).ok()
        };
        verify().is_some()
    }

    /// Checks that a believed key signed exactly this call, recently.
    pub fn verify(&self, invocation: &Invocation) -> Result<CallContext, ProofError> {
        self.verify_envelope(invocation)?.verify_body(invocation)
    }

    /// Checks everything but the body, which a stranger must not be able to make a host fetch.
    pub fn verify_envelope(&self, invocation: &Invocation) -> Result<Proof, ProofError> {
        self.verify_at(invocation, unix_now())
    }

    fn verify_at(&self, invocation: &Invocation, now: u64) -> Result<Proof, ProofError> {
        let claims = Claims::<InvocationClaims>::decode_with(&invocation.encoded_claims, &self.token_limit)?;
        if !self.issuers.contains(&claims.issuer) {
            return Err(ProofError::ForeignCluster(claims.issuer));
        }
        if claims.issued_at.abs_diff(now) > WINDOW_SECONDS {
            return Err(ProofError::Stale(claims.issued_at));
        }
        claims.check_time(now)?;
        let signed = &claims.details;
        let comparisons = [
            ("id", claims.subject == invocation.id),
            ("origin", signed.origin_url == invocation.origin.url()),
            ("target or operation", signed.target_url == invocation.target_url()),
        ];
        match comparisons.into_iter().find(|(_, same)| !same) {
            Some((part, _)) => Err(ProofError::Altered(part)),
            None => Ok(Proof { hash: claims.details.hash, context: claims.details.context }),
        }
    }
}

/// What is signed for a piece.
fn piece(subject: &str, number: u64, bytes: &[u8]) -> String {
    format!("espalier piece {subject} {number} {}", hex_sha256(&[bytes]))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use espalier_protocol::Entity;

    use super::*;

    fn signed() -> (Cluster, Invocation) {
        let cluster = Cluster::new(KeyPair::new_cluster(), &[]);
        let origin = Arc::new(Entity::actor("MA"));
        let target = Arc::new(Entity::actor("MB"));
        let deadline = Instant::now() + Duration::from_secs(5);
        let mut call = Call::new(origin.clone(), target, "Op", "body".into(), deadline);
        call.callers.push(origin);
        let invocation = cluster.sign(&call, "NH").unwrap();
        (cluster, invocation)
    }

    #[test]
    fn the_deadline_and_callers_travel_with_the_call() {
        let (cluster, invocation) = signed();
        let context = cluster.verify(&invocation).unwrap();
        assert_eq!(context.callers, ["MA"]);
        assert!(context.timeout_ms.is_some_and(|remaining| remaining <= 5000));
    }

    #[test]
    fn every_signed_part_is_compared() {
        type Change = fn(&mut Invocation);
        let changes: [(&str, Change); 6] = [
            ("id", |call| call.id.push('0')),
            ("origin", |call| call.origin.public_key.push('X')),
            ("target", |call| call.target.public_key.push('X')),
            ("operation", |call| call.operation.push('X')),
            ("body", |call| call.msg = "bodz".into()),
            ("body", |call| call.msg.clear()),
        ];
        for (part, change) in changes {
            let (cluster, mut invocation) = signed();
            change(&mut invocation);
            let error = cluster.verify(&invocation).unwrap_err();
            assert!(matches!(error, ProofError::Altered(named) if named.contains(part)), "{part}: {error}");
        }
    }

    #[test]
    fn another_cluster_is_believed_only_when_listed() {
        let (sender, invocation) = signed();
        let stranger = Cluster::new(KeyPair::new_cluster(), &[]);
        assert!(matches!(stranger.verify(&invocation), Err(ProofError::ForeignCluster(_))));
        assert!(Cluster::new(KeyPair::new_cluster(), sender.issuers()).verify(&invocation).is_ok());
    }

    #[test]
    fn a_streamed_piece_is_believed_only_in_its_place() {
        let (cluster, _) = signed();
        let proof = cluster.sign_piece("s", 1, b"body").unwrap();
        assert!(cluster.believes_piece(&proof, "s", 1, b"body"));
        for (subject, number, bytes) in [("t", 1, b"body"), ("s", 2, b"body"), ("s", 1, b"bodz")] {
            assert!(!cluster.believes_piece(&proof, subject, number, bytes));
        }
        assert!(!signed().0.believes_piece(&proof, "s", 1, b"body"));
    }

    #[test]
    fn a_captured_call_goes_stale() {
        let (cluster, invocation) = signed();
        for now in [unix_now() + 2 * WINDOW_SECONDS, unix_now() - 2 * WINDOW_SECONDS] {
            assert!(matches!(cluster.verify_at(&invocation, now), Err(ProofError::Stale(_))));
        }
    }
}
