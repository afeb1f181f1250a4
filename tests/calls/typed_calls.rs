//! One actor's WIT import, served by another over a link.

use serde_json::json;

use crate::support::*;

const PRICES: &str = "example:pricing/prices";

/// A component whose `relay(u32) -> u32` is that of its import `example:test/numbers`.
const RELAY: &str = r#"(component
    (import "example:test/numbers@1.0.0" (instance $numbers (export "double" (func (param "n" u32) (result u32)))))
    (core func $double (canon lower (func $numbers "double")))
    (core module $m (import "" "f" (func $f (param i32) (result i32)))
        (func (export "relay") (param i32) (result i32) (call $f (local.get 0))))
    (core instance $i (instantiate $m (with "" (instance (export "f" (func $double))))))
    (func (export "relay") (param "n" u32) (result u32) (canon lift (core func $i "relay"))))"#;

/// A component that exports `double` for numbers of this `kind`.
fn doubler(version: &str, kind: &str) -> String {
    format!(
        r#"(component
        (core module $m (func (export "f") (param i32) (result i32) (i32.mul (local.get 0) (i32.const 2))))
        (core instance $i (instantiate $m))
        (func $f (param "n" {kind}) (result {kind}) (canon lift (core func $i "f")))
        (instance (export "example:test/numbers@{version}") (export "double" (func $f))))"#
    )
}

