//! The msgpack envelopes of a call that crosses NATS.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::lenient::nullable;
use crate::{
    CallErrorKind, CallResult, Entity, StringMap, TRACEPARENT, TRACESTATE, Trace, TraceState, hex_sha256,
};

/// The largest body that travels in its envelope. Classic peers look for a larger one in the object store.
pub const INLINE_BODY: usize = 900 << 10;
/// No envelope nests this deeply; the limit keeps unknown fields from exhausting the stack.
const MAX_NESTING: usize = 32;

/// A call as it travels between hosts and providers.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invocation {
    /// Who calls.
    pub origin: Entity,
    /// Who is called.
    pub target: Entity,
    /// Such as `KeyValue.Get`.
    pub operation: String,
    /// The body.
    #[serde(default, deserialize_with = "nullable")]
    pub msg: Bytes,
    /// Unique to this call.
    pub id: String,
    /// The token that proves the call comes from the cluster.
    pub encoded_claims: String,
    /// The sending host. It is not signed, so nothing may depend on it.
    #[serde(default, deserialize_with = "nullable")]
    pub host_id: String,
    /// The size of the whole body.
    #[serde(default, deserialize_with = "nullable")]
    pub content_length: u64,
    /// The headers of its trace. They are not signed.
    #[serde(
        rename = "traceContext",
        default,
        deserialize_with = "headers",
        skip_serializing_if = "StringMap::is_empty"
    )]
    pub trace_context: StringMap,
}

/// A trace is never worth refusing a call for, so a value of any other shape reads as none.
fn headers<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<StringMap, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Headers {
        Map(StringMap),
        Other(serde::de::IgnoredAny),
    }
    Ok(if let Headers::Map(map) = Headers::deserialize(deserializer)? { map } else { StringMap::new() })
}

impl Invocation {
    /// Its place in a trace, if it says so itself. Some peers say it only in a NATS header.
    pub fn trace(&self) -> Option<Trace> {
        Trace::parse(self.trace_context.get(TRACEPARENT)?)
    }

    /// The state of that trace.
    pub fn trace_state(&self) -> Option<TraceState> {
        self.trace().and_then(|_| TraceState::parse(self.trace_context.get(TRACESTATE)?))
    }

    /// Whether the body is in the object store, under the call's id.
    pub fn is_stored(&self) -> bool {
        self.content_length > self.msg.len() as u64
    }

    /// The target and the operation, as the token names them.
    pub fn target_url(&self) -> String {
        format!("{}/{}", self.target.url(), self.operation)
    }

    /// The digest that the token holds. It covers both ends, the operation and the body.
    pub fn hash(&self) -> String {
        let origin = self.origin.url();
        let target = self.target_url();
        hex_sha256(&[origin.as_bytes(), target.as_bytes(), self.operation.as_bytes(), &self.msg])
    }

    /// The bytes to publish.
    pub fn encode(&self) -> Bytes {
        encode(self)
    }

    /// Reads what [`Self::encode`] or a classic peer wrote.
    pub fn decode(bytes: &[u8]) -> Result<Self, rmp_serde::decode::Error> {
        decode(bytes)
    }
}

/// The answer to an [`Invocation`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct InvocationResponse {
    /// The id of the call that this answers.
    #[serde(default, deserialize_with = "nullable")]
    pub invocation_id: String,
    /// The body.
    #[serde(default, deserialize_with = "nullable")]
    pub msg: Bytes,
    /// Present only on failure.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The cause of `error`. Only Espalier hosts send it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error_kind: Option<CallErrorKind>,
    /// The size of the whole body.
    #[serde(default, deserialize_with = "nullable")]
    pub content_length: u64,
    /// The host that answers, if it also takes direct calls.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub direct_host: Option<String>,
}
impl InvocationResponse {
    /// The answer that carries `result`.
    pub fn new(invocation_id: String, result: CallResult) -> Self {
        match result {
            Ok(msg) => Self { invocation_id, content_length: msg.len() as u64, msg, ..Self::default() },
            Err(error) => Self {
                invocation_id,
                error: Some(error.message),
                error_kind: Some(error.kind),
                ..Self::default()
            },
        }
    }

    /// Whether the body is in the object store, under the call's id and `-r`.
    pub fn is_stored(&self) -> bool {
        self.error.is_none() && self.content_length > self.msg.len() as u64
    }

    /// The result that this answer carries, once a stored body has been put back in `msg`.
    pub fn into_result(self) -> CallResult {
        if self.is_stored() {
            return Err(CallErrorKind::Failed.because("the reply's body is shorter than it says"));
        }
        match self.error {
            Some(message) => Err(self.error_kind.unwrap_or(CallErrorKind::Failed).because(message)),
            None => Ok(self.msg),
        }
    }

    /// The bytes to publish.
    pub fn encode(&self) -> Bytes {
        encode(self)
    }

    /// Reads what [`Self::encode`] or a classic peer wrote.
    pub fn decode(bytes: &[u8]) -> Result<Self, rmp_serde::decode::Error> {
        decode(bytes)
    }
}

pub(crate) fn encode(envelope: &impl Serialize) -> Bytes {
    rmp_serde::to_vec_named(envelope).expect("strings, bytes and numbers always encode").into()
}

pub(crate) fn decode<'de, T: Deserialize<'de>>(bytes: &'de [u8]) -> Result<T, rmp_serde::decode::Error> {
    let mut deserializer = rmp_serde::Deserializer::from_read_ref(bytes);
    deserializer.set_max_depth(MAX_NESTING);
    T::deserialize(&mut deserializer)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_hash_matches_the_classic_construction() {
        let provider = "VAG3QITQQ2ODAOWB5TTQSDJ53XK3SHBEIFNK4AYJ5RKAX2UNSCAPHA5M";
        let invocation = Invocation {
            origin: Entity::provider(provider, "wasmcloud:httpserver", "default"),
            target: Entity::actor("MBCFOPM6JW2APJLXJD3Z5O4CN7CPYJ2B4FTKLJUR5YR5MITIU7HD3WD5"),
            operation: "HttpServer.HandleRequest".into(),
            msg: "hi".into(),
            ..Invocation::default()
        };
        assert_eq!(invocation.hash(), "452B50FB114BF8AB7668AAAA207864EC76911F4C0928F6C638B7618FD9210CEC");
    }

    #[test]
    fn a_body_may_be_a_string_an_array_or_nil() {
        for (msg, expected) in [(json!("hi"), "hi"), (json!([104, 105]), "hi"), (json!(null), "")] {
            let bytes = rmp_serde::to_vec_named(&json!({"msg": msg, "error": null})).unwrap();
            assert_eq!(InvocationResponse::decode(&bytes).unwrap().into_result().unwrap(), expected);
        }
    }

    #[test]
    fn a_body_may_be_a_string_that_is_not_utf8() {
        assert_eq!(InvocationResponse::decode(b"\x81\xa3msg\xa2\xff\xfe").unwrap().msg, &b"\xff\xfe"[..]);
    }

    #[test]
    fn an_error_kind_from_a_later_version_still_reads() {
        let bytes = rmp_serde::to_vec_named(&json!({"error": "no", "error_kind": "new"})).unwrap();
        let result = InvocationResponse::decode(&bytes).unwrap().into_result();
        assert_eq!(result, Err(CallErrorKind::Failed.because("no")));
    }

    #[test]
    fn deep_nesting_is_refused() {
        let bytes = [&b"\x81\xa1x"[..], &[0x91; 100_000]].concat();
        assert!(InvocationResponse::decode(&bytes).is_err());
    }
}
