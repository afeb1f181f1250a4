//! Telling a file that was saved during a build from one that the build wrote.
//!
//! Nothing shows who wrote a file. A save must never be missed, so a change during a build leads to another build,
//! until the same file has changed during several in a row.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use crate::output::note;

/// A file that changes during this many builds in a row is taken to be written by them.
const SAME_FILE: u32 = 3;
/// The most builds in a row that changes during builds may cause, as when each writes a file with a new name.
const ANY_FILES: u32 = 6;

#[derive(Default)]
pub struct Rebuilds {
    /// Each file that changed during the last build, and during how many builds in a row it has.
    streaks: BTreeMap<PathBuf, u32>,
    /// The builds since one after which nothing had changed.
    in_a_row: u32,
}

impl Rebuilds {
    /// Whether the files that `changed` during the last build call for another.
    pub fn is_needed(&mut self, changed: BTreeSet<PathBuf>) -> bool {
        let count = |path: PathBuf| {
            let streak = self.streaks.get(&path).map_or(1, |streak| streak.saturating_add(1));
            (path, streak)
        };
        self.streaks = changed.into_iter().map(count).collect();
        self.warn_of(|streak| streak >= SAME_FILE);
        self.in_a_row += 1;
        let has_saves = self.streaks.values().any(|streak| *streak < SAME_FILE);
        if has_saves && self.in_a_row < ANY_FILES {
            return true;
        }
        self.warn_of(|streak| streak < SAME_FILE);
        self.in_a_row = 0;
        false
    }

    /// Notes that these files `changed` while no build ran, so it is not only builds that write them.
    pub fn saved(&mut self, changed: &BTreeSet<PathBuf>) {
        self.streaks.retain(|path, _| !changed.contains(path));
    }

    fn warn_of(&self, is_meant: impl Fn(u32) -> bool) {
        let mut files =
            self.streaks.iter().filter(|(_, streak)| is_meant(**streak)).map(|(path, _)| path.display());
        let Some(first) = files.next() else { return };
        let more = match files.count() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        note(format!(
            "warning: the build seems to write {first}{more}, so that does not start another build; list what it \
             writes in .gitignore or, if the change was yours, save a change again"
        ));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether each build, with the files that changed during it, is followed by another.
    fn decisions(builds: &[&str]) -> Vec<bool> {
        let mut rebuilds = Rebuilds::default();
        builds
            .iter()
            .map(|files| rebuilds.is_needed(files.split_whitespace().map(PathBuf::from).collect()))
            .collect()
    }

    #[test]
    fn a_save_during_a_build_counts_beside_a_file_that_every_build_writes() {
        let builds = ["stamp", "stamp", "stamp", "stamp", "stamp main.rs", "stamp"];
        assert_eq!(decisions(&builds), [true, true, false, false, true, false]);
    }

    #[test]
    fn a_build_that_writes_a_new_name_each_time_stops_too() {
        assert_eq!(decisions(&["1", "2", "3", "4", "5", "6"]), [true, true, true, true, true, false]);
    }
}
