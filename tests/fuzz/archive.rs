//! Provider archives.

#![no_main]

use espalier_claims::archive::Archive;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| check(bytes));

fn check(bytes: &[u8]) {
    const LIMIT: u64 = 1 << 20;
    if let Ok(archive) = Archive::read_within(bytes, |_| true, LIMIT) {
        assert!(archive.executables.values().map(Vec::len).sum::<usize>() as u64 <= LIMIT);
        assert_eq!(archive.executables.len(), archive.targets.len());
    }
}
