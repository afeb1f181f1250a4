//! Signed modules. Whatever can be signed must verify, and keep its hash when it is signed again.

#![no_main]

use espalier_claims::{ActorClaims, Claims, KeyKind, module};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| check(bytes));

fn check(bytes: &[u8]) {
    let _ = (
        module::verify(bytes),
        module::token(bytes),
        module::Interfaces::of(bytes).map(|names| names.all().count()),
    );
    let [account, actor] = [KeyKind::Account, KeyKind::Module].map(|kind| kind.generate().unwrap());
    let sign = |wasm: &[u8]| {
        module::sign(wasm, Claims::new(&account, actor.public_key(), ActorClaims::default()), &account)
    };
    // Signing shortens sizes that were padded, so the input itself may have another hash.
    if let Ok(signed) = sign(bytes) {
        assert_eq!(module::verify(&signed).unwrap().unwrap().subject, actor.public_key());
        assert_eq!(module::code_hash(&sign(&signed).unwrap()).unwrap(), module::code_hash(&signed).unwrap());
    }
}
