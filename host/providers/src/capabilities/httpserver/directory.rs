//! Finding the closest scope for a request, in a time that does not grow with the number of scopes.

use std::borrow::Cow;
use std::ops::Range;

use rpds::RedBlackTreeMapSync as Map;

use super::scope::Scope;

/// What has each path, the latest last.
type Paths<T> = Map<String, Vec<T>>;

/// Things by their scopes. Copying one is cheap.
#[derive(Clone)]
pub(super) struct Directory<T> {
    names: Map<String, Paths<T>>,
    /// By what a name must end with, which is nothing for a scope without a host.
    endings: Map<String, Paths<T>>,
    /// No path or ending has been longer, so no more of a request is looked at.
    longest: usize,
}

impl<T: Clone> Directory<T> {
    pub fn new() -> Self {
        Self { names: Map::default(), endings: Map::default(), longest: 0 }
    }

    /// What has exactly `scope`, the latest last.
    pub fn at(&self, scope: &Scope) -> &[T] {
        let paths = match scope.ending() {
            Ok(ending) => self.endings.get(ending),
            Err(name) => self.names.get(name),
        };
        paths.and_then(|paths| paths.get(scope.path())).map_or(&[], Vec::as_slice)
    }

    pub fn edit(&mut self, scope: &Scope, change: impl FnOnce(&mut Vec<T>)) {
        let mut list = self.at(scope).to_vec();
        change(&mut list);
        let (hosts, host) = match scope.ending() {
            Ok(ending) => (&mut self.endings, ending),
            Err(name) => (&mut self.names, name),
        };
        let paths = hosts.get(host).cloned().unwrap_or_default();
        let paths = if list.is_empty() {
            paths.remove(scope.path())
        } else {
            paths.insert(scope.path().to_owned(), list)
        };
        *hosts = if paths.is_empty() { hosts.remove(host) } else { hosts.insert(host.to_owned(), paths) };
        self.longest = self.longest.max(host.len()).max(scope.path().len());
    }

    /// The latest thing whose scope has the best [`Scope::fit`].
    pub fn closest(&self, host: &str, path: &str) -> Option<&T> {
        let host = host.trim_end_matches('.');
        let host: Cow<'_, str> = match host.bytes().any(|byte| byte.is_ascii_uppercase()) {
            true => host.to_ascii_lowercase().into(),
            false => host.into(),
        };
        let starts = places(&host, host.len().saturating_sub(self.longest)..host.len() + 1, b'.');
        let mut hosts = self
            .names
            .get(&*host)
            .into_iter()
            .chain(starts.filter_map(|start| self.endings.get(&host[start..])));
        hosts.find_map(|paths| {
            let mut ends = places(path, 1..path.len().min(self.longest) + 1, b'/').rev().chain([0]);
            ends.find_map(|end| paths.get(&path[..end]))?.last()
        })
    }
}

/// Those of `range` at which `text` has `mark`, or ends.
fn places(text: &str, range: Range<usize>, mark: u8) -> impl DoubleEndedIterator<Item = usize> {
    range.filter(move |place| text.as_bytes().get(*place).is_none_or(|byte| *byte == mark))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), cases: 2000, failure_persistence: None, ..Config::default() })]

        #[test]
        fn it_finds_what_a_look_at_every_scope_would(
            scopes in prop::collection::vec((prop::option::of("(\\*\\.)?[ab](\\.[ab]){0,2}"), "(/[ab]){0,3}/", any::<bool>()), 0..12),
            host in "[abAé.]{0,2}(\\.[abB]){0,3}\\.?",
            path in "\\*?(/[abé]{0,2}){0,4}",
        ) {
            let mut directory = Directory::new();
            let mut kept = Vec::new();
            for (index, (host, path, stays)) in scopes.iter().enumerate() {
                let scope = Scope::new(host.as_deref(), Some(path)).unwrap();
                directory.edit(&scope, |list| list.push(index));
                if *stays { kept.push((scope, index)) } else { directory.edit(&scope, |list| _ = list.pop()) }
            }
            let best = kept.iter().filter_map(|(scope, index)| Some((scope.fit(&host, &path)?, index))).max();
            prop_assert_eq!(directory.closest(&host, &path), best.map(|(_, index)| index));
        }
    }
}
