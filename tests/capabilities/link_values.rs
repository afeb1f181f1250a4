//! What descriptors declare of link values, as commands tell it.

use espalier_providers::Capabilities;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_misspelt_or_malformed_value_is_named_until_it_is_mended() {
    let lattice = Lattice::start().await;
    let actor = lattice.sign("hello", "hello", "-q").await;
    let told = async |name: &str, value: &str| {
        lattice.write(
            "app.yaml",
            oam("app", &actor.reference(), json!({ "instances": 1 }), json!({ name: value })).to_string(),
        );
        let validated = User::output(lattice.wash("app validate app.yaml")).await;
        assert!(validated.status.success());
        let put = format!("link put {} httpserver wasmcloud:httpserver {name}={value}", actor.key);
        [
            String::from_utf8([validated.stdout, validated.stderr].concat()).unwrap(),
            lattice.is_told(put).await,
        ]
    };
    let host = lattice.host("").await;
    for text in told("port", "hunter2").await {
        assert_has(&text, &["the link value PORT is not valid: expected a number from 0 to 65535"]);
        assert!(!text.contains("hunter2"), "{text}");
    }
    for text in told("COLOUR", "red").await {
        assert_has(text, &["builtin://httpserver reads only ADDRESS, PORT"]);
    }
    for text in told("PROT", "0").await {
        assert_has(text, &[r#"the link value "PROT" has no effect; did you mean PORT?"#]);
    }
    for text in told("PORT", "0").await {
        assert!(!text.contains("link value"), "{text}");
    }

    lattice.provide(&host, "keyvalue", &actor, "BUKET=a").await;
    host.process.prints(r#"the link value "BUKET" has no effect; did you mean BUCKET?"#).await;
}

#[tokio::test]
async fn a_provider_refuses_each_value_that_its_descriptor_warns_of() {
    let nats = Nats::with_jetstream().await;
    let mut refused = 0;
    for provider in Capabilities::builtin().providers() {
        for value in provider.values {
            let refusal = |text| Some((text, (value.check)(text).err()?));
            let Some((text, rule)) = ["a b\u{1}", ","].into_iter().find_map(refusal) else { continue };
            let values = [("ROLE", "aggregate"), (value.name, text)];
            let values = if value.name == "NAME" { &values[..] } else { &values[1..] };
            let error = Bound::try_new(provider.name, nats.port, values).await.err();
            assert_has(
                error.unwrap_or_else(|| panic!("{} took {}", provider.name, value.name)).to_string(),
                &[&rule],
            );
            refused += 1;
        }
    }
    assert!(refused >= 25, "only {refused} values have a check");
}

#[tokio::test]
async fn providers_are_listed_and_described_without_a_lattice() {
    let user = User::new();
    assert_has(user.sees("get providers").await, &["redis", "wasmcloud:keyvalue"]);
    for name in ["redis", "builtin://redis", "wasmcloud.azurecr.io/kvredis:0.22.0"] {
        assert_eq!(
            user.ok(format!("get providers --describe {name}")).await["provider"]["values"][0]["name"],
            "URL"
        );
    }
    assert_has(user.fails("get providers --describe http-server").await, &["did you mean httpserver?"]);
    assert_has(user.sees("get providers --describe httpserver").await, &["PORT", "A port on loopback"]);
}
