//! The chat example, with the HTTP server behind one leaf node and all else behind another.

use std::time::Instant;

use futures::StreamExt;
use serde_json::{Value, json};

use crate::support::*;

struct Chat {
    lattice: Lattice,
    back: Host,
    url: String,
    _rest: (Host, [Nats; 2]),
}

impl Chat {
    /// Every actor has a count of one.
    async fn start() -> Self {
        let (hub, leaves) = Nats::hub_and_leaves().await;
        let lattice = Lattice::on(hub).await;
        let host =
            async |leaf: &Nats| lattice.host(&format!("--nats-port {} --js-domain hub", leaf.port)).await;
        let (front, back) = (host(&leaves[0]).await, host(&leaves[1]).await);
        let run = async |name: &str, claim: &str| {
            lattice.run(&back, &format!("chat_{name}"), name, &format!("-a mcchat/{name} {claim}")).await
        };
        run("api", "").await;
        lattice.provide(&back, "keyvalue", &run("chatlog", "-k").await, "").await;
        lattice.provide(&back, "messaging", &run("nats", "-g").await, "SUBSCRIPTION=chat.in").await;
        let url = lattice.serve(&front, &run("http", "-q").await.key).await;
        Self { lattice, back, url, _rest: (front, leaves) }
    }

    async fn post(&self, body: impl ToString) -> (u16, Value) {
        let response =
            http_client().post(format!("{}/messages", self.url)).body(body.to_string()).send().await.unwrap();
        (response.status().as_u16(), serde_json::from_slice(&response.bytes().await.unwrap()).unwrap())
    }

    async fn request(&self, body: impl ToString) -> Value {
        let reply = self
            .lattice
            .connection
            .request("chat.in".into(), body.to_string().into(), Instant::now() + PATIENCE)
            .await;
        serde_json::from_slice(&reply.unwrap()).unwrap()
    }

    async fn history(&self) -> Vec<Value> {
        serde_json::from_str(&get(format!("{}/messages", self.url)).await.1).unwrap()
    }
}

fn said(user: &str, body: &str) -> Value {
    json!({ "user_name": user, "body": body })
}

#[tokio::test]
async fn each_channels_messages_reach_the_history_and_the_other_channel() {
    let chat = Chat::start().await;
    let mut relayed = chat.lattice.subscribe("rtchat.messages").await;
    chat.lattice.inventory(&chat.back).await;
    assert_eq!(chat.request(said("Bo", "first")).await, json!({ "accepted": true }));
    let (status, ack) = chat.post(said("Ada", "second")).await;
    let heard: Value = serde_json::from_slice(&in_time(relayed.next()).await.unwrap().payload).unwrap();
    assert_eq!(
        (status, heard),
        (200, json!({ "body": "second", "sourceChannel": "http", "sourceUser": "Ada" }))
    );
    let history = chat.history().await;
    assert_eq!((&history[0]["channelName"], &history[0]["sourceUser"]), (&json!("nats"), &json!("Bo")));
    assert_eq!(
        history[1],
        json!({ "body": "second", "channelName": "http", "id": ack["id"], "sourceUser": "Ada" })
    );

    for malformed in ["", "{", "[]", r#"{"user_name": "Ada"}"#] {
        let (over_http, over_nats) = (chat.post(malformed).await, chat.request(malformed).await);
        assert_eq!(
            (over_http.0, &over_http.1["accepted"], &over_nats["accepted"]),
            (400, &json!(false), &json!(false))
        );
        assert_has(text(&over_nats["reason"]), &["expected JSON"]);
    }
    let both_at_once =
        (0..20).map(|_| async { tokio::join!(chat.post(said("Ada", "x")), chat.request(said("Bo", "y"))) });
    futures::future::join_all(both_at_once).await;
    assert_eq!(chat.history().await.len(), 42);
    assert!(!chat.back.process.log().contains("missed"));
}

#[tokio::test]
async fn the_running_chat_moves_to_redis_and_back_without_a_restart() {
    let (chat, redis) = (Chat::start().await, Redis::start().await);
    chat.post(said("Ada", "in JetStream")).await;
    let actors = chat.lattice.inventory(&chat.back).await["actors"].take();

    chat.lattice.ok(format!("start provider builtin://redis --host-id {}", chat.back.id)).await;
    chat.lattice.ok(format!("link put chatlog redis wasmcloud:keyvalue URL={}", redis.url)).await;
    chat.post(said("Ada", "in Redis")).await;
    let range = espalier_contracts::keyvalue::ListRangeRequest {
        list_name: "chatlog:messages".into(),
        start: 0,
        stop: -1,
    };
    let stored = Bound::new("redis", 0, &[("URL", &redis.url)])
        .await
        .ok(espalier_contracts::keyvalue::LIST_RANGE, range)
        .await;
    assert_eq!(chat.history().await, [serde_json::from_str::<Value>(&stored.concat()).unwrap()]);
    assert_eq!(chat.history().await[0]["body"], "in Redis");

    chat.lattice.ok("link put chatlog keyvalue wasmcloud:keyvalue").await;
    assert_eq!(chat.history().await[0]["body"], "in JetStream");
    assert_eq!(chat.lattice.inventory(&chat.back).await["actors"], actors);
}

#[tokio::test]
async fn the_page_sends_and_shows_messages_as_text_in_a_browser() {
    let chat = Chat::start().await;
    let browser = Browser::open(&chat.url).await;
    let shows = async |selector: &str, wanted: &str| {
        let content = format!("document.querySelector('{selector}').textContent");
        eventually(wanted, async || text(&browser.evaluate(&content).await).contains(wanted).then_some(()))
            .await
    };
    let markup = "<img src=x onerror='document.title=1'><script>document.title=2</script>";
    chat.request(said("<i>Bo</i>", markup)).await;
    shows("ol", &format!("<i>Bo</i>via nats{markup}")).await;
    assert_eq!(
        browser
            .evaluate("[document.querySelectorAll('ol :is(img, script, i)').length, document.title]")
            .await,
        json!([0, "Espalier chat"])
    );

    browser.type_into("#user", "Zoë").await;
    browser.type_into("#body", "from the page\n").await;
    shows("ol", "Zoëvia httpfrom the page").await;
    assert_eq!(chat.history().await.len(), 2);
    chat.lattice.ok("stop provider keyvalue").await;
    shows("#problem", "no host runs provider").await;
}
