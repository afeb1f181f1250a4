//! The lattice's data in JetStream, and what hosts make of it.

use espalier_claims::KeyKind;
use espalier_protocol::LinkKey;
use serde_json::{Value, json};

use crate::support::*;

/// A link for a new actor, and its key in the bucket.
fn link(values: Value) -> (String, Value) {
    let actor_id = KeyKind::Module.generate().unwrap().public_key();
    let key = LinkKey { actor_id, contract_id: "wasmcloud:httpserver".into(), link_name: "default".into() };
    let mut link = json!(key);
    link["provider_id"] = json!(HTTPSERVER);
    link["values"] = values;
    (format!("LINKDEF_{}", key.id()), link)
}

async fn has_links(lattice: &Lattice, count: usize) {
    let query = async || {
        let output = User::output(lattice.wash("get links -o json")).await;
        (serde_json::from_slice::<Value>(&output.stdout).ok()?["links"].as_array()?.len() == count)
            .then_some(())
    };
    eventually("the links", query).await;
}

#[tokio::test]
async fn links_and_claims_are_stored_as_classic_peers_expect() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let hello = lattice.run(&host, "hello", "hello", "-q -k -a door -r 2").await;
    let (key, link) = link(json!({ "PORT": "1" }));
    assert_eq!(lattice.request("linkdefs.put", &link).await["accepted"], true);
    let stored = async |key: &str| {
        serde_json::from_slice::<Value>(&lattice.bucket("LATTICEDATA").await.get(key).await.unwrap().unwrap())
            .unwrap()
    };
    assert_eq!(stored(&key).await, link);
    let claims = json!({
        "sub": hello.key, "iss": hello.account, "name": "hello", "version": "", "rev": "2", "tags": "",
        "caps": "wasmcloud:httpserver,wasmcloud:keyvalue", "call_alias": "door", "contract_id": "",
    });
    assert_eq!(stored(&format!("CLAIMS_{}", hello.key)).await, claims);
    assert_eq!(lattice.request("get.claims", "").await, json!({ "claims": [claims] }));
}

#[tokio::test]
async fn a_change_in_the_bucket_is_announced_once_and_without_its_values() {
    let lattice = Lattice::start().await;
    let mut hosts = [lattice.host("").await, lattice.host("").await, lattice.host("").await];
    let bucket = lattice.bucket("LATTICEDATA").await;
    let mut events = Events::of(&lattice).await;
    let (key, link) = link(json!({ "PASSWORD": "hunter2" }));
    for is_purged in [false, true] {
        bucket.put(&key, link.to_string().into()).await.unwrap();
        assert_eq!(events.next("linkdef_set").await["actor_id"], link["actor_id"]);
        if is_purged {
            bucket.purge(&key).await.unwrap()
        } else {
            bucket.delete(&key).await.unwrap()
        }
        events.next("linkdef_deleted").await;
        has_links(&lattice, 0).await;
    }
    for host in &mut hosts {
        host.process.signal(rustix::process::Signal::TERM);
        events.next("host_stopped").await;
    }
    assert_eq!((events.count("linkdef_set"), events.count("linkdef_deleted")), (2, 2));
    assert!(!format!("{:?}", events.seen).contains("hunter2"));
}

#[tokio::test]
async fn a_new_host_answers_from_the_whole_bucket_and_passes_over_bad_entries() {
    let lattice = Lattice::start().await;
    drop(lattice.host("").await);
    let bucket = lattice.bucket("LATTICEDATA").await;
    // Several megabytes make the server pause until the host confirms that it keeps up.
    for _ in 0..1500 {
        let (key, link) = link(json!({}));
        bucket.put(key, link.to_string().into()).await.unwrap();
    }
    for index in 0..8 {
        bucket.put(format!("REFMAP_{index}"), vec![b' '; 900_000].into()).await.unwrap();
    }
    let (key, _) = link(json!({}));
    let (_, other_link) = link(json!({}));
    bucket.put(key, other_link.to_string().into()).await.unwrap();
    bucket.put("LINKDEF_1", "{".into()).await.unwrap();
    bucket.put("CLAIMS_1", "[]".into()).await.unwrap();

    let _host = lattice.host("").await;
    assert_eq!(lattice.request("get.links", "").await["links"].as_array().unwrap().len(), 1500);
}

#[tokio::test]
async fn hosts_carry_on_when_the_broker_is_killed_and_comes_back() {
    let mut lattice = Lattice::start().await;
    let front = lattice.host("").await;
    let back = lattice.host("").await;
    lattice.run(&back, "greeter", "greeter", "-a greeter").await;
    let hello = lattice.run(&front, "hello", "hello", "-q").await;
    let url = lattice.serve(&front, &hello.key).await;

    lattice.nats.process.kill();
    eventually("both connections to drop", async || {
        (front.process.log().matches("lost the NATS").count() == 2).then_some(())
    })
    .await;
    let (status, body) = get(format!("{url}/greet")).await;
    assert_has(body, &["the connection to NATS is down"]);
    assert_eq!(status, 503);

    lattice.nats.restart().await;
    assert_eq!(get_when_ready(format!("{url}/greet")).await, "Hello, stranger!\n");
    has_links(&lattice, 1).await;
    lattice.ok("link del hello wasmcloud:httpserver").await;
    eventually("the link to go", async || (!is_listening(&url).await).then_some(())).await;
}

#[tokio::test]
async fn a_running_host_restores_the_data_that_the_broker_lost() {
    let mut lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let hello = lattice.run(&host, "hello", "hello", "-q").await;
    let url = lattice.serve(&host, &hello.key).await;
    lattice.nats.with_data("rm -R data").await;
    host.process.prints("in step with the bucket LATTICEDATA_default").await;
    assert_eq!(get(url).await.0, 200);

    drop(host);
    let _successor = lattice.host("").await;
    has_links(&lattice, 1).await;
    assert_has(lattice.sees("get claims").await, &[&hello.key]);
}
