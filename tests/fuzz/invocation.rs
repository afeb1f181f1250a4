//! Calls, replies, and the parts of a streamed call. What is read must be written as it was read.

#![no_main]

use std::sync::LazyLock;

use espalier_claims::{Cluster, KeyKind};
use espalier_protocol::stream::{Part, RequestHead};
use espalier_protocol::{Invocation, InvocationResponse};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| check(bytes));

fn check(bytes: &[u8]) {
    static CLUSTER: LazyLock<Cluster> =
        LazyLock::new(|| Cluster::new(KeyKind::Cluster.generate().unwrap(), &[]));
    if let Ok(call) = Invocation::decode(bytes) {
        assert!(CLUSTER.verify(&call).is_err());
        let _ = (call.hash(), call.is_stored());
        assert_eq!(Invocation::decode(&call.encode()).unwrap(), call);
    }
    if let Ok(reply) = InvocationResponse::decode(bytes) {
        assert_eq!(InvocationResponse::decode(&reply.encode()).unwrap(), reply);
        let _ = reply.into_result();
    }
    if let Ok(parts) = Part::decode(bytes) {
        assert_eq!(Part::decode(&Part::encode(&parts)).unwrap().len(), parts.len());
    }
    let _ = RequestHead::decode(bytes).map(|head| head.into_request(None));
}
