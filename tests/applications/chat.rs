//! The chat example.

use futures::StreamExt;
use serde_json::{Value, json};

use crate::support::*;

fn said(user: &str, body: &str) -> Value {
    json!({ "user_name": user, "body": body })
}

#[tokio::test]
async fn each_channels_messages_reach_the_history_and_the_other_channel() {
    let chat = Chat::start("").await;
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
        let over_http = chat.post(malformed).await;
        let over_nats = chat.request(malformed).await;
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
    let chat = Chat::start("").await;
    let redis = Redis::start().await;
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
    let chat = Chat::start("").await;
    let browser = Browser::open(&chat.url).await;
    let markup = "<img src=x onerror='document.title=1'><script>document.title=2</script>";
    chat.request(said("<i>Bo</i>", markup)).await;
    browser.shows("ol", &format!("<i>Bo</i>via nats{markup}")).await;
    assert_eq!(
        browser
            .evaluate("[document.querySelectorAll('ol :is(img, script, i)').length, document.title]")
            .await,
        json!([0, "Espalier chat"])
    );

    browser.type_into("#user", "Zoë").await;
    browser.type_into("#body", "from the page\n").await;
    browser.shows("ol", "Zoëvia httpfrom the page").await;
    assert_eq!(chat.history().await.len(), 2);
    chat.lattice.ok("stop provider keyvalue").await;
    browser.shows("#problem", "no host runs provider").await;
}
