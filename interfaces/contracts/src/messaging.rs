//! `wasmcloud:messaging`: publishing, requests and subscriptions on a message broker.

use serde::{Deserialize, Serialize};

use crate::Operation;

/// The contract's id, as claims and links name it.
pub const CONTRACT: &str = "wasmcloud:messaging";

/// Sends a message, and waits for nobody.
pub const PUBLISH: Operation<Message, ()> = Operation::new("Messaging.Publish");
/// Sends a message, and gives the first reply.
pub const REQUEST: Operation<Request, Message> = Operation::new("Messaging.Request");
/// The actor takes a message from one of its link's subscriptions.
pub const HANDLE_MESSAGE: Operation<Message, ()> = Operation::new("MessageSubscriber.HandleMessage");

/// A message, in either direction.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Message {
    /// Such as `orders.new`.
    pub subject: String,
    /// Where its sender wants an answer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reply_to: Option<String>,
    /// Any bytes.
    #[serde(default, with = "serde_bytes")]
    pub body: Vec<u8>,
}

/// The argument of [`REQUEST`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Request {
    /// Such as `orders.new`.
    pub subject: String,
    /// Any bytes.
    #[serde(default, with = "serde_bytes")]
    pub body: Vec<u8>,
    /// How long to wait; zero is until the call's deadline.
    #[serde(default)]
    pub timeout_ms: u32,
}
