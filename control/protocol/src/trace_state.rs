//! What tracing vendors add to a trace, in the form of W3C's `tracestate`.

use std::sync::Arc;

/// The name of the header, in HTTP and in NATS.
pub const TRACESTATE: &str = "tracestate";
/// The standard allows this many entries, and has at least this many characters passed on.
const MAX_ENTRIES: usize = 32;
const MAX_LENGTH: usize = 512;
/// Entries that are longer than this are the first to go from a list that is too long.
const LONG_ENTRY: usize = 128;

/// A list of valid entries, which a host passes on unchanged. It counts only beside a [`Trace`](crate::Trace).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TraceState(Arc<str>);

impl TraceState {
    /// The valid entries of `header`, as many as fit. `None` if there are none.
    pub fn parse(header: &str) -> Option<Self> {
        let entries = header.split(',').map(|entry| entry.trim_matches([' ', '\t']));
        let mut entries: Vec<&str> = entries.filter(|entry| is_entry(entry)).take(MAX_ENTRIES).collect();
        while entries.iter().map(|entry| entry.len() + 1).sum::<usize>() > MAX_LENGTH + 1 {
            entries.remove(
                entries.iter().rposition(|entry| entry.len() > LONG_ENTRY).unwrap_or(entries.len() - 1),
            );
        }
        (!entries.is_empty()).then(|| Self(entries.join(",").into()))
    }

    /// That of an HTTP request, which may spread it over several headers.
    pub fn of_request(headers: &http::HeaderMap) -> Option<Self> {
        // Most requests have none, and cost only this.
        headers.get(TRACESTATE)?;
        let lines: Vec<&str> =
            headers.get_all(TRACESTATE).iter().filter_map(|line| line.to_str().ok()).collect();
        Self::parse(&lines.join(","))
    }

    /// The header's value.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

fn is_entry(entry: &str) -> bool {
    let Some((key, value)) = entry.split_once('=') else { return false };
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit();
    key.bytes().next().is_some_and(is_plain)
        && key.bytes().all(|byte| is_plain(byte) || b"_-*/@".contains(&byte))
        && value.bytes().all(|byte| matches!(byte, b' '..=b'~') && byte != b'=')
        && [key, value].iter().all(|part| (1..=256).contains(&part.len()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn long_entries_go_first() {
        let long = |key: &str| format!("{key}={}", "x".repeat(250));
        let state = TraceState::parse(&format!("{}, {},c=1234567", long("a"), long("b"))).unwrap();
        assert_eq!(state.as_str(), format!("{},c=1234567", long("a")));
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn valid_entries_are_kept_in_order(entries in prop::collection::vec("[a-z][a-z0-9@]{0,3}=[!-+--<>-~]{1,6}", 1..=32)) {
            let state = TraceState::parse(&entries.join(" ,,Bad=1, ")).unwrap();
            prop_assert_eq!(state.as_str(), entries.join(","));
        }

        #[test]
        fn what_is_kept_fits_a_header(header in "([a-cé]{0,2}=[x =\r\n]{0,2}x{0,200},){0,12}") {
            if let Some(state) = TraceState::parse(&header) {
                prop_assert!(state.as_str().len() <= MAX_LENGTH && http::HeaderValue::try_from(state.as_str()).is_ok());
                prop_assert_eq!(TraceState::parse(state.as_str()), Some(state));
            }
        }
    }
}
