//! Tokens: as they come, and with the input as claims that are truly signed.

#![no_main]

use std::sync::LazyLock;

use data_encoding::BASE64URL_NOPAD;
use espalier_claims::{ActorClaims, Claims, KeyKind, KeyPair, ProviderClaims};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| check(bytes));

fn check(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    read(&text);
    let claims = text.replace("ISSUER", &ACCOUNT.public_key());
    let signed = [r#"{"typ":"jwt","alg":"Ed25519"}"#, &claims]
        .map(|part| BASE64URL_NOPAD.encode(part.as_bytes()))
        .join(".");
    read(&format!("{signed}.{}", BASE64URL_NOPAD.encode(&ACCOUNT.sign(signed.as_bytes()).unwrap())));
}

static ACCOUNT: LazyLock<KeyPair> = LazyLock::new(|| KeyKind::Account.generate().unwrap());

fn read(token: &str) {
    if let Ok(claims) = Claims::<ActorClaims>::decode(token) {
        assert_eq!(claims.record().issuer, claims.issuer);
        let _ = (
            claims.check_time(1 << 31).map_err(|error| error.to_string()),
            claims.expires_human(),
            claims.not_before_human(),
        );
    }
    if let Ok(claims) = Claims::<ProviderClaims>::decode(token) {
        assert_eq!(claims.record().subject, claims.subject);
    }
}
