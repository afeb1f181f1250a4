//! The small capabilities: `wasi:logging`, `wasi:config` and `wasmcloud:messaging`.

use bytes::Bytes;
use espalier_contracts::decode;
use espalier_contracts::messaging::{CONTRACT, HANDLE_MESSAGE, Message, PUBLISH, REQUEST, Request};
use espalier_protocol::CallErrorKind::BadRequest;
use espalier_protocol::CallResult;
use espalier_protocol::logs::Channel;
use wasmtime::Result;

use super::bindings::wasi::config::store as config;
use super::bindings::wasi::logging::logging::{self, Level};
use super::bindings::wasmcloud::messaging::consumer;
use super::bindings::wasmcloud::messaging::types::{self, BrokerMessage};
use super::{ComponentGuest, State};
use crate::context::Common;

const HANDLER: &str = "wasmcloud:messaging/handler.handle-message@0.2.0";

impl logging::Host for State {
    async fn log(&mut self, level: Level, context: String, message: String) -> Result<()> {
        let channel = match level {
            Level::Trace => Channel::Trace,
            Level::Debug => Channel::Debug,
            Level::Info => Channel::Info,
            Level::Warn => Channel::Warn,
            Level::Error | Level::Critical => Channel::Error,
        };
        let text = if context.is_empty() { message } else { format!("{context}: {message}") };
        self.context().say(channel, text.as_bytes());
        Ok(())
    }
}

fn text((key, value): (String, Bytes)) -> Result<(String, String), config::Error> {
    match String::from_utf8(value.into()) {
        Ok(value) => Ok((key, value)),
        Err(_) => Err(config::Error::Upstream(format!("the value of {key} is not UTF-8 text"))),
    }
}

impl config::Host for State {
    async fn get(&mut self, key: String) -> Result<Result<Option<String>, config::Error>> {
        let entry = self.context().host.config().into_iter().find(|(known, _)| *known == key);
        Ok(entry.map(|entry| text(entry).map(|(_, value)| value)).transpose())
    }

    async fn get_all(&mut self) -> Result<Result<Vec<(String, String)>, config::Error>> {
        let mut entries = self.context().host.config();
        entries.sort();
        Ok(entries.into_iter().map(text).collect())
    }
}

impl From<Message> for BrokerMessage {
    fn from(Message { subject, reply_to, body }: Message) -> Self {
        Self { subject, body, reply_to }
    }
}

impl types::Host for State {}

impl consumer::Host for State {
    async fn publish(
        &mut self,
        BrokerMessage { subject, body, reply_to }: BrokerMessage,
    ) -> Result<Result<(), String>> {
        let sent = self.context().ask((CONTRACT, ""), PUBLISH, Message { subject, reply_to, body }).await;
        Ok(sent.map_err(|error| error.message))
    }

    async fn request(
        &mut self,
        subject: String,
        body: Vec<u8>,
        timeout_ms: u32,
    ) -> Result<Result<BrokerMessage, String>> {
        let reply = self.context().ask((CONTRACT, ""), REQUEST, Request { subject, body, timeout_ms }).await;
        Ok(reply.map(Into::into).map_err(|error| error.message))
    }
}

impl ComponentGuest {
    pub(super) async fn take_message(&self, common: Common) -> CallResult {
        let handler = self.exports.find(HANDLER)?.index;
        let message: Message = decode(&common.context.call.body).map_err(|_| {
            BadRequest.because(format!("the argument of {} is not valid", HANDLE_MESSAGE.name()))
        })?;
        let mut lease = self.lease(common);
        let handle = async {
            let instance = self.instance(&mut lease).await?;
            let handler = instance
                .get_typed_func::<(BrokerMessage,), (Result<(), String>,)>(&mut lease.store, handler)?;
            handler.call_async(&mut lease.store, (message.into(),)).await
        };
        let outcome = match handle.await {
            Ok((Ok(()),)) => Ok(Bytes::new()),
            Ok((Err(said),)) => Err(lease.store.data().common.reported(&said)),
            Err(error) => return Err(lease.store.data().common.trapped(&error)),
        };
        lease.give_back();
        outcome
    }
}
