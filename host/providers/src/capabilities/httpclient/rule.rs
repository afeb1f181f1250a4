//! Where a link's actor may send requests.

use std::net::{IpAddr, Ipv6Addr};

use url::{Host, Url};

/// Where AWS serves instance credentials over IPv6, although it is not link-local.
const METADATA: Ipv6Addr = Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254);

#[derive(Debug, Clone, PartialEq, Eq)]
enum Pattern {
    Any,
    /// Any name under this one, which starts with a dot.
    Below(String),
    Name(String),
    Address(IpAddr),
}

/// Each pattern, with the port that it is limited to.
#[derive(Debug, Clone)]
pub(super) struct Rule(Vec<(Pattern, Option<u16>)>);

impl Rule {
    pub fn any() -> Self {
        Self(vec![(Pattern::Any, None)])
    }

    /// Gives the number of the first item that cannot be read. An empty list allows nothing.
    pub fn parse(items: &[String]) -> Result<Self, usize> {
        items
            .iter()
            .enumerate()
            .map(|(index, item)| parse_item(item).ok_or(index + 1))
            .collect::<Result<_, _>>()
            .map(Self)
    }

    pub fn is_restricted(&self) -> bool {
        !self.0.contains(&(Pattern::Any, None))
    }

    /// Checks a request, or the target of a redirect.
    pub fn check(&self, url: &Url) -> Result<(), String> {
        let (Some(host), "http" | "https") = (url.host(), url.scheme()) else {
            return Err("the URL must start with http:// or https://".to_owned());
        };
        let target = exact(&host.to_owned());
        let port = url.port_or_known_default();
        let covers = |pattern: &Pattern| match (pattern, &target) {
            (Pattern::Any, Pattern::Address(address)) => !is_link_local(*address),
            (Pattern::Any, _) => true,
            (Pattern::Below(suffix), Pattern::Name(name)) => name.ends_with(suffix),
            _ => *pattern == target,
        };
        match target {
            _ if self
                .0
                .iter()
                .any(|(pattern, only)| covers(pattern) && (only.is_none() || *only == port)) =>
            {
                Ok(())
            }
            Pattern::Address(address) if is_link_local(address) => Err(link_local(&host.to_string())),
            _ => Err(format!("{host}:{} is not among the link's ALLOWED_HOSTS", port.unwrap_or_default())),
        }
    }

    /// Whether a name that is allowed may lead to `address`.
    pub fn may_resolve_to(&self, address: IpAddr) -> bool {
        !is_link_local(address) || self.0.contains(&(Pattern::Address(address.to_canonical()), None))
    }
}

pub(super) fn link_local(host: &str) -> String {
    format!(
        "{host} is link-local, where clouds serve credentials; to allow it, list its address in ALLOWED_HOSTS"
    )
}

fn is_link_local(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => address.is_link_local(),
        // The last are IPv4 addresses behind a NAT64 gateway.
        IpAddr::V6(address) => {
            address.is_unicast_link_local()
                || address == METADATA
                || matches!(address.segments(), [0x64, 0xff9b, .., 0xa9fe, _])
        }
    }
}

fn exact(host: &Host) -> Pattern {
    match host {
        Host::Domain(name) => Pattern::Name(name.trim_end_matches('.').to_owned()),
        Host::Ipv4(address) => Pattern::Address((*address).into()),
        Host::Ipv6(address) => Pattern::Address(address.to_canonical()),
    }
}

fn parse_item(item: &str) -> Option<(Pattern, Option<u16>)> {
    if let Ok(address) = item.parse::<IpAddr>() {
        return Some((Pattern::Address(address.to_canonical()), None));
    }
    let (host, port) = match item.rsplit_once(':').filter(|_| !item.ends_with(']')) {
        Some((host, port)) => (host, Some(port.parse().ok()?)),
        None => (item, None),
    };
    let name = host.strip_prefix("*.").unwrap_or(host);
    let pattern = match Host::parse(name).ok().filter(|_| !name.contains('*')).map(|parsed| exact(&parsed)) {
        _ if host == "*" => Pattern::Any,
        Some(Pattern::Name(parent)) if name != host => Pattern::Below(format!(".{parent}")),
        pattern => pattern.filter(|_| name == host)?,
    };
    Some((pattern, port))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn rule(list: &str) -> Rule {
        Rule::parse(&crate::values::list(list)).unwrap()
    }

    fn allows(list: &str, url: &str) -> bool {
        rule(list).check(&url.parse().unwrap()).is_ok()
    }

    #[test]
    fn a_list_allows_what_it_names_and_no_lookalike() {
        let list = "API.example.test, *.cdn.test, pay.test:443, 127.0.0.1:81, [::1], bücher.test";
        let allowed = [
            "http://api.example.test.:9/",
            "https://a.b.cdn.test",
            "https://pay.test",
            "http://127.1:81",
            "http://[::1]:5",
            "http://xn--bcher-kva.test",
        ];
        for url in allowed {
            assert!(allows(list, url), "{url}");
        }
        let refused = [
            "http://example.test",
            "http://api.example.test.evil.test",
            "http://api.example.test@evil.test",
            "http://cdn.test",
            "http://evilcdn.test",
            "http://pay.test",
            "http://127.0.0.1:82",
            "ftp://api.example.test",
            "file:///etc/passwd",
        ];
        for url in refused {
            assert!(!allows(list, url), "{url}");
        }
        assert!(!allows("", "http://example.test"));
    }

    #[test]
    fn a_link_local_address_must_be_listed_itself_however_it_is_written() {
        for host in ["169.254.7.7", "0xa9fe0707", "2851997447", "169.254.1799", "[::ffff:169.254.7.7]"] {
            assert!(!allows("*", &format!("http://{host}/")), "{host}");
            assert!(allows("*, 169.254.7.7", &format!("http://{host}/")), "{host}");
        }
        for address in
            ["169.254.7.7", "fe80::1", "fd00:ec2::254", "64:ff9b::169.254.7.7", "::ffff:169.254.7.7"]
        {
            assert!(!rule("*, name.test").may_resolve_to(address.parse().unwrap()), "{address}");
            assert!(rule(address).may_resolve_to(address.parse().unwrap()), "{address}");
        }
        assert!(rule("name.test").may_resolve_to("192.0.2.1".parse().unwrap()));
    }

    #[test]
    fn an_item_that_would_not_mean_what_it_says_is_refused() {
        for item in [
            "https://a.test",
            "a.test/path",
            "a.*.test",
            "*a.test",
            "*.127.0.0.1",
            "a.test:x",
            "a b",
            "10.0.0.0/8",
        ] {
            assert_eq!(Rule::parse(&["ok.test".into(), item.into()]).err(), Some(2), "{item}");
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn a_name_allows_only_itself(listed in "[ab]{1,2}(\\.[ab]{1,2}){0,2}", asked in "[ab]{1,2}(\\.[ab]{1,2}){0,2}") {
            let url = format!("http://{asked}/");
            prop_assert_eq!(allows(&listed, &url), listed == asked);
            prop_assert_eq!(allows(&format!("*.{listed}"), &url), asked.ends_with(&format!(".{listed}")));
        }
    }
}
