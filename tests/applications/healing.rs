//! Applications through the loss of hosts and of the broker.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

async fn deploy_chat(lattice: &Lattice) -> String {
    for (name, claim) in [("api", ""), ("chatlog", "-k"), ("nats", "-g"), ("http", "-q")] {
        lattice.sign(&format!("chat_{name}"), name, &format!("-a mcchat/{name} {claim}")).await;
    }
    let port = free_port();
    lattice.deploy(example_manifest("chat", port)).await;
    format!("http://127.0.0.1:{port}/messages")
}

async fn say(url: &str, body: &str) {
    assert_eq!(post(url, json!({ "user_name": "Ada", "body": body }).to_string()).await.0, 200);
}

async fn history(url: &str) -> Vec<String> {
    let messages: Vec<Value> = serde_json::from_str(&get_when_ready(url).await).unwrap();
    messages.iter().map(|message| text(&message["body"])).collect()
}

fn runs_on(status: &Value, host: &Value) -> bool {
    status["components"]
        .as_array()
        .unwrap()
        .iter()
        .any(|part| part["hosts"].get(text(&host["friendly_name"])).is_some())
}

#[tokio::test]
async fn the_chat_outlives_each_of_its_hosts_and_the_leader_with_its_history() {
    let lattice = Lattice::start().await;
    let mut hosts = vec![lattice.host("").await, lattice.host("").await, lattice.host("").await];
    let url = deploy_chat(&lattice).await;
    let mut said = Vec::new();
    for victim in ["leader", "server", "leader", "server"] {
        said.push(format!("before the {victim} dies"));
        say(&url, said.last().unwrap()).await;
        let status = lattice
            .app_is("chat", "deployed", |status| hosts.iter().any(|host| status["leader"] == host.id))
            .await;
        let mut inventories =
            futures::future::join_all(hosts.iter().map(|host| lattice.inventory(host))).await;
        let is_victim = |host: &Value| match victim {
            "leader" => host["host_id"] == status["leader"],
            _ => host["providers"].to_string().contains(HTTPSERVER),
        };
        let place = inventories.iter().position(is_victim).unwrap();
        let dead = inventories.remove(place);
        hosts.remove(place).process.kill();

        lattice
            .app_is("chat", "deployed", |status| {
                !runs_on(status, &dead) && status["leader"] != dead["host_id"]
            })
            .await;
        assert_eq!(history(&url).await, said);
        hosts.push(lattice.host("").await);
    }
}

#[tokio::test]
async fn a_broker_outage_starts_and_stops_nothing() {
    let mut lattice = Lattice::start().await;
    let hosts = [lattice.host("").await, lattice.host("").await, lattice.host("").await];
    let url = deploy_chat(&lattice).await;
    say(&url, "before").await;
    let changes = || {
        hosts.each_ref().map(|host| {
            ["scaled ", "started ", "stopping ", "stopped answering"]
                .map(|word| host.process.log().matches(word).count())
        })
    };
    let before = changes();

    // Here the times are the faults: each is longer than it takes to give a host up.
    lattice.nats.process.kill();
    tokio::time::sleep(Duration::from_secs(5)).await;
    // This host finds the broker again long after the others.
    hosts[0].process.signal(Signal::STOP);
    lattice.nats.restart().await;
    tokio::time::sleep(Duration::from_secs(5)).await;
    hosts[0].process.signal(Signal::CONT);
    lattice.nats.process.signal(Signal::STOP);
    tokio::time::sleep(Duration::from_secs(5)).await;
    lattice.nats.process.signal(Signal::CONT);

    // A deploy is done only once a leader has heard from every host, and has nothing left to do.
    assert_eq!(history(&url).await, ["before"]);
    lattice.ok("app deploy chat").await;
    assert_eq!(changes(), before);
}

