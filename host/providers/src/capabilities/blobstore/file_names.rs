//! Any name as exactly one part of a path. A name that can be a file's stays as it is.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

/// Starts every file name that is not the name itself.
const MARK: &str = "%%";
const ESCAPED: &AsciiSet = &CONTROLS.add(b'/').add(b'%');
/// Where uploads wait. No name maps to it.
pub(super) const UPLOADS: &str = "%%%uploads";
pub(super) const MAX_LENGTH: usize = 255;

/// `None` if it would be too long.
pub(super) fn to_file(name: &str) -> Option<String> {
    let is_plain = !matches!(name, "" | "." | "..") && !name.starts_with(MARK) && !name.contains(['/', '\0']);
    let file =
        if is_plain { name.to_owned() } else { format!("{MARK}{}", utf8_percent_encode(name, ESCAPED)) };
    (file.len() <= MAX_LENGTH).then_some(file)
}

/// `None` for a file that no name maps to.
pub(super) fn from_file(file: &str) -> Option<String> {
    let name = match file.strip_prefix(MARK) {
        Some(escaped) => percent_decode_str(escaped).decode_utf8().ok()?.into_owned(),
        None => file.to_owned(),
    };
    (to_file(&name)? == file).then_some(name)
}

#[cfg(test)]
mod tests {
    use std::path::{Component, Path};

    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn ordinary_names_are_kept_and_the_uploads_are_nobodys() {
        assert_eq!(to_file("100% Zoë.txt").unwrap(), "100% Zoë.txt");
        assert_eq!(from_file(UPLOADS), None);
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 2000, ..Config::default() })]

        #[test]
        fn every_name_is_one_plain_part_and_comes_back(name in "[./%2Fé\\\\\u{0}]{0,6}") {
            let file = to_file(&name).unwrap();
            prop_assert!(matches!(Path::new(&file).components().collect::<Vec<_>>()[..], [Component::Normal(part)] if part == &*file));
            prop_assert_eq!(from_file(&file), Some(name));
        }
    }
}
