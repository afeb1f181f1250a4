//! Our tokens and signed modules against those of the published `wascap`.

use espalier_claims::module::{self, ModuleError};
use espalier_claims::{ActorClaims, AuthorityClaims, Claims, KeyPair, ProviderClaims, normalise_alias};

fn wasm(answer: i32) -> Vec<u8> {
    let text = format!(
        r#"(module (import "wasmbus" "__console_log" (func (param i32 i32))) (memory (export "memory") 1)
             (global i32 (i32.const 7)) (data (i32.const 0) "one") (data (i32.const 9) "{}")
             (func (export "__guest_call") (param i32 i32) (result i32) i32.const {answer}))"#,
        "two".repeat(100)
    );
    wat::parse_str(text).unwrap()
}

fn sign(wasm: &[u8]) -> Vec<u8> {
    let account = KeyPair::new_account();
    let details = ActorClaims {
        name: Some("echo".into()),
        caps: Some(vec!["wasmcloud:httpserver".into()]),
        call_alias: Some("a/b".into()),
        ..ActorClaims::default()
    };
    module::sign(wasm, Claims::new(&account, KeyPair::new_module().public_key(), details), &account).unwrap()
}

macro_rules! signed_by {
    ($wascap:ident, $wasm:expr) => {{
        use $wascap::prelude::KeyPair;
        let account = KeyPair::new_account();
        let actor = KeyPair::new_module();
        let caps = Some(vec!["wasmcloud:keyvalue".to_owned()]);
        let alias = Some(" My-Actor.é/x ".to_owned());
        let claims = $wascap::jwt::Claims::<$wascap::jwt::Actor>::new(
            "old".into(),
            account.public_key(),
            actor.public_key(),
            caps,
            None,
            false,
            Some(4),
            None,
            alias,
        );
        $wascap::wasm::embed_claims($wasm, &claims, &account).unwrap()
    }};
}

#[test]
fn wascap_verifies_what_we_sign() {
    let token = wascap_0_12::wasm::extract_claims(sign(&wasm(1))).unwrap().unwrap();
    let validation = wascap_0_12::jwt::validate_token::<wascap_0_12::jwt::Actor>(&token.jwt).unwrap();
    assert!(validation.signature_valid && !validation.expired && !validation.cannot_use_yet);
    assert!(wascap_0_8::jwt::validate_token::<wascap_0_8::jwt::Actor>(&token.jwt).unwrap().signature_valid);
    let details = token.claims.metadata.unwrap();
    assert_eq!((details.name.unwrap().as_str(), details.call_alias.unwrap().as_str()), ("echo", "a/b"));
}

#[test]
fn wascap_notices_a_change_to_what_we_sign() {
    let mut signed = sign(&wasm(1));
    let at = signed.windows(3).position(|window| window == b"one").unwrap();
    signed[at] = b'x';
    assert!(wascap_0_12::wasm::extract_claims(signed).is_err());
}

#[test]
fn wascap_reads_our_provider_and_account_tokens() {
    let issuer = KeyPair::new_account();
    let provider = Claims::new(&issuer, KeyPair::new_service().public_key(), ProviderClaims::default());
    let account = Claims::new(&issuer, issuer.public_key(), AuthorityClaims::default());
    use wascap_0_12::jwt::{Account, CapabilityProvider, validate_token};
    assert!(
        validate_token::<CapabilityProvider>(&provider.encode(&issuer).unwrap()).unwrap().signature_valid
    );
    assert!(validate_token::<Account>(&account.encode(&issuer).unwrap()).unwrap().signature_valid);
}

#[test]
fn we_verify_what_wascap_signs() {
    for signed in [
        signed_by!(wascap_0_8, &wasm(1)),
        signed_by!(wascap_0_9, &wasm(1)),
        signed_by!(wascap_0_12, &wasm(1)),
    ] {
        let record = module::verify(&signed).unwrap().unwrap().record();
        assert_eq!((record.name.as_str(), record.revision.as_str()), ("old", "4"));
        assert_eq!(record.capabilities, ["wasmcloud:keyvalue"]);
        assert_eq!(record.call_alias, normalise_alias(" My-Actor.é/x "));
    }
}

#[test]
fn no_revision_of_token_can_be_moved_to_other_code() {
    let original = wasm(1);
    for signed in [signed_by!(wascap_0_8, &original), signed_by!(wascap_0_12, &original), sign(&original)] {
        let token_section = signed.strip_prefix(&original[..]).unwrap();
        let forged = [&wasm(2), token_section].concat();
        assert!(matches!(module::verify(&forged), Err(ModuleError::HashMismatch)));
    }
}

#[test]
fn a_change_to_what_wascap_0_9_signed_is_noticed() {
    let mut signed = signed_by!(wascap_0_9, &wasm(1));
    let at = signed.windows(3).position(|window| window == b"one").unwrap();
    signed[at] = b'x';
    assert!(matches!(module::verify(&signed), Err(ModuleError::HashMismatch)));
}

#[test]
fn signing_again_replaces_the_token() {
    let twice = sign(&signed_by!(wascap_0_8, &wasm(1)));
    assert_eq!(module::verify(&twice).unwrap().unwrap().record().name, "echo");
}

#[test]
fn padded_section_sizes_hash_as_wascap_hashes_them() {
    let padded = [&wasm(1)[..], b"\x00\x83\x80\x80\x80\x00\x01xy"].concat();
    assert!(wascap_0_12::wasm::extract_claims(sign(&padded)).unwrap().is_some());
    assert!(module::verify(&signed_by!(wascap_0_12, &padded)).unwrap().is_some());
}
