//! Where a request goes: the origin that the rule checks, and the request target as the actor wrote it.
//!
//! A URL parser resolves dots and escapes characters, which breaks a signature over the path and keeps a proxy
//! from passing on what it got. So only the origin is taken from the parser. The target cannot change it.

use std::fmt::Display;

use espalier_protocol::CallError;
use espalier_protocol::CallErrorKind::BadRequest;
use hyper::Uri;
use hyper::header::HeaderValue;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use url::{Position, Url};

/// What a request line cannot carry as it is, beside all that is not ASCII.
const QUERY_ESCAPES: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');
const PATH_ESCAPES: &AsciiSet = &QUERY_ESCAPES.add(b'`').add(b'{').add(b'}');

pub(super) struct Destination {
    pub url: Url,
    /// The path and the query, or `*`.
    target: String,
}

impl Destination {
    /// That of a whole URL, as a classic actor or a redirect gives it.
    pub fn parse(text: &str) -> Result<Self, CallError> {
        let url: Url = text.parse().map_err(invalid)?;
        let target =
            escape(written_target(text.trim()).unwrap_or(&url[Position::BeforePath..Position::AfterQuery]));
        Ok(Self { url, target })
    }

    /// That of a component's request.
    pub fn from_parts(scheme: &str, authority: &str, target: String) -> Result<Self, CallError> {
        Ok(Self {
            url: format!("{scheme}://{authority}/").parse().map_err(invalid)?,
            target: escape(&target),
        })
    }

    /// Where the `location` of a redirect from here leads.
    pub fn join(&self, location: &str) -> Option<Self> {
        let url = self.url.join(location).ok()?;
        let mut target = url.path().to_owned();
        let written = without_fragment(location).split_once('?').map(|(_, query)| query);
        if let Some(query) = written.or(url.query()) {
            target = format!("{target}?{}", utf8_percent_encode(query, QUERY_ESCAPES));
        }
        Some(Self { url, target })
    }

    /// What a message may show, as the rest of a URL may hold a secret.
    pub fn origin(&self) -> String {
        self.url.origin().ascii_serialization()
    }

    pub fn uri(&self) -> Result<Uri, CallError> {
        let root = if self.target.is_empty() || self.target.starts_with('?') { "/" } else { "" };
        let uri = Uri::builder()
            .scheme(self.url.scheme())
            .authority(&self.url[Position::BeforeHost..Position::AfterPort])
            .path_and_query(format!("{root}{}", self.target));
        uri.build().map_err(invalid)
    }

    /// The `Authorization` header for a user and password in the URL.
    pub fn authorization(&self) -> Option<HeaderValue> {
        if self.url.username().is_empty() && self.url.password().is_none() {
            return None;
        }
        let login = format!("{}:{}", self.url.username(), self.url.password().unwrap_or_default());
        let login = data_encoding::BASE64.encode(&percent_decode_str(&login).collect::<Vec<u8>>());
        let mut header = HeaderValue::try_from(format!("Basic {login}")).ok()?;
        header.set_sensitive(true);
        Some(header)
    }
}

fn invalid(error: impl Display) -> CallError {
    BadRequest.because(format!("the request's URL is not valid: {error}"))
}

fn without_fragment(url: &str) -> &str {
    url.split('#').next().unwrap_or_default()
}

/// What follows the authority, unless `url` is one that only a browser's leniency makes valid.
fn written_target(url: &str) -> Option<&str> {
    let (scheme, rest) = without_fragment(url).split_once("://")?;
    let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let is_regular = scheme.bytes().all(|byte| byte.is_ascii_alphabetic())
        && !authority.is_empty()
        && !authority.contains('\\')
        && !url.contains(['\t', '\r', '\n']);
    is_regular.then_some(target)
}

fn escape(target: &str) -> String {
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    utf8_percent_encode(path, PATH_ESCAPES).chain(utf8_percent_encode(query, QUERY_ESCAPES)).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn only_what_a_request_line_cannot_carry_is_escaped() {
        for (url, sent) in [
            ("HTTP://A.test:80?a='1'#b", "http://a.test/?a='1'"),
            (" https://u:p@a.test:8/é b/../%2e?c d ", "https://a.test:8/%C3%A9%20b/../%2e?c%20d"),
            ("http:a.test/b://c/d", "http://a.test/b://c/d"),
            ("http://a.test\\@b.test/", "http://a.test/@b.test/"),
        ] {
            assert_eq!(Destination::parse(url).unwrap().uri().unwrap().to_string(), sent);
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), cases: 2000, failure_persistence: None, ..Config::default() })]

        #[test]
        fn a_request_goes_to_the_origin_that_the_rule_sees(authority in "[ab1.:@/\\\\?#% ]{0,8}", target in "[ab./:@\\\\?#*é ]{0,8}") {
            let whole = Destination::parse(&format!("http://{authority}{target}"));
            let redirected = Destination::parse("http://c/d").unwrap().join(&format!("{authority}{target}"));
            let parts = Destination::from_parts("http", &authority, target);
            for destination in [whole.ok(), redirected, parts.ok()].into_iter().flatten() {
                if let (Ok(uri), "http") = (destination.uri(), destination.url.scheme()) {
                    prop_assert_eq!(uri.host(), destination.url.host_str());
                    prop_assert_eq!(uri.port_u16(), destination.url.port());
                }
            }
        }

        #[test]
        fn a_valid_target_is_sent_as_it_is(target in "(/(\\.|%2e|[a'!$&()*+,;=:@~]){0,3}){1,4}(\\?[a'/?=&%]{0,6})?") {
            let uri = Destination::parse(&format!("http://a.test{target}")).unwrap().uri().unwrap();
            prop_assert_eq!(uri.path_and_query().unwrap().as_str(), target);
        }
    }
}
