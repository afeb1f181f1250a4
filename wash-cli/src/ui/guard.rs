//! Who may use the dashboard. It can start code, so no guest may reach it, and no other site through a user's browser.

use std::net::IpAddr;

use espalier_protocol::hex_sha256;
use hyper::header::{AUTHORIZATION, HOST, ORIGIN};
use hyper::http::uri::Authority;
use hyper::{HeaderMap, StatusCode};

pub(super) struct Guard {
    /// Only its digest, so that the time of a comparison tells nothing of it.
    token: String,
    names: Vec<String>,
}

impl Guard {
    pub fn new(token: &str, names: Vec<String>) -> Self {
        Self { token: hex_sha256(&[token.as_bytes()]), names }
    }

    /// `is_api` unless the request is for the pages themselves, which are the same for everyone.
    pub fn admit(&self, headers: &HeaderMap, is_api: bool) -> Result<(), (StatusCode, &'static str)> {
        let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
        let host = text(HOST.as_str()).filter(|_| headers.get_all(HOST).iter().count() == 1);
        let Some(host) = host.filter(|host| self.is_own(host)) else {
            return Err((
                StatusCode::FORBIDDEN,
                "this is not a name of the dashboard; add it with --allowed-host",
            ));
        };
        let is_own_origin =
            |origin: &str| matches!(origin.split_once("://"), Some(("http" | "https", rest)) if rest == host);
        if !text(ORIGIN.as_str()).is_none_or(is_own_origin)
            || is_api && !matches!(text("sec-fetch-site"), None | Some("same-origin" | "none"))
        {
            return Err((StatusCode::FORBIDDEN, "the dashboard takes no requests from other sites"));
        }
        let shown = text(AUTHORIZATION.as_str()).and_then(|value| value.strip_prefix("Bearer "));
        if is_api && shown.is_none_or(|token| hex_sha256(&[token.as_bytes()]) != self.token) {
            return Err((
                StatusCode::UNAUTHORIZED,
                "the dashboard needs its token; open the link that `wash` has printed, or give the one in WASH_UI_TOKEN",
            ));
        }
        Ok(())
    }

    /// Any other name may be one that a stranger has pointed at this machine.
    fn is_own(&self, host: &str) -> bool {
        let Some(authority) = host.parse::<Authority>().ok().filter(|_| !host.contains('@')) else {
            return false;
        };
        match authority.host().trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(_) => true,
            Err(_) => self
                .names
                .iter()
                .map(String::as_str)
                .chain(["localhost"])
                .any(|name| name.eq_ignore_ascii_case(authority.host())),
        }
    }
}

#[test]
fn only_its_own_pages_get_in() {
    let status = |guard: &Guard, headers: &[(&'static str, &str)]| {
        let headers =
            headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        guard.admit(&headers, true).map_or_else(|(status, _)| status.as_u16(), |()| 200)
    };
    let guard = Guard::new("sesame", vec!["dash.example".into()]);
    let own = ("host", "localhost:4000");
    let token = ("authorization", "Bearer sesame");
    for host in ["localhost:4000", "127.0.0.1:9", "[::1]:4000", "192.0.2.1:4000", "dash.example"] {
        assert_eq!(status(&guard, &[("host", host), ("origin", &format!("http://{host}")), token]), 200);
        assert_eq!(status(&guard, &[("host", host)]), 401, "{host}");
    }
    for host in
        ["evil.example", "localhost.evil.example", "127.0.0.1.evil.example", "evil.example@localhost", ""]
    {
        assert_eq!(status(&guard, &[("host", host), token]), 403, "{host}");
    }
    for other in
        [("origin", "http://localhost:8080"), ("origin", "null"), ("sec-fetch-site", "same-site"), own]
    {
        assert_eq!(status(&guard, &[own, token, other]), 403, "{other:?}");
    }
    assert_eq!(status(&guard, &[own, ("authorization", "Bearer sesam")]), 401);
}
