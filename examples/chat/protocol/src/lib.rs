//! What the four actors of the chat agree on.

use espalier_actor::{Actor, Operation};
use serde::{Deserialize, Serialize};

/// The largest JSON that a channel takes for one message.
pub const MAX_MESSAGE: usize = 64 << 10;

/// Stores messages through the log, and relays them.
pub const API: Actor = Actor::new("mcchat/api");
/// Keeps the history.
pub const CHATLOG: Actor = Actor::new("mcchat/chatlog");
/// Each channel's name, and the actor that serves it.
pub const CHANNELS: [(&str, Actor); 2] =
    [(HTTP, Actor::new("mcchat/http")), (NATS, Actor::new("mcchat/nats"))];
/// The name of the HTTP channel.
pub const HTTP: &str = "http";
/// The name of the NATS channel.
pub const NATS: &str = "nats";

/// The API takes a message from a channel, and gives it back as it was stored.
pub const SUBMIT: Operation<Message, Message> = Operation::new("Api.Submit");
/// The API, or the log, gives the messages from a place on. A long history takes several calls.
pub const HISTORY: Operation<u32, Vec<Message>> = Operation::new("Chatlog.History");
/// The log stores a message.
pub const WRITE: Operation<Message, ()> = Operation::new("Chatlog.Write");
/// A channel passes on a message that came through another.
pub const RELAY: Operation<Message, ()> = Operation::new("Channel.Relay");

/// One line of the chat.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Message {
    /// What was said.
    pub body: String,
    /// The channel that it came through.
    pub channel_name: String,
    /// Given by the API.
    pub id: String,
    /// Who said it.
    pub source_user: String,
}

impl Message {
    /// Reads the JSON that users send to `channel`, or says what is wrong with it.
    pub fn from_user(channel: &str, json: &[u8]) -> Result<Self, String> {
        const EXPECTED: &str = r#"expected JSON such as {"user_name": "Ada", "body": "Hello"}"#;
        if json.len() > MAX_MESSAGE {
            return Err(format!("the message has {} bytes, and the limit is {MAX_MESSAGE}", json.len()));
        }
        let fields: serde_json::Value =
            serde_json::from_slice(json).map_err(|error| format!("{EXPECTED}: {error}"))?;
        let text = |name: &str| match fields[name].as_str() {
            Some(text) if !text.trim().is_empty() => Ok(text.to_owned()),
            Some(_) => Err(format!("{name} is empty")),
            None => Err(format!("{EXPECTED}: {name} is missing, or is not a string")),
        };
        Ok(Self {
            source_user: text("user_name")?,
            body: text("body")?,
            channel_name: channel.to_owned(),
            id: String::new(),
        })
    }
}

#[test]
fn only_an_object_with_both_texts_is_a_message() {
    let read = |json: &str| Message::from_user(HTTP, json.as_bytes());
    assert_eq!(read(r#"{"user_name": "Ada", "body": "<b>", "more": 1}"#).unwrap().body, "<b>");
    for bad in
        ["", "{", "null", r#"["Ada", "hi"]"#, r#"{"user_name": "Ada"}"#, r#"{"user_name": 1, "body": "x"}"#]
    {
        assert!(read(bad).unwrap_err().contains("expected JSON"), "{bad}");
    }
    assert_eq!(read(r#"{"user_name": "Ada", "body": " "}"#).unwrap_err(), "body is empty");
}
