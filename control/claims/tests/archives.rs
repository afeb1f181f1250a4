//! Provider archives, whole and broken.

#![allow(clippy::unwrap_used, reason = "a helper that cannot do its part fails the test")]

use std::collections::BTreeMap;

use espalier_claims::archive::{self, Archive, ArchiveError};
use espalier_claims::{Claims, KeyPair, ProviderClaims, TokenError};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

fn executables() -> BTreeMap<String, Vec<u8>> {
    [("aarch64-macos".into(), b"for the Mac".repeat(60)), ("x86_64-linux".into(), b"for Linux".repeat(90))]
        .into()
}

fn made(executables: &BTreeMap<String, Vec<u8>>, compress: bool) -> Result<Vec<u8>, ArchiveError> {
    let account = KeyPair::new_account();
    let claims = Claims::new(&account, KeyPair::new_service().public_key(), ProviderClaims::default());
    archive::write(claims, executables, &account, compress)
}

fn read(bytes: &[u8]) -> Result<Archive, ArchiveError> {
    Archive::read(bytes, |_| true)
}

fn tar(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut tar = tar::Builder::new(Vec::new());
    for (name, bytes) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        tar.append_data(&mut header, name, *bytes).unwrap();
    }
    tar.into_inner().unwrap()
}

#[test]
fn only_the_wanted_executable_is_kept() {
    for compress in [false, true] {
        let mut archive =
            Archive::read(&made(&executables(), compress).unwrap(), |target| target == "x86_64-linux")
                .unwrap();
        assert_eq!((archive.targets.len(), archive.executables.len()), (2, 1));
        assert_eq!(archive.take("x86_64-linux").unwrap(), executables()["x86_64-linux"]);
        let error = archive.take("riscv64-linux").unwrap_err().to_string();
        assert!(error.contains("only for: aarch64-macos, x86_64-linux"), "{error}");
    }
}

#[test]
fn an_executable_cannot_be_added_replaced_or_dropped() {
    let token = read(&made(&executables(), false).unwrap()).unwrap().token;
    let signed = executables();
    let whole = [
        ("claims.jwt", token.as_bytes()),
        ("aarch64-macos.bin", &signed["aarch64-macos"]),
        ("x86_64-linux.bin", &signed["x86_64-linux"]),
    ];
    assert!(read(&tar(&whole)).is_ok());
    for extra in ["x86_64-linux.bin", "sub/x86_64-linux.exe", "arm-linux.bin"] {
        let altered = tar(&[&whole[..], &[(extra, b"other")]].concat());
        assert!(matches!(read(&altered), Err(ArchiveError::Altered(_))), "{extra}");
    }
    assert!(matches!(read(&tar(&whole[..2])), Err(ArchiveError::Damaged(_))));
    assert!(matches!(read(&tar(&whole[1..])), Err(ArchiveError::Unsigned)));
}

#[test]
fn a_token_must_be_signed_by_the_account_that_it_names() {
    let claims =
        Claims::new(&KeyPair::new_account(), KeyPair::new_service().public_key(), ProviderClaims::default());
    let forged = tar(&[("claims.jwt", claims.encode(&KeyPair::new_account()).unwrap().as_bytes())]);
    assert!(matches!(read(&forged), Err(ArchiveError::Token(TokenError::BadSignature(_)))));
}

#[test]
fn an_archive_may_not_unpack_past_the_limit() {
    let bomb = made(&[("x86_64-linux".into(), vec![0; 2 << 20])].into(), true).unwrap();
    let limits = espalier_protocol::limits::Limits::default();
    limits.unpacked.set(1 << 20).unwrap();
    assert!(matches!(Archive::read_with(&bomb, |_| true, &limits), Err(ArchiveError::TooLarge(_))));
    let padded = [made(&executables(), false).unwrap(), vec![0; 2 << 20]].concat();
    assert!(matches!(Archive::read_with(&padded, |_| true, &limits), Err(ArchiveError::TooLarge(_))));
}

#[test]
fn a_target_cannot_be_a_path() {
    for target in ["../x-y", "linux", "a.b-c", "", "claims"] {
        assert!(
            matches!(made(&[(target.into(), vec![1])].into(), false), Err(ArchiveError::BadTarget(_))),
            "{target}"
        );
    }
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn damage_is_refused_or_changes_nothing(compress: bool, cut: bool, place: prop::sample::Index, flip in 1u8..) {
        let mut bytes = made(&executables(), compress).unwrap();
        let place = place.index(bytes.len());
        if cut { bytes.truncate(place) } else { bytes[place] ^= flip }
        if let Ok(archive) = read(&bytes) {
            prop_assert!(!(cut && compress));
            prop_assert_eq!(archive.executables, executables());
        }
    }
}
