//! A call that arrives over NATS must prove that the cluster sent exactly it.

use std::time::Instant;

use espalier_claims::{Cluster, KeyKind};
use espalier_protocol::{Call, CallErrorKind, CallResult, Entity, Invocation, InvocationResponse};

use crate::support::*;

fn signed(lattice: &Lattice, origin: Entity, target: &Actor) -> Invocation {
    let key = KeyKind::Cluster.load(lattice.path(".wash/keys/default_cluster.nk").to_str().unwrap()).unwrap();
    let body = espalier_contracts::encode("say/signed").unwrap().into();
    let call = Call::new(
        origin.into(),
        Entity::actor(&target.key).into(),
        "Probe.Do",
        body,
        Instant::now() + PATIENCE,
    );
    Cluster::new(key, &[]).sign(&call, "any host").unwrap()
}

async fn send(lattice: &Lattice, receiver: &Actor, message: bytes::Bytes) -> CallResult {
    let subject = format!("wasmbus.rpc.default.{}", receiver.key);
    let reply = lattice.connection.request(subject, message, Instant::now() + PATIENCE).await.unwrap();
    InvocationResponse::decode(&reply).unwrap().into_result()
}

#[tokio::test]
async fn an_altered_redirected_or_replayed_call_is_refused() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let probe = lattice.run(&host, "probe", "probe", "").await;
    let other = lattice.run(&host, "greeter", "other", "").await;
    let honest = signed(&lattice, Entity::actor(&other.key), &probe);
    let forged_body = espalier_contracts::encode("say/forged").unwrap().into();
    let cases = [
        (&probe, Invocation { msg: forged_body, ..honest.clone() }, "its body"),
        (&probe, Invocation { msg: Default::default(), content_length: 0, ..honest.clone() }, "its body"),
        (
            &probe,
            Invocation { operation: "Actor.HealthRequest".into(), ..honest.clone() },
            "its target or operation",
        ),
        (
            &other,
            Invocation { target: Entity::actor(&other.key), ..honest.clone() },
            "its target or operation",
        ),
        (&other, honest.clone(), "signed for another target"),
        (&probe, Invocation { encoded_claims: String::new(), ..honest.clone() }, "malformed"),
    ];
    for (receiver, invocation, reason) in cases {
        let refusal = send(&lattice, receiver, invocation.encode()).await.unwrap_err();
        assert_has(&refusal.message, &[reason]);
        assert_eq!(refusal.kind, CallErrorKind::NotPermitted);
    }
    assert_eq!(send(&lattice, &probe, "noise".into()).await.unwrap_err().kind, CallErrorKind::BadRequest);
    assert_eq!(send(&lattice, &probe, honest.encode()).await.unwrap(), &b"\xa6signed"[..]);
    assert_has(send(&lattice, &probe, honest.encode()).await.unwrap_err().message, &["a replay"]);
}

#[tokio::test]
async fn a_captured_call_runs_on_only_one_host_of_its_target() {
    let lattice = Lattice::start().await;
    let probe = lattice.sign("probe", "probe", "").await;
    let hosts = [lattice.host("").await, lattice.host("").await, lattice.host("").await];
    futures::future::join_all(hosts.iter().map(|host| lattice.scale(host, &probe, 10))).await;
    let captured = signed(&lattice, Entity::actor(&probe.key), &probe).encode();
    let results = futures::future::join_all((0..30).map(|_| send(&lattice, &probe, captured.clone()))).await;
    // A host that JetStream has kept waiting says so, and goes by its own memory.
    let alone =
        hosts.iter().filter(|host| host.process.log().contains("only a replay of this host's own")).count();
    assert!((1..=1 + alone).contains(&results.iter().flatten().count()), "{results:?}");
    assert!(
        results
            .iter()
            .filter_map(|result| result.as_ref().err())
            .all(|error| error.message.contains("a replay"))
    );
}

#[tokio::test]
async fn a_provider_must_be_linked_to_the_actor_that_it_calls() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let probe = lattice.run(&host, "probe", "probe", "-g").await;
    let [linked, stranger] = [(); 2].map(|()| KeyKind::Service.generate().unwrap().public_key());
    lattice.ok(format!("link put probe {linked} wasmcloud:messaging")).await;
    let call_from = async |key: &str| {
        let invocation = signed(&lattice, Entity::provider(key, "wasmcloud:messaging", "default"), &probe);
        send(&lattice, &probe, invocation.encode()).await
    };
    assert_eq!(call_from(&stranger).await.unwrap_err().kind, CallErrorKind::NoLink);
    assert!(call_from(&linked).await.is_ok());
}

#[tokio::test]
async fn a_foreign_cluster_is_refused_unless_it_is_listed() {
    let lattice = Lattice::start().await;
    let friend = lattice.ok("keys gen cluster").await;
    let stranger = lattice.ok("keys gen cluster").await;
    let host = lattice.host(&format!("--cluster-issuers {}", text(&friend["public_key"]))).await;
    lattice.run(&host, "probe", "probe", "").await;
    let call = |key: &serde_json::Value| {
        format!(r#"call probe Probe.Do "say/hi" --cluster-seed {}"#, text(&key["seed"]))
    };
    assert_has(lattice.fails(call(&stranger)).await, &[&text(&stranger["public_key"]), "--cluster-issuers"]);
    assert_eq!(lattice.ok(call(&friend)).await["response"], "hi");
}
