//! Provider archives.

#![no_main]

use espalier_claims::archive::Archive;
use espalier_protocol::limits::Limits;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| check(bytes));

fn check(bytes: &[u8]) {
    const LIMIT: usize = 1 << 20;
    let limits = Limits::default();
    limits.unpacked.set(LIMIT as u64).unwrap();
    if let Ok(archive) = Archive::read_with(bytes, |_| true, &limits) {
        assert!(archive.executables.values().map(Vec::len).sum::<usize>() <= LIMIT);
        assert_eq!(archive.executables.len(), archive.targets.len());
    }
}
