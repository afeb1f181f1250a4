//! Signed modules under seeded property tests. `tests/oracles` compares them with `wascap`'s.
#![cfg(test)]

use espalier_claims::module::{self, ModuleError};
use espalier_claims::{ActorClaims, Claims, KeyPair, TokenError};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn signed() -> Vec<u8> {
    let account = KeyPair::new_account();
    let wasm = wat::parse_str(r#"(module (memory 1) (data (i32.const 0) "one") (func))"#);
    let claims = Claims::new(&account, KeyPair::new_module().public_key(), ActorClaims::default());
    module::sign(&wasm.unwrap(), claims, &account).unwrap()
}

#[test]
fn a_token_must_be_signed_by_the_issuer_that_it_names() {
    let claims =
        Claims::new(&KeyPair::new_account(), KeyPair::new_module().public_key(), ActorClaims::default());
    let forged = module::sign(&signed(), claims, &KeyPair::new_account()).unwrap();
    assert!(matches!(module::verify(&forged), Err(ModuleError::Token(TokenError::BadSignature(_)))));
}

#[test]
fn time_limits_are_checked_and_any_time_prints() {
    let mut claims = Claims::new(&KeyPair::new_account(), String::new(), ());
    claims.not_before = Some(10);
    claims.expires = Some(20);
    assert!(matches!(claims.check_time(9), Err(TokenError::NotYetValid(10))));
    assert!(claims.check_time(10).is_ok() && claims.check_time(20).is_ok());
    assert!(matches!(claims.check_time(21), Err(TokenError::Expired(20))));
    assert!(TokenError::NotYetValid(u64::MAX).to_string().contains("9999-12-31"));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_changed_bit_goes_unnoticed(at in any::<prop::sample::Index>(), bit in 0..8u8) {
        let mut signed = signed();
        let at = at.index(signed.len());
        signed[at] ^= 1 << bit;
        prop_assert!(!matches!(module::verify(&signed), Ok(Some(_))));
    }

    #[test]
    fn no_prefix_of_a_signed_module_verifies(cut in any::<prop::sample::Index>()) {
        let signed = signed();
        prop_assert!(!matches!(module::verify(&signed[..cut.index(signed.len())]), Ok(Some(_))));
    }

    #[test]
    fn random_sections_are_never_claims(tail in prop::collection::vec(prop_oneof![0u8..4, any::<u8>()], 0..40)) {
        let bytes = [&b"\0asm\x01\0\0\0"[..], &tail].concat();
        prop_assert!(!matches!(module::verify(&bytes), Ok(Some(_))));
    }

    #[test]
    fn a_token_with_any_issuer_or_signature_is_refused(issuer in "[A-Z2-7]{0,60}|.{0,9}", signature in "[A-Za-z0-9]{0,90}") {
        let key = KeyPair::new_account();
        let claims = Claims { issuer, ..Claims::new(&key, String::new(), ()) };
        prop_assert!(Claims::<()>::decode(&claims.encode(&key).unwrap()).is_err());
        let token = Claims::new(&key, String::new(), ()).encode(&key).unwrap();
        let forged = format!("{}.{signature}", token.rsplit_once('.').unwrap().0);
        prop_assert!(Claims::<()>::decode(&forged).is_err());
    }

    #[test]
    fn any_text_as_a_seed_is_refused(text in "S[A-Z2-7]{40,60}") {
        prop_assert!(espalier_claims::KeyKind::Account.load(&text).is_err());
    }
}
