//! What a native provider sends to its NATS endpoint. It must read the same in any pieces, never be waited for
//! beyond the limits, and reach a subscriber as it was published.

#![no_main]

// Its crate would bring Wasmtime with it.
#[path = "../../host/providers/src/native/wire.rs"]
mod wire;

use bytes::BytesMut;

use self::wire::{MAX_LINE, Operation, Publication};

const MAX_PAYLOAD: usize = 256;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| check(bytes));

fn check(bytes: &[u8]) {
    let whole = read(bytes, usize::MAX);
    // Each piece has its line searched again, so a long input gets long pieces.
    for piece in [1 + bytes.len() / 128, 2 + bytes.len() / 3] {
        assert_eq!(read(bytes, piece), whole);
    }
    for operation in whole {
        if let Ok(Operation::Publish(publication)) = operation {
            assert!(publication.headers.len() + publication.payload.len() <= MAX_PAYLOAD);
            assert!(wire::matches(&publication.subject, &publication.subject));
            check_round_trip(publication);
        }
    }
}

/// All that the endpoint would take from `bytes`, up to the error at which it hangs up.
fn read(bytes: &[u8], piece: usize) -> Vec<Result<Operation, &'static str>> {
    let mut buffer = BytesMut::new();
    let mut operations = Vec::new();
    for piece in bytes.chunks(piece) {
        buffer.extend_from_slice(piece);
        while let Some(operation) = wire::decode(&mut buffer, MAX_PAYLOAD).transpose() {
            let is_refused = operation.is_err();
            operations.push(operation);
            if is_refused {
                return operations;
            }
        }
        assert!(buffer.len() < MAX_LINE + MAX_PAYLOAD + "\r\n".len());
    }
    operations
}

/// A delivery differs from a publication only in its verb, and in the subscription's id after the subject.
fn check_round_trip(publication: Publication) {
    let subject = &publication.subject;
    let prefix = if publication.headers.is_empty() { "" } else { "H" };
    let delivery = publication.encode("7");
    let rest = delivery.strip_prefix(format!("{prefix}MSG {subject} 7 ").as_bytes()).unwrap();
    let sent = [format!("{prefix}PUB {subject} ").as_bytes(), rest].concat();
    // A line that ended in a bare line feed has grown by a byte, which may be one too many.
    if sent.iter().take(MAX_LINE).any(|byte| *byte == b'\n') {
        assert_eq!(read(&sent, usize::MAX), [Ok(Operation::Publish(publication))]);
    }
}
