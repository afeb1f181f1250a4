//! The policy service and the configuration service, played by the test.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use futures::StreamExt;
use serde_json::{Value, json};

use crate::support::*;

/// Answers each request on `subject` with what `answer` gives, or not at all. Gives the requests so far.
async fn service(
    lattice: &Lattice,
    subject: &str,
    answer: impl Fn(&Value) -> Option<Value> + Send + 'static,
) -> Arc<Mutex<Vec<Value>>> {
    let mut requests = lattice.subscribe(subject).await;
    let nats = lattice.connection.nats().clone();
    let heard = Arc::<Mutex<Vec<Value>>>::default();
    let log = heard.clone();
    tokio::spawn(async move {
        while let Some(message) = requests.next().await {
            let request: Value = serde_json::from_slice(&message.payload).unwrap();
            let reply = answer(&request);
            log.lock().unwrap().push(request);
            if let Some(reply) = reply {
                nats.publish(message.reply.unwrap(), reply.to_string().into()).await.unwrap();
            }
        }
    });
    heard
}

fn verdict(request: &Value, permitted: bool) -> Value {
    json!({ "requestId": request["requestId"], "permitted": permitted, "message": "house rules" })
}

const POLICY: &str = "--policy-topic policy --policy-changes-topic policy.changes --policy-timeout-ms 30000";