async fn call(lattice: &Lattice, words: &[&str]) -> Result<String, String> {
    let mut command = lattice.wash("call");
    command.args(words);
    let output = User::output(command).await;
    let text = |bytes: Vec<u8>| String::from_utf8(bytes).unwrap().trim_end().to_owned();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[tokio::test]
async fn the_shop_asks_for_prices_on_any_host() {
    let lattice = Lattice::start().await;
    let (near, far) = tokio::join!(lattice.host(""), lattice.host(""));
    let shop = lattice.sign("shop", "shop", "-q").await;
    assert_has(
        lattice.fails("start actor shop_s.wasm").await,
        &[PRICES, &format!("wash link put {}", shop.key)],
    );
    let pricing = lattice.run(&far, "pricing", "pricing", "").await;
    lattice.scale(&near, &shop, 1).await;
    let url = lattice.serve(&near, &shop.key).await;
    assert_has(get(&url).await.1, &["no link for example:pricing/prices", "wash link put"]);

    lattice.ok(format!("link put shop pricing {PRICES}@0.1.0")).await;
    assert_eq!(get_when_ready(format!("{url}/?item=pear&count=12")).await, "12 x pear: 5.94\n");
    assert_eq!(get(format!("{url}/?item=fig")).await, (422, "No price: we sell no fig\n".into()));
    assert_has(lattice.sees("get links").await, &["served by an actor"]);

    lattice.scale(&near, &pricing, 1).await;
    let calls = lattice.subscribe("wasmbus.rpc.>").await;
    assert_eq!(get(&url).await.1, "1 x apple: 0.40\n");
    assert!(lattice.heard(calls).await.is_empty());
}

#[tokio::test]
async fn wash_call_takes_and_prints_wave() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    lattice.run(&host, "pricing", "pricing", "").await;
    let price = Ok(r#"ok({item: "pear", total-cents: 4125, discount: some(crate)})"#.to_owned());
    assert_eq!(call(&lattice, &["pricing", r#"quote("pear", 100)"#]).await, price);
    assert_eq!(
        call(&lattice, &["pricing", "example:pricing/prices.quote@0.1.0", r#""pear""#, "100"]).await,
        price
    );
    assert_eq!(
        call(&lattice, &["pricing", r#"prices.quote("a (b", 1)"#]).await.unwrap(),
        r#"err("we sell no a (b")"#
    );
    let deep = format!("quote({})", "[".repeat(100_000));
    let refusals = [
        ("quote(pear, 1)", "quote(string, u32)"),
        (r#"quote("a", -1)"#, "-1"),
        ("price()", "prices.quote@0.1.0"),
        (&deep, "nest"),
    ];
    for (wrong, hint) in refusals {
        assert_has(call(&lattice, &["pricing", wrong]).await.unwrap_err(), &[hint]);
    }
}

#[tokio::test]
async fn a_classic_actor_calls_a_component() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let greeter = r#"(component
        (core module $m (memory (export "memory") 1)
            (func (export "realloc") (param i32 i32 i32 i32) (result i32) (i32.const 64))
            (func (export "f") (param i32 i32) (result i32)
                (i32.store (i32.const 0) (local.get 0)) (i32.store (i32.const 4) (local.get 1)) (i32.const 0)))
        (core instance $i (instantiate $m))
        (type $visitor (record (field "name" string)))
        (func $f (param "visitor" $visitor) (result string)
            (canon lift (core func $i "f") (memory (core memory $i "memory")) (realloc (core func $i "realloc"))))
        (instance (export "example:test/greeter") (export "visitor" (type $visitor)) (export "greet" (func $f))))"#;
    lattice.write("greeter.wasm", wat::parse_str(greeter).unwrap());
    lattice.ok("claims sign greeter.wasm --call-alias greeter").await;
    lattice.ok("start actor greeter_s.wasm").await;
    let hello = lattice.run(&host, "hello", "hello", "-q").await;
    assert_eq!(
        get(format!("{}/greet?name=Ada", lattice.serve(&host, &hello.key).await)).await.1.trim(),
        "Ada"
    );

    lattice.run(&host, "pricing", "pricing", "").await;
    let price = json!({ "item": "pear", "totalCents": 594, "discount": "dozen" });
    for arguments in [r#"["pear",12]"#, r#"{"item":"pear","count":12}"#] {
        assert_eq!(lattice.ok(format!("call pricing Prices.Quote {arguments}")).await["response"], price);
    }
    assert_has(lattice.fails(r#"call pricing Prices.Quote ["fig",1]"#).await, &["we sell no fig"]);
}

#[tokio::test]
async fn a_component_calls_a_classic_actor() {
    let lattice = Lattice::start().await;
    let (near, far) = tokio::join!(lattice.host(""), lattice.host(""));
    let visitor = r#"(component
        (import "example:test/greeter" (instance $greeter
            (type $v (record (field "name" string))) (export "visitor" (type $visitor (eq $v)))
            (export "greet" (func (param "visitor" $visitor) (result string)))))
        (core module $heap (memory (export "memory") 1) (data (i32.const 16) "Ada")
            (func (export "realloc") (param i32 i32 i32 i32) (result i32) (i32.const 64)))
        (core instance $heap (instantiate $heap))
        (core func $greet (canon lower (func $greeter "greet")
            (memory (core memory $heap "memory")) (realloc (core func $heap "realloc"))))
        (core module $m (import "" "f" (func $f (param i32 i32 i32)))
            (func (export "f") (result i32) (call $f (i32.const 16) (i32.const 3) (i32.const 0)) (i32.const 0)))
        (core instance $i (instantiate $m (with "" (instance (export "f" (func $greet))))))
        (func (export "visit") (result string) (canon lift (core func $i "f") (memory (core memory $heap "memory")))))"#;
    let visitor = lattice.sign_text(visitor, "visitor").await;
    lattice.run(&far, "greeter", "greeter", "").await;
    lattice.ok(format!("link put {} greeter example:test", visitor.key)).await;
    eventually("the link", async || {
        User::output(lattice.wash(&format!("start actor visitor_s.wasm --host-id {}", near.id)))
            .await
            .status
            .success()
            .then_some(())
    })
    .await;
    assert_eq!(lattice.ok("call visitor visit").await["response"], r#""Hello, Ada!""#);
}

#[tokio::test]
async fn a_link_chooses_the_server_and_is_refused_where_types_differ() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    for (name, version, kind) in
        [("fits", "1.4.0", "u32"), ("narrow", "1.0.0", "u8"), ("later", "2.0.0", "u32")]
    {
        lattice.scale(&host, &lattice.sign_text(&doubler(version, kind), name).await, 1).await;
    }
    // A link that is made first is checked when the caller starts.
    let relay = lattice.sign_text(RELAY, "relay").await;
    lattice.ok(format!("link put {} narrow example:test/numbers", relay.key)).await;
    let difference = ["example:test/numbers@1.0.0", "(u32) -> u32", "(u8) -> u8"];
    assert_has(lattice.fails("start actor relay_s.wasm").await, &difference);
    lattice.ok(format!("link put {} fits example:test/numbers", relay.key)).await;
    lattice.scale(&host, &relay, 1).await;
    assert_has(lattice.fails("link put relay narrow example:test/numbers").await, &difference);
    assert_has(
        lattice.fails("link put relay later example:test/numbers").await,
        &["does not export", "@2.0.0"],
    );
    assert_has(
        lattice.fails("link put relay fits example:test/nothing").await,
        &["does not export example:test/nothing"],
    );
    assert_eq!(lattice.sees("call relay relay(21)").await, "42\n");

    lattice.sign_text(&doubler("1.4.0", "u8"), "fits").await;
    lattice.ok("update actor fits fits_s.wasm").await;
    assert_has(lattice.fails("call relay relay(21)").await, &difference);
    assert_has(lattice.sees("get links").await, &["FAILED", "differ"]);
}

#[tokio::test]
async fn a_resource_is_never_carried() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let importer = r#"(component (import "example:test/files" (instance
        (export "file" (type $file (sub resource))) (export "open" (func (result (own $file)))))))"#;
    let importer = lattice.sign_text(importer, "importer").await;
    assert_has(lattice.fails("start actor importer_s.wasm").await, &["example:test/files", "resource"]);

    let exporter = r#"(component (type $file (resource (rep i32)))
        (core module $m (func (export "f") (result i32) (i32.const 0))) (core instance $i (instantiate $m))
        (func $f (result (own $file)) (canon lift (core func $i "f")))
        (instance (export "example:test/files") (export "file" (type $file)) (export "open" (func $f))))"#;
    lattice.scale(&host, &lattice.sign_text(exporter, "exporter").await, 1).await;
    for interface in ["example:test/files", "wasi:http/outgoing-handler"] {
        let exporter = text(&lattice.ok("inspect exporter_s.wasm").await["module"]);
        assert_has(
            lattice.fails(format!("link put {} {exporter} {interface}", importer.key)).await,
            &["resource"],
        );
    }
}
