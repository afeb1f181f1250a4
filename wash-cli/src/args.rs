//! Kinds of argument that several commands share.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use anyhow::{Context, Result, bail};
use espalier_protocol::limits::Limits;
use espalier_protocol::program::Variables;
use espalier_protocol::{StringMap, text};

/// Reads `name=value` words. The error does not repeat a word, which could be a misplaced secret.
pub fn pairs(what: &str, words: &[String]) -> Result<StringMap> {
    let mut map = StringMap::new();
    for (index, word) in words.iter().enumerate() {
        match word.split_once('=') {
            Some((name, value)) if !name.is_empty() => {
                if map.insert(name.to_owned(), value.to_owned()).is_some_and(|earlier| earlier != value) {
                    bail!("the {what} {name:?} is given twice, with different values");
                }
            }
            _ => bail!("{what} number {} is not of the form name=value", index + 1),
        }
    }
    Ok(map)
}

/// Fails if a value stands where a name should, without repeating it.
pub fn check_not_a_pair(name: &str) -> Result<()> {
    anyhow::ensure!(!name.contains('='), "the name is missing: it goes before the keys and values");
    Ok(())
}

/// Reads `NAME=VALUE` words, in their order. A name alone takes this process's value, if it has one.
pub fn variable_list(words: &[String]) -> Vec<(String, String)> {
    let read = |word: &String| match word.split_once('=') {
        Some((name, value)) => Some((name.to_owned(), value.to_owned())),
        None => Some((word.clone(), crate::environment::GIVEN.get(word)?.clone())),
    };
    words.iter().filter_map(read).collect()
}

/// The same for a lattice, where the last value for a name wins.
pub fn variables(words: &[String]) -> Result<Variables> {
    let variables = Variables(variable_list(words).into_iter().collect());
    variables.check().map(|()| variables).map_err(anyhow::Error::msg)
}

/// `given` as a reference that a host understands: the path of a file here becomes `file://…`.
pub fn reference(given: &str) -> Result<String> {
    // An absolute path after `file://` is one on the host, which may be another machine.
    let relative = given.strip_prefix("file://").filter(|path| !path.starts_with('/'));
    let given = relative.unwrap_or(given);
    let path = Path::new(given);
    let looks_like_a_file = relative.is_some()
        || given.starts_with(['.', '/'])
        || [".wasm", ".wat", ".par", ".par.gz"].iter().any(|ending| given.ends_with(ending))
            && !given.contains(':');
    if !looks_like_a_file && !path.is_file() {
        return Ok(given.to_owned());
    }
    let absolute = path.canonicalize().with_context(|| format!("cannot read {given}"))?;
    Ok(format!("file://{}", absolute.to_str().with_context(|| format!("the path of {given} is not UTF-8"))?))
}

/// An address to listen on. Without an IP address, or with `localhost`, it is on loopback.
pub fn address(given: &str) -> Result<SocketAddr, String> {
    let text = given.trim().trim_start_matches("http://").trim_end_matches('/');
    let port = text.strip_prefix("localhost:").or(text.strip_prefix(':')).unwrap_or(text);
    (text.parse().or_else(|_| port.parse().map(|port: u16| (Ipv4Addr::LOCALHOST, port).into())))
        .map_err(|_| "expected a port, or an IP address and a port such as 127.0.0.1:8000".to_owned())
}

/// The text in `path`, if it is JSON.
pub fn json_file(path: &Path) -> Result<String> {
    let json = text_file(path)?;
    serde_json::from_str::<serde::de::IgnoredAny>(&json)
        .with_context(|| format!("cannot read {}: it is not JSON", path.display()))?;
    Ok(json)
}

/// The text in `path`, however an editor saved it.
pub fn text_file(path: &Path) -> Result<String> {
    let limit = Limits::default().text_file;
    let read = || {
        let mut bytes = Vec::new();
        std::io::Read::read_to_end(
            &mut std::io::Read::take(std::fs::File::open(path)?, limit.get() as u64 + 1),
            &mut bytes,
        )?;
        anyhow::ensure!(bytes.len() as u64 <= limit.get() as u64, "it is larger than {limit}");
        Ok(text::decode(&bytes)?)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// The first of these environment variables that is set and not empty.
pub fn variable(names: &[&str]) -> Option<String> {
    names.iter().find_map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()))
}

/// The lattice that a flag, one of its two variables, a context, or the default names.
pub fn lattice(flag: Option<&str>, context: &crate::ctx::Context) -> String {
    let given = flag.map(str::to_owned).or_else(|| variable(&["WASMCLOUD_LATTICE_PREFIX"]));
    given.or_else(|| context.lattice.clone()).unwrap_or_else(|| "default".to_owned())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn a_bad_pair_is_named_by_its_place_only() {
        let error = pairs("link value", &["a=1".into(), "hunter2".into()]).unwrap_err().to_string();
        assert_eq!(error, "link value number 2 is not of the form name=value");
    }

    #[test]
    fn an_address_is_read_as_people_write_it() {
        for given in ["8080", ":8080", "localhost:8080", "http://127.0.0.1:8080/"] {
            assert_eq!(address(given).unwrap().to_string(), "127.0.0.1:8080");
        }
        assert!(["", "localhost", "example.com:80", ":70000"].iter().all(|given| address(given).is_err()));
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn any_value_survives(map in prop::collection::btree_map("[^=]{1,8}", ".{0,12}", 0..4)) {
            let words: Vec<String> = map.iter().map(|(name, value)| format!("{name}={value}")).collect();
            prop_assert_eq!(pairs("value", &words).unwrap(), map);
        }
    }
}
