//! Which subjects an actor may use.
//!
//! The rule is the same on a link's own broker, because that may well be the lattice's by another name.

use espalier_client::PRIVATE_INBOX;
use espalier_protocol::Subjects;

/// A longer subject could pass the server's limit on a line, and it would end the connection.
const MAX_LENGTH: usize = 1024;

/// The starts of subjects that belong to the lattice. Those of NATS itself start with `$`.
#[derive(Clone)]
pub(super) struct SubjectPolicy(Vec<String>);

impl SubjectPolicy {
    pub fn of_any_lattice() -> Self {
        Self(["wasmbus", "wadm", "_GR_", PRIVATE_INBOX].map(str::to_owned).into())
    }

    pub fn new(subjects: &Subjects, more: &[String]) -> Self {
        Self([&Self::of_any_lattice().0, &[subjects.control_prefix().to_owned()][..], more].concat())
    }

    /// Checks a subject to publish on, or to ask for a reply on.
    pub fn check_subject(&self, subject: &str) -> Result<(), String> {
        let tokens = tokens(subject)?;
        if tokens.iter().any(|token| matches!(*token, "*" | ">")) {
            return Err("only a subscription may have wildcards".to_owned());
        }
        check_apart(&tokens, self.0.iter().map(String::as_str))
    }

    /// Checks a subscription, which also must not hear the replies that go to other clients.
    pub fn check_subscription(&self, pattern: &str) -> Result<(), String> {
        let tokens = tokens(pattern)?;
        if matches!(tokens[0], "*" | ">") {
            return Err("it must not start with a wildcard, which would take in the lattice's own subjects"
                .to_owned());
        }
        if tokens[..tokens.len() - 1].contains(&">") {
            return Err("'>' can only be its last part".to_owned());
        }
        check_apart(&tokens, self.0.iter().map(String::as_str).chain(["_INBOX", "_R_"]))
    }
}

pub(super) fn check_queue(name: &str) -> Result<(), String> {
    tokens(name).map(drop)
}

fn tokens(subject: &str) -> Result<Vec<&str>, String> {
    let tokens: Vec<&str> = subject.split('.').collect();
    if subject.len() > MAX_LENGTH
        || tokens.contains(&"")
        || subject.contains(|c: char| c.is_whitespace() || c.is_control())
    {
        return Err(format!(
            "use parts joined by dots, none empty and none with a space, in at most {MAX_LENGTH} bytes"
        ));
    }
    Ok(tokens)
}

fn check_apart<'a>(tokens: &[&str], mut reserved: impl Iterator<Item = &'a str>) -> Result<(), String> {
    if tokens[0].starts_with('$') {
        return Err("subjects that start with $ belong to NATS and JetStream".to_owned());
    }
    let reaches = |prefix: &&str| {
        let mut tokens = tokens.iter();
        let differs = |part: &str| match tokens.next() {
            Some(&">") => Some(false),
            Some(token) if *token == "*" || *token == part || matches!(part, "*" | ">") => None,
            _ => Some(true),
        };
        !prefix.split('.').find_map(differs).unwrap_or(false)
    };
    reserved
        .find(reaches)
        .map_or(Ok(()), |prefix| Err(format!("subjects under {prefix} belong to the lattice")))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn policy() -> SubjectPolicy {
        SubjectPolicy::new(&Subjects::new("default", "my.ctl").unwrap(), &[])
    }

    #[test]
    fn only_an_applications_own_subjects_pass() {
        for subject in ["chat.in", "wasmbusy.a", "my", "my.other", "a.wasmbus", "_INBOX.abc", "é.$"] {
            assert_eq!(policy().check_subject(subject), Ok(()), "{subject}");
        }
        let refused = [
            "wasmbus.ctl.other.ping.hosts",
            "my.ctl.default.get.links",
            "$JS.API.INFO",
            "$KV.a.b",
            "_INBOX.espalier.a.1",
        ];
        for subject in refused.into_iter().chain(["", "a..b", "a b", "a\r\nPUB wasmbus.x 0", "a.*", "a.>"]) {
            assert!(policy().check_subject(subject).is_err(), "{subject}");
        }
    }

    fn matches(pattern: &[&str], subject: &[&str]) -> bool {
        match (pattern, subject) {
            ([">"], [_, ..]) | ([], []) => true,
            ([token, pattern @ ..], [part, subject @ ..]) => {
                (*token == "*" || token == part) && matches(pattern, subject)
            }
            _ => false,
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 2000, ..Config::default() })]

        #[test]
        fn no_subscription_that_passes_hears_a_reserved_subject(
            pattern in prop::collection::vec(prop::sample::select(&["my", "ctl", "wasmbus", "_INBOX", "$JS", "x", "*", ">"]), 1..4),
        ) {
            let reserved: [&[&str]; 5] = [&["my", "ctl", "x"], &["wasmbus", "x"], &["wasmbus", "x", "x"], &["_INBOX", "x"], &["$JS", "x"]];
            let passes = policy().check_subscription(&pattern.join(".")).is_ok();
            prop_assert!(!passes || !reserved.iter().any(|subject| matches(&pattern, subject)));
            prop_assert!(passes || pattern[0] != "x" || pattern.contains(&">"));
        }
    }
}
