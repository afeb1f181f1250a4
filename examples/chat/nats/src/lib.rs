//! `mcchat/nats`: the channel for NATS clients. Its link subscribes to `chat.in`.

use chat_protocol::{API, Message, NATS, RELAY, SUBMIT};
use espalier_actor::messaging::{self, HANDLE_MESSAGE, Messaging};
use espalier_actor::{Result, log};
use serde_json::json;

/// Where the other channels' messages are published.
const OUT: &str = "rtchat.messages";

espalier_actor::actor! { HANDLE_MESSAGE => receive, RELAY => relay }

fn receive(request: messaging::Message) -> Result<()> {
    let outcome = Message::from_user(NATS, &request.body).and_then(|message| {
        API.call(SUBMIT, &message).map_err(|error| {
            log::error(format!("cannot store a message: {error}"));
            format!(
                "the message could not be stored: {}",
                error.to_string().lines().next().unwrap_or_default()
            )
        })
    });
    let ack = match outcome {
        Ok(_) => json!({ "accepted": true }),
        Err(reason) => json!({ "accepted": false, "reason": reason }),
    };
    Messaging::new().reply(&request, ack.to_string())
}

fn relay(message: Message) -> Result<()> {
    let json = json!({ "body": message.body, "sourceChannel": message.channel_name, "sourceUser": message.source_user });
    Messaging::new().publish(OUT, json.to_string())
}

#[test]
fn a_message_that_cannot_be_stored_gets_a_negative_ack() {
    let host = espalier_actor::testing::Host::new();
    host.fail("mcchat/api", "nobody runs it");
    let body = br#"{"user_name": "Ada", "body": "Hello"}"#.to_vec();
    receive(messaging::Message { subject: "chat.in".into(), reply_to: Some("inbox".into()), body }).unwrap();
    let ack: serde_json::Value = serde_json::from_slice(&host.published()[0].body).unwrap();
    assert_eq!(
        ack,
        json!({ "accepted": false, "reason": "the message could not be stored: nobody runs it" })
    );
}
