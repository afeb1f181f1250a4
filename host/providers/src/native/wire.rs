//! The server's half of the NATS client protocol, as far as one provider needs it.
//!
//! `tests/fuzz/endpoint.rs` includes this file, so it uses no crate but `bytes`.

use bytes::{Buf, Bytes, BytesMut};

pub(super) const MAX_LINE: usize = 8 << 10;

/// What a client sends.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Operation {
    /// Its options, in JSON.
    Connect(String),
    Ping,
    Pong,
    Subscribe {
        subject: String,
        queue: Option<String>,
        id: String,
    },
    /// After `limit` messages in all, or now.
    Unsubscribe {
        id: String,
        limit: Option<u64>,
    },
    Publish(Publication),
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Publication {
    pub subject: String,
    pub reply: Option<String>,
    /// The whole block, from `NATS/1.0` to the empty line; or nothing.
    pub headers: Bytes,
    pub payload: Bytes,
}

/// Takes the first operation out of `buffer`, if all of it is there. An error is worded as NATS's own.
pub(super) fn decode(buffer: &mut BytesMut, max_payload: usize) -> Result<Option<Operation>, &'static str> {
    const UNKNOWN: &str = "Unknown Protocol Operation";
    let Some(end) = buffer.iter().take(MAX_LINE).position(|byte| *byte == b'\n') else {
        return if buffer.len() < MAX_LINE { Ok(None) } else { Err("Maximum Control Line Exceeded") };
    };
    let line = str::from_utf8(&buffer[..end]).map_err(|_| UNKNOWN)?.trim();
    let (verb, rest) = line.split_once([' ', '\t']).unwrap_or((line, ""));
    let words: Vec<&str> = rest.split_ascii_whitespace().collect();
    let verb = verb.to_ascii_uppercase();
    let owned = |word: &&str| (*word).to_owned();
    let operation = match (verb.as_str(), &words[..]) {
        ("CONNECT", _) => Operation::Connect(rest.to_owned()),
        ("PING", []) => Operation::Ping,
        ("PONG", []) => Operation::Pong,
        ("SUB", [subject, queue @ .., id]) if queue.len() <= 1 => {
            Operation::Subscribe { subject: owned(subject), queue: queue.first().map(owned), id: owned(id) }
        }
        // As with NATS, a limit that is no positive 64-bit number means now.
        ("UNSUB", [id, limit @ ..]) => {
            let limit = limit.first().and_then(|limit| limit.parse::<i64>().ok()?.try_into().ok());
            Operation::Unsubscribe { id: owned(id), limit }
        }
        ("PUB" | "HPUB", [subject, more @ .., size]) => {
            let (reply, header_size) = match (verb.as_str(), more) {
                ("PUB", reply @ ([] | [_])) => (reply.first(), "0"),
                ("HPUB", [reply @ .., header_size]) if reply.len() <= 1 => (reply.first(), *header_size),
                _ => return Err(UNKNOWN),
            };
            let number = |text: &str| text.parse::<usize>().map_err(|_| UNKNOWN);
            let header_size = number(header_size)?;
            let size = number(size)?;
            if size > max_payload || header_size > size {
                return Err("Maximum Payload Violation");
            }
            match buffer.get(end + 1 + size..end + 3 + size) {
                None => return Ok(None),
                Some(b"\r\n") => {}
                Some(_) => return Err(UNKNOWN),
            }
            let subject = owned(subject);
            let reply = reply.map(owned);
            buffer.advance(end + 1);
            let headers = buffer.split_to(header_size).freeze();
            let payload = buffer.split_to(size - header_size).freeze();
            buffer.advance(2);
            return Ok(Some(Operation::Publish(Publication { subject, reply, headers, payload })));
        }
        _ => return Err(UNKNOWN),
    };
    buffer.advance(end + 1);
    Ok(Some(operation))
}

impl Publication {
    /// The bytes that deliver it to the subscription `id`.
    pub fn encode(&self, id: &str) -> Bytes {
        let Self { subject, reply, headers, payload } = self;
        let reply = reply.as_ref().map(|reply| format!("{reply} ")).unwrap_or_default();
        let line = match headers.len() {
            0 => format!("MSG {subject} {id} {reply}{}\r\n", payload.len()),
            size => format!("HMSG {subject} {id} {reply}{size} {}\r\n", size + payload.len()),
        };
        [line.as_bytes(), headers, payload, b"\r\n"].concat().into()
    }
}

/// Whether a subscription to `pattern` hears `subject`.
pub(super) fn matches(pattern: &str, subject: &str) -> bool {
    let mut tokens = subject.split('.');
    for wanted in pattern.split('.') {
        match tokens.next() {
            Some(_) if wanted == ">" => return true,
            Some(token) if wanted == "*" || wanted == token => {}
            _ => return false,
        }
    }
    tokens.next().is_none()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn wildcards_match_whole_tokens() {
        for (pattern, subject, expected) in [
            ("a.*", "a.b", true),
            ("a.*", "a.b.c", false),
            ("a.>", "a.b.c", true),
            ("a.>", "a", false),
            ("a.b", "a.bc", false),
        ] {
            assert_eq!(matches(pattern, subject), expected, "{pattern} {subject}");
        }
    }

    #[test]
    fn nothing_over_a_limit_is_waited_for() {
        for sent in ["PUB a 101\r\n".to_owned(), "HPUB a 9 3\r\n".to_owned(), "x".repeat(MAX_LINE)] {
            assert!(decode(&mut sent.as_str().into(), 100).is_err());
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn a_publication_reads_the_same_in_any_pieces(
            reply in prop::option::of("[a-z0-9]{1,4}"), headers: Vec<u8>, payload: Vec<u8>, piece in 1usize..40,
        ) {
            let to = reply.clone().unwrap_or_default();
            let size = headers.len() + payload.len();
            let line = match headers.len() { 0 => format!("pub a.b {to} {size}\r\n"), part => format!("HPUB a.b {to} {part} {size}\r\n") };
            let mut buffer = BytesMut::new();
            let mut read = Vec::new();
            for bytes in [line.as_bytes(), &headers, &payload, b"\r\nPING\r\n"].concat().chunks(piece) {
                buffer.extend_from_slice(bytes);
                read.extend(std::iter::from_fn(|| decode(&mut buffer, 1000).unwrap()));
            }
            let sent = Publication { subject: "a.b".into(), reply, headers: headers.into(), payload: payload.into() };
            prop_assert_eq!(read, [Operation::Publish(sent), Operation::Ping]);
        }

        #[test]
        fn any_input_is_consumed_waited_for_or_refused(sent in "((H?PUB|(UN)?SUB|PING|é)( [a0-9-]{0,21}){0,5}\r?\n.{0,5}){0,4}") {
            let mut buffer = BytesMut::from(sent.as_str());
            let before = buffer.len();
            let is_taken = matches!(decode(&mut buffer, 100), Ok(Some(_)));
            prop_assert_eq!(is_taken, buffer.len() < before);
        }
    }
}
