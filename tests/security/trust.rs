//! Which code a host will run.

use espalier_claims::{ActorClaims, Claims, KeyKind, module, unix_now};
use serde_json::json;

use crate::support::*;

fn signed(wasm: &[u8], change: impl FnOnce(&mut Claims<ActorClaims>)) -> Vec<u8> {
    let account = KeyKind::Account.generate().unwrap();
    let mut claims =
        Claims::new(&account, KeyKind::Module.generate().unwrap().public_key(), ActorClaims::default());
    change(&mut claims);
    module::sign(wasm, claims, &account).unwrap()
}

#[tokio::test]
async fn a_module_that_cannot_be_trusted_or_run_is_refused_by_cause() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let hello = guest("hello");
    let greeter = guest("greeter");
    let mut altered = signed(&hello, |_| {});
    let at = altered.windows(8).position(|window| window == b"Espalier").unwrap();
    altered[at] = b'e';
    let moved_token =
        |revision| [&greeter, &signed(&hello, |claims| claims.revision = revision)[hello.len()..]].concat();
    let from_text = |text: &str| signed(&wat::parse_str(text).unwrap(), |_| {});
    let cases = [
        (hello.clone(), "not signed"),
        (altered, "altered after signing"),
        (signed(&hello, |claims| claims.expires = Some(unix_now() - 60)), "expired"),
        (signed(&hello, |claims| claims.not_before = Some(unix_now() + 3600)), "not valid until"),
        (b"#!/bin/sh".to_vec(), "not a WebAssembly module"),
        (moved_token(Some(3)), "another module's token"),
        (moved_token(Some(2)), "another module's token"),
        (moved_token(None), "another module's token"),
        (from_text("(module)"), "not an actor"),
        (from_text("(module (func (result i32)))"), "cannot be compiled"),
    ];
    for (module, reason) in cases {
        lattice.write("module.wasm", module);
        assert_has(
            lattice.fails(format!("start actor module.wasm --host-id {}", host.id)).await,
            &["cannot start", reason],
        );
    }
    assert_eq!(lattice.request("get.claims", "").await["claims"], json!([]));
    lattice.run(&host, "hello", "hello", "").await;
}

#[tokio::test]
async fn the_first_account_owns_a_key_and_an_alias_until_they_are_forgotten() {
    let lattice = Lattice::start().await;
    let one = lattice.host("").await;
    let two = lattice.host("").await;
    let owner = lattice.run(&one, "greeter", "greeter", "-a greeter").await;
    let rival = lattice.new_seed("account").await;
    lattice.sign("probe", "same_key", &format!("-i {rival} -s .wash/keys/greeter_module.nk")).await;
    lattice.sign("probe", "same_alias", &format!("-i {rival} -a greeter")).await;
    let start = |name: &str| format!("start actor {name}_s.wasm --host-id {}", two.id);
    let forget = format!("wash claims forget {}", owner.key);
    assert_has(lattice.fails(start("same_key")).await, &["its key", &owner.account, &forget]);
    assert_has(lattice.fails(start("same_alias")).await, &["its alias \"greeter\"", &owner.account, &forget]);

    assert_has(lattice.fails("claims forget greeter").await, &["is running"]);
    lattice.scale(&one, &owner, 0).await;
    assert_has(lattice.fails(start("same_key")).await, &["belongs to the account"]);
    lattice.ok("claims forget greeter").await;
    lattice.ok(start("same_key")).await;
    lattice.ok(start("same_alias")).await;
    assert_eq!(lattice.ok(r#"call same_key Probe.Do "call/greeter/say/mine""#).await["response"], "mine");
}

#[tokio::test]
async fn of_two_accounts_that_race_for_an_alias_one_wins() {
    let lattice = Lattice::start().await;
    let hosts = [lattice.host("").await, lattice.host("").await];
    let tiny = wat::parse_str(r#"(module (memory (export "memory") 1) (func (export "_start")))"#).unwrap();
    for round in 0..10 {
        let racers = hosts.each_ref().map(|host| {
            let file = format!("{round}-{}.wasm", host.id);
            lattice.write(
                &file,
                signed(&tiny, |claims| claims.details.call_alias = Some(format!("prize{round}"))),
            );
            User::output(lattice.wash(&format!("start actor {file} --host-id {}", host.id)))
        });
        let winners =
            futures::future::join_all(racers).await.iter().filter(|racer| racer.status.success()).count();
        assert_eq!(winners, 1, "round {round}");
    }
}

#[tokio::test]
async fn an_account_can_move_its_alias_to_a_new_actor() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    lattice.run(&host, "greeter", "old", "-a service").await;
    lattice.run(&host, "probe", "new", "-a service").await;
    assert_eq!(lattice.ok(r#"call new Probe.Do "call/service/say/moved""#).await["response"], "moved");
    host.process.prints("takes its alias \"service\" over").await;
}

#[tokio::test]
async fn only_trusted_issuers_run_and_no_other_can_keep_them_out() {
    let lattice = Lattice::start().await;
    let trusted = lattice.sign("greeter", "trusted", "-a greeter").await;
    let open = lattice.host("").await;
    let strict = lattice.host(&format!("--trusted-issuers {}", trusted.account)).await;
    let squatter = lattice
        .run(&open, "probe", "squatter", &format!("-i {} -a greeter", lattice.new_seed("account").await))
        .await;
    let refusal = lattice.fails(format!("start actor squatter_s.wasm --host-id {}", strict.id)).await;
    assert_has(refusal, &[&squatter.account, "--trusted-issuers"]);
    lattice.scale(&strict, &trusted, 1).await;
    let hello = lattice.run(&strict, "hello", "hello", "-q").await;
    assert_eq!(
        get(format!("{}/greet", lattice.serve(&strict, &hello.key).await)).await.1,
        "Hello, stranger!\n"
    );
}

#[tokio::test]
async fn an_unsigned_actor_has_its_links_and_nothing_else() {
    let lattice = Lattice::start().await;
    let host = lattice.host("--allow-unsigned").await;
    let greeter = lattice.run(&host, "greeter", "greeter", "-a greeter").await;
    lattice.write("plain.wasm", guest("probe"));
    let key = text(&lattice.ok("start actor plain.wasm").await["actor_id"]);
    let url = lattice.serve(&host, &key).await;
    assert_eq!(get(format!("{url}/say/linked")).await, (200, "linked".into()));
    assert_has(get(format!("{url}/call/greeter/x")).await.1, &["is unsigned"]);
    assert_has(get(format!("{url}/call/wasmcloud:keyvalue/x")).await.1, &["has no link"]);

    lattice.scale(&host, &greeter, 0).await;
    lattice.write("other.wasm", guest("hello"));
    assert_has(
        lattice.fails(format!("scale actor {} {} other.wasm", host.id, greeter.key)).await,
        &["not", &greeter.key],
    );
}

#[tokio::test]
async fn other_code_under_a_running_key_is_refused() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    lattice.run(&host, "greeter", "app", "").await;
    lattice.sign("probe", "app", "-d next.wasm").await;
    assert_has(
        lattice.fails("start actor next.wasm").await,
        &["running here with other code", "wash update actor"],
    );
    assert_eq!(lattice.ok(r#"call app Greeter.Greet {"name":"old"}"#).await["response"], "Hello, old!");
}
