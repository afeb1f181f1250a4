//! Signed modules. Whatever can be signed must verify, with the hash that it had.

#![no_main]

use espalier_claims::{ActorClaims, Claims, KeyKind, module};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| check(bytes));

fn check(bytes: &[u8]) {
    let _ = (
        module::verify(bytes),
        module::token(bytes),
        module::Interfaces::of(bytes).map(|names| names.contracts()),
    );
    let Ok(hash) = module::code_hash(bytes) else { return };
    let [account, actor] = [KeyKind::Account, KeyKind::Module].map(|kind| kind.generate().unwrap());
    if let Ok(signed) =
        module::sign(bytes, Claims::new(&account, actor.public_key(), ActorClaims::default()), &account)
    {
        assert_eq!(module::verify(&signed).unwrap().unwrap().subject, actor.public_key());
        assert_eq!(module::code_hash(&signed).unwrap(), hash);
    }
}