#[tokio::test]
async fn a_broker_that_has_lost_its_data_gets_the_application_back() {
    let mut lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let port = free_port();
    lattice
        .deploy(oam(
            "one",
            &version(&lattice, 1, "").await,
            json!({ "instances": 2 }),
            json!({ "PORT": port }),
        ))
        .await;
    let before = lattice.inventory(&host).await["actors"].take();
    lattice.nats.with_data("rm -r data").await;
    host.process.prints("in step with the bucket ESPALIERAPPS").await;
    lattice.ok("app deploy one").await;
    assert_eq!(lattice.inventory(&host).await["actors"], before);
    lattice.ok("app undeploy one").await;
    assert_eq!(lattice.inventory(&host).await["actors"], json!([]));
}

#[tokio::test]
async fn a_host_that_stops_hands_over_before_it_goes() {
    let lattice = Lattice::start().await;
    let mut first = lattice.host("").await;
    lattice.deploy(oam("one", &version(&lattice, 1, "").await, json!({ "instances": 4 }), Value::Null)).await;
    let mut second = lattice.host("").await;
    let mut events = Events::of(&lattice).await;
    first.process.signal(Signal::TERM);
    events.next("host_stopped").await;
    assert!(events.seen.iter().any(|event| event.source() == second.id
        && event.name() == "actor_scaled"
        && event.data["total"] == 4));
    assert!(first.process.exit().await.success());

    // The last host has nobody to wait for.
    lattice.app_is("one", "deployed", |status| status["leader"] == second.id).await;
    second.process.signal(Signal::TERM);
    assert!(second.process.exit().await.success());
    assert!(!(first.process.log() + &second.process.log()).contains("stopping before"));
    let third = lattice.host("").await;
    eventually("the actor", async || (lattice.inventory(&third).await["actors"] != json!([])).then_some(()))
        .await;
}

#[tokio::test]
async fn a_host_that_comes_back_from_the_dead_loses_its_surplus() {
    let lattice = Lattice::start().await;
    let first = lattice.host("").await;
    lattice.deploy(oam("one", &version(&lattice, 1, "").await, json!({ "instances": 3 }), Value::Null)).await;
    let second = lattice.host("").await;
    let count = async |host| {
        lattice.inventory(host).await["actors"][0]["instances"][0]["max_instances"].as_u64().unwrap_or(0)
    };
    first.process.signal(Signal::STOP);
    eventually("the second host to take over", async || (count(&second).await == 3).then_some(())).await;
    first.process.signal(Signal::CONT);
    eventually("the surplus to go", async || (count(&first).await == 0).then_some(())).await;
    assert_eq!(count(&second).await, 3);
}

#[tokio::test]
async fn a_crash_loop_backs_off_and_says_why() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    lattice
        .sign_text(r#"(module (memory (export "memory") 1) (func (export "_start") unreachable))"#, "ticker")
        .await;
    assert_has(
        lattice.fails_to_deploy(example_manifest("ticker", 0)).await,
        &["crash loop", "unreachable", "wash logs ticker"],
    );
    // The fourth delay is eight times the first, less its jitter.
    let fourth =
        async || host.process.log().split("starts again in ").nth(4)?.split_once("ms")?.0.parse().ok();
    assert!((400..=800u32).contains(&eventually("four restarts", fourth).await));
}

#[tokio::test]
async fn applications_that_share_a_provider_still_share_one_after_their_host_dies() {
    let lattice = Lattice::start().await;
    let mut first = lattice.host("").await;
    let port = free_port();
    for name in ["one", "two"] {
        let image = lattice.sign("hello", name, "-q").await.reference();
        lattice
            .deploy(oam(
                name,
                &image,
                json!({ "instances": 1 }),
                json!({ "PORT": port, "PATH": format!("/{name}") }),
            ))
            .await;
    }
    let others = [lattice.host("").await, lattice.host("").await];
    let dead = lattice.inventory(&first).await;
    first.process.kill();
    for name in ["one", "two"] {
        lattice.app_is(name, "deployed", |status| !runs_on(status, &dead)).await;
    }
    let inventories = futures::future::join_all(others.iter().map(|host| lattice.inventory(host))).await;
    assert_eq!(inventories.iter().map(|host| host["providers"].as_array().unwrap().len()).sum::<usize>(), 1);
}
