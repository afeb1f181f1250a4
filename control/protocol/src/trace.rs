//! A call's place in a trace, in the form of W3C's `traceparent`.

use std::fmt;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

/// The name of the header, in HTTP and in NATS.
pub const TRACEPARENT: &str = "traceparent";

/// The trace that a call belongs to, and the span that makes the call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trace {
    /// The same for every span of the trace.
    pub id: [u8; 16],
    /// The caller's span.
    pub parent: [u8; 8],
    /// Whether the caller records its span.
    pub is_sampled: bool,
}

impl Trace {
    /// `None` unless `header` is valid. The standard has such a header ignored, not refused.
    pub fn parse(header: impl AsRef<[u8]>) -> Option<Self> {
        let mut fields = header.as_ref().trim_ascii().splitn(5, |byte| *byte == b'-');
        let [version] = hex(fields.next()?)?;
        let id = hex(fields.next()?)?;
        let parent = hex(fields.next()?)?;
        let [flags] = hex(fields.next()?)?;
        // A later version may add fields.
        let is_known = version != 0xff && (version > 0 || fields.next().is_none());
        (is_known && id != [0; 16] && parent != [0; 8]).then_some(Self {
            id,
            parent,
            is_sampled: flags & 1 == 1,
        })
    }

    /// That of an HTTP request.
    pub fn of_request(headers: &http::HeaderMap) -> Option<Self> {
        Self::parse(headers.get(TRACEPARENT)?)
    }

    /// Its id, as tracing tools show it.
    pub fn id_text(&self) -> String {
        HEXLOWER.encode(&self.id)
    }
}

fn hex<const N: usize>(digits: &[u8]) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    (digits.len() == 2 * N && HEXLOWER.decode_mut(digits, &mut bytes).is_ok()).then_some(bytes)
}

impl fmt::Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "00-{}-{}-0{}", self.id_text(), HEXLOWER.encode(&self.parent), u8::from(self.is_sampled))
    }
}

#[test]
fn only_a_valid_header_continues_a_trace() {
    let good = format!("00-{}-{}-01", "ab".repeat(16), "cd".repeat(8));
    assert_eq!(Trace::parse(&good), Some(Trace { id: [0xab; 16], parent: [0xcd; 8], is_sampled: true }));
    assert_eq!(Trace::parse(format!("01{}-more", &good[2..])), Trace::parse(&good));
    let zeroed = [good.replace("ab", "00"), good.replace("cd", "00")];
    let others =
        [good.to_uppercase(), format!("ff{}", &good[2..]), format!("{good}-more"), good[..54].to_owned()];
    for bad in zeroed.into_iter().chain(others) {
        assert_eq!(Trace::parse(&bad), None, "{bad}");
    }
}
