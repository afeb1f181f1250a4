//! `wash keys` and `wash claims`. The claims crate checks the formats against `wascap`.

use std::os::unix::fs::PermissionsExt;

use espalier_claims::Claims;
use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn every_flag_of_sign_reaches_the_claims() {
    let user = User::new();
    let flags = "-n Door -q --http_client -k -g -f -l -z -c my:thing -t a -t b -r 3 -v 1.2.3 -a Front-Door -x 2 -b 1 -d out.wasm";
    let actor = user.sign("hello", "hello", flags).await;
    let claims = user.ok("claims inspect out.wasm").await;
    let standard = ["blobstore", "builtin:logging", "httpclient", "httpserver", "keyvalue", "messaging"];
    let capabilities: Vec<String> =
        ["my:thing".into()].into_iter().chain(standard.map(|name| format!("wasmcloud:{name}"))).collect();
    let expected = json!({
        "name": "Door", "module": actor.key, "account": actor.account, "capabilities": capabilities, "tags": ["a", "b"],
        "revision": 3, "version": "1.2.3", "call_alias": "front_door", "valid": false,
    });
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&claims[name], value, "{name}");
    }
    let token = Claims::<Value>::decode(user.sees("inspect out.wasm --jwt-only").await.trim()).unwrap();
    assert_eq!(
        (token.not_before, token.expires),
        (Some(token.issued_at + 86_400), Some(token.issued_at + 172_800))
    );
}

#[tokio::test]
async fn keys_are_made_once_kept_private_and_used_again() {
    let user = User::new();
    let first = user.sign("hello", "hello", "").await;
    let again = user.sign("greeter", "hello", "").await;
    assert_eq!((&first.key, &first.account), (&again.key, &again.account));
    assert_eq!(user.ok("keys list").await["keys"], json!(["hello_module", "tester_account"]));
    let mode = |path: &str| user.path(path).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(".wash/keys"), mode(".wash/keys/hello_module.nk")), (0o700, 0o600));

    assert_eq!(
        user.ok("claims sign hello_s.wasm -q").await["module"],
        first.key,
        "signing again keeps the key"
    );
    let seed = user.sees("keys get hello_module").await;
    assert!(!user.sees("keys list").await.contains(seed.trim()));
    let copy = user.sign("hello", "copy", &format!("-s {seed} -i .wash/keys/tester_account.nk")).await;
    assert_eq!((copy.key, copy.account), (first.key, first.account));
    assert_has(user.fails("keys get ../hello_module").await, &["not a plain file name"]);
}

#[tokio::test]
async fn each_kind_of_token_is_signed_by_the_right_kind_of_key() {
    let user = User::new();
    let kinds =
        [("actor -q", "AM"), ("provider -c my:thing -v me", "AV"), ("account", "OA"), ("operator", "OO")];
    for (kind, prefixes) in kinds {
        let claims =
            Claims::<Value>::decode(&text(&user.ok(format!("claims token {kind} -n thing")).await["token"]))
                .unwrap();
        assert_eq!(
            (format!("{}{}", &claims.issuer[..1], &claims.subject[..1]), &claims.details["name"]),
            (prefixes.into(), &json!("thing"))
        );
    }
}

#[tokio::test]
async fn what_cannot_be_signed_or_inspected_is_named_and_nothing_is_written() {
    let user = User::new();
    user.write("plain.wasm", guest("hello"));
    user.write("cut.wasm", &guest("hello")[..500]);
    user.write("empty.wasm", "");
    let seed = user.new_seed("cluster").await;
    let cases = [
        ("claims sign missing.wasm".to_owned(), "cannot read missing.wasm"),
        ("claims sign empty.wasm".into(), "not a WebAssembly module"),
        ("claims sign cut.wasm".into(), "cut short"),
        ("claims sign plain.wasm -a é".into(), "nothing is left"),
        ("claims sign plain.wasm -c a,b".into(), "has a comma"),
        ("claims sign plain.wasm --disable-keygen".into(), "is missing"),
        (format!("claims sign plain.wasm -i {seed}"), "expected a seed of type account"),
        ("claims inspect plain.wasm".into(), "not signed"),
        ("claims inspect missing.wasm".into(), "cannot read missing.wasm"),
    ];
    for (command, reason) in cases {
        let error = user.fails(command).await;
        assert!(error.contains(reason) && !error.contains(&seed), "{error}");
    }
    assert_eq!(std::fs::read_dir(user.path("")).unwrap().count(), 3);
}

#[tokio::test]
async fn the_file_chooses_the_key_as_the_help_says() {
    let user = User::new();
    assert_has(
        user.sees("claims sign --help").await.replace(char::is_whitespace, ""),
        &["onepernameofthemodule'sfile"],
    );
    let first = user.sign("hello", "x", "-n A").await;
    let again = User::output(user.wash("claims sign x.wasm -n B")).await;
    assert_has(String::from_utf8_lossy(&again.stdout), &[&first.key]);
    assert_has(String::from_utf8_lossy(&again.stderr), &["\"B\" has the key of \"A\"", "another file name"]);
    assert_ne!(user.sign("hello", "copy", "-n B").await.key, first.key);
}

#[tokio::test]
async fn what_keys_gen_prints_is_a_key_file() {
    let user = User::new();
    for format in ["text", "json"] {
        let printed = user.sees(format!("keys gen module -o {format}")).await;
        user.write("made.nk", &printed);
        assert_has(printed, &[&user.sign("hello", "hello", "-s made.nk").await.key]);
    }
    assert_has(
        user.fails("claims sign hello.wasm --subject=").await,
        &["an empty value is not a valid seed"],
    );
}
