//! Which requests to a port are a site's.

use std::fmt;

use percent_encoding::percent_decode_str;

use crate::LinkError;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Scope {
    /// In lower case: a name, or `*.` and the name that it is under.
    host: Option<String>,
    /// Without a slash at its end, so it is empty for every path.
    path: String,
}

pub(super) fn host_pattern(text: &str) -> Result<String, String> {
    let host = text.trim().trim_end_matches('.').to_ascii_lowercase();
    let name = host.strip_prefix("*.").unwrap_or(&host);
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte)) {
        return Err("expected a name such as api.example.com or *.example.com, without a port".to_owned());
    }
    Ok(host)
}

pub(super) fn prefix(text: &str) -> Result<String, String> {
    let path = text.trim();
    let is_plain = path.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#*".contains(&byte));
    if !path.starts_with('/') || !is_plain || normal(path) != path.trim_end_matches('/') {
        return Err("expected a plain prefix such as /api".to_owned());
    }
    Ok(normal(path))
}

impl Scope {
    pub fn new(name: Option<&str>, path: Option<&str>) -> Result<Self, LinkError> {
        Ok(Self {
            host: name.map(host_pattern).transpose().map_err(|rule| LinkError::invalid("HOST", rule))?,
            path: prefix(path.unwrap_or("/")).map_err(|rule| LinkError::invalid("PATH", rule))?,
        })
    }

    pub fn path(&self) -> &str {
        &self.path
    }

    /// What a host's name must end with, or else the one name that it must be.
    pub fn ending(&self) -> Result<&str, &str> {
        self.host.as_deref().map_or(Ok(""), |host| host.strip_prefix('*').ok_or(host))
    }

    /// How closely it fits a host's name: an exact one is closest, and none at all least.
    pub fn fit_to_host(&self, name: &str) -> Option<usize> {
        let Some(own) = &self.host else { return Some(0) };
        let name = name.trim_end_matches('.').as_bytes();
        let own = own.as_bytes();
        match own.strip_prefix(b"*") {
            Some(suffix) => name
                .get(name.len().checked_sub(suffix.len())?..)?
                .eq_ignore_ascii_case(suffix)
                .then_some(own.len()),
            None => name.eq_ignore_ascii_case(own).then_some(usize::MAX),
        }
    }

    /// How closely it fits a request, if at all: by host first, and then by the length of its path.
    pub fn fit(&self, host: &str, path: &str) -> Option<(usize, usize)> {
        let is_under = path
            .strip_prefix(&self.path)
            .is_some_and(|rest| self.path.is_empty() || rest.is_empty() || rest.starts_with('/'));
        Some((self.fit_to_host(host).filter(|_| is_under)?, self.path.len()))
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.path)?;
        self.host.as_ref().map_or(Ok(()), |host| write!(f, " for {host}"))
    }
}

/// The name, without a port, that a request is for.
pub(super) fn host<B>(request: &hyper::Request<B>) -> &str {
    let from_header = || request.headers().get(hyper::header::HOST)?.to_str().ok()?.split(':').next();
    request.uri().host().or_else(from_header).unwrap_or_default()
}

/// What `path` means to an actor that decodes it and resolves its dots, without a slash at its end.
pub(super) fn normal(path: &str) -> String {
    let decoded = percent_decode_str(path).decode_utf8_lossy();
    let mut parts = Vec::new();
    for part in decoded.split(['/', '\\']) {
        match part {
            "" | "." => {}
            ".." => drop(parts.pop()),
            part => parts.push(part),
        }
    }
    parts.iter().map(|part| format!("/{part}")).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn a_path_fits_at_a_slash_and_a_host_in_any_case() {
        let scope = Scope::new(Some("*.Example.test"), Some("/api/")).unwrap();
        assert!(
            scope.fit("A.example.TEST.", "/api").is_some()
                && scope.fit("a.b.example.test", "/api/x").is_some()
        );
        for (host, path) in [
            ("example.test", "/api"),
            ("aexample.test", "/api"),
            ("a.example.test", "/apiary"),
            ("é", "/api"),
        ] {
            assert_eq!(scope.fit(host, path), None, "{host}{path}");
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn a_normal_path_has_no_empty_or_dotted_part(path in "(/|\\.|%2e|%2F|a){0,12}") {
            let normal = normal(&path);
            prop_assert!(normal.split('/').skip(1).all(|part| !matches!(part, "" | "." | "..")), "{}", normal);
            prop_assert!(Scope::new(None, Some(&(normal + "/"))).is_ok());
        }
    }
}