#[tokio::test]
async fn a_policy_service_decides_every_start_and_every_call_to_an_actor() {
    let lattice = Lattice::start().await;
    let banned = lattice.sign("probe", "banned", "").await;
    let secret = lattice.sign("probe", "secret", "-a secret").await;
    let keys = (banned.key.clone(), secret.key.clone());
    let asked = service(&lattice, "policy", move |request| {
        let action = &request["action"];
        let target = &request["target"];
        let is_denied = target["publicKey"] == keys.0
            || target["linkName"] == "banned"
            || action == "perform_invocation" && target["publicKey"] == keys.1;
        Some(verdict(request, !is_denied))
    })
    .await;
    let host = lattice.host(&format!("{POLICY} --label zone=north")).await;
    assert_has(lattice.fails("start actor banned_s.wasm").await, &["does not permit it", "house rules"]);
    assert_has(lattice.fails("start provider httpserver -l banned").await, &["does not permit it"]);
    lattice.scale(&host, &secret, 1).await;
    let probe = lattice.run(&host, "probe", "probe", "-q").await;
    let url = lattice.serve(&host, &probe.key).await;
    for _ in 0..3 {
        assert_eq!(get(format!("{url}/say/yes")).await.1, "yes");
    }
    assert_has(
        lattice.fails(r#"call probe Probe.Do "call/secret/say/no""#).await,
        &["does not permit it", "house rules"],
    );

    let asked = asked.lock().unwrap();
    let about = |source: &str| {
        asked.iter().filter(|request| request["source"]["publicKey"] == source).collect::<Vec<_>>()
    };
    let [request] = about(HTTPSERVER)[..] else { panic!("three calls should cost one request: {asked:?}") };
    assert_eq!(
        (&request["source"]["contractId"], &request["source"]["linkName"]),
        (&json!("wasmcloud:httpserver"), &json!("default"))
    );
    assert_eq!(
        request["target"],
        json!({ "publicKey": probe.key, "issuer": probe.account, "contractId": null, "linkName": null })
    );
    assert_eq!(
        (text(&request["host"]["publicKey"]), text(&request["host"]["labels"]["zone"])),
        (host.id.clone(), "north".into())
    );
    assert_eq!(about(&probe.key).last().unwrap()["source"]["capabilities"], json!(["wasmcloud:httpserver"]));
    assert_eq!(
        (&asked[0]["action"], &asked[0]["source"]["capabilities"]),
        (&json!("start_actor"), &json!([]))
    );
}

#[tokio::test]
async fn no_answer_means_no_and_is_not_remembered() {
    let lattice = Lattice::start().await;
    let _host = lattice.host("--policy-topic policy --policy-timeout-ms 1500").await;
    let _ = lattice.sign("probe", "probe", "").await;
    assert_has(lattice.fails("start actor probe_s.wasm").await, &["gave no answer (nobody listens)"]);
    let answers =
        Mutex::new(vec![Some(json!({ "permitted": true })), Some(json!({ "permitted": "yes" })), None]);
    service(&lattice, "policy", move |_| answers.lock().unwrap().pop().unwrap()).await;
    assert_has(lattice.fails("start actor probe_s.wasm").await, &["no reply came in time"]);
    assert_has(lattice.fails("start actor probe_s.wasm").await, &["cannot be read"]);
    lattice.ok("start actor probe_s.wasm").await;
}

#[tokio::test]
async fn an_answer_can_be_revoked_and_given_back() {
    let lattice = Lattice::start().await;
    let asked = service(&lattice, "policy", |request| Some(verdict(request, true))).await;
    let host = lattice.host(POLICY).await;
    let probe = lattice.run(&host, "probe", "probe", "-q").await;
    lattice.scale(&host, &probe, 4).await;
    let url = format!("{}/say/yes", lattice.serve(&host, &probe.key).await);
    assert_eq!(get(&url).await.0, 200);
    let id = |action: &str| {
        asked.lock().unwrap().iter().find(|request| request["action"] == action).unwrap()["requestId"].clone()
    };
    let change = async |change: Value| {
        let reply = lattice
            .connection
            .request("policy.changes".into(), change.to_string().into(), Instant::now() + PATIENCE)
            .await;
        serde_json::from_slice::<Value>(&reply.unwrap()).unwrap()["success"] == true
    };

    assert!(
        change(json!({ "requestId": id("perform_invocation"), "permitted": false, "message": "hush" })).await
    );
    let (status, page) = get(&url).await;
    assert!(status != 200 && page.contains("does not permit") && !page.contains("hush"), "{status} {page}");
    assert!(change(json!({ "request_id": id("perform_invocation"), "permitted": true })).await);
    assert_eq!(get(&url).await.0, 200);
    assert!(!change(json!({ "requestId": "another host's", "permitted": false })).await);

    assert!(change(json!({ "requestId": id("start_actor"), "permitted": false })).await);
    assert_has(lattice.fails(format!("scale actor {} probe --count 5", host.id)).await, &["does not permit"]);
    assert_has(lattice.fails("update actor probe probe_s.wasm").await, &["does not permit"]);
    lattice.scale(&host, &probe, 1).await;
}

#[tokio::test]
async fn a_stop_does_not_overtake_a_scale_that_waits_for_its_permission() {
    let lattice = Lattice::start().await;
    service(&lattice, "policy", |request| Some(verdict(request, true))).await;
    let host = lattice.host(&format!("{POLICY} --policy-cache-ms 0")).await;
    let mut events = Events::of(&lattice).await;
    let probe = lattice.run(&host, "probe", "probe", "").await;
    for (verb, body) in [
        ("scale", json!({ "actor_ref": probe.reference(), "count": 5 })),
        ("sa", json!({ "actor_ref": probe.key })),
    ] {
        lattice
            .connection
            .publish(format!("wasmbus.ctl.default.cmd.{}.{verb}", host.id), None, body.to_string().into())
            .await
            .unwrap();
    }
    for count in [1, 5, 0] {
        assert_eq!(events.next("actor_scaled").await["max_instances"], count);
    }
}

#[tokio::test]
async fn no_actor_can_take_the_policy_services_place() {
    let lattice = Lattice::start().await;
    service(&lattice, "policy", |request| Some(verdict(request, true))).await;
    let host = lattice.host("--policy-topic policy --policy-changes-topic changes.*").await;
    lattice.run(&host, "probe", "probe", "-g").await;
    lattice.ok("start provider messaging").await;
    for subject in ["policy", "changes.mine"] {
        assert_has(
            lattice
                .fails(format!("link put probe messaging wasmcloud:messaging SUBSCRIPTION={subject}"))
                .await,
            &["SUBSCRIPTION"],
        );
    }
}

#[tokio::test]
async fn answers_last_through_an_outage_and_are_asked_again_after_it() {
    let mut lattice = Lattice::start().await;
    let asked = service(&lattice, "policy", |request| Some(verdict(request, true))).await;
    let host = lattice.host(POLICY).await;
    let probe = lattice.run(&host, "probe", "probe", "-q").await;
    let url = format!("{}/say/yes", lattice.serve(&host, &probe.key).await);
    assert_eq!(get(&url).await.0, 200);
    let before = asked.lock().unwrap().len();
    lattice.nats.process.kill();
    host.process.prints("lost the NATS server").await;
    assert_eq!(get(&url).await.0, 200);
    lattice.nats.restart().await;
    eventually("the question to be asked again", async || {
        (get(&url).await.0 == 200 && asked.lock().unwrap().len() > before).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_configuration_service_gives_credentials_and_things_to_start_even_if_it_is_late() {
    let lattice = Lattice::start().await;
    let registry = Registry::with_login().await;
    let image = format!("{}/probe:1", registry.address);
    let probe = lattice.sign("probe", "probe", "").await;
    lattice.ok(format!("push {image} probe_s.wasm --insecure -u ada -p correct-horse")).await;
    let flags =
        format!("--config-service-enabled --allowed-insecure {} --label zone=north", registry.address);
    let early = lattice.host(&flags).await;
    assert_has(lattice.fails(format!("start actor {image}")).await, &["denied access"]);

    let settings = json!({
        "registryCredentials": { &registry.address: { "username": "ada", "password": "correct-horse", "registryType": "oci" } },
        "autoStartActors": [image, "not a reference"], "autoStartProviders": [{ "imageReference": "builtin://httpclient", "linkName": "out" }],
    });
    let asked = service(&lattice, "wasmbus.cfg.default.req", move |_| Some(settings.clone())).await;
    for host in [&lattice.host(&flags).await, &early] {
        let is_furnished = |inventory: &Value| {
            inventory["actors"][0]["id"] == probe.key && inventory["providers"][0]["link_name"] == "out"
        };
        eventually("the host to be furnished", async || {
            Some(lattice.inventory(host).await).filter(is_furnished)
        })
        .await;
        assert!(!host.process.log().contains("correct-horse"));
    }
    assert_eq!(asked.lock().unwrap()[0]["labels"]["zone"], "north");
}
