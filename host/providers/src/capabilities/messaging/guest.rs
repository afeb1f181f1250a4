//! `wasmcloud:messaging`: the consumer that a component imports, and the handler that it exports.

use bytes::Bytes;
use espalier_contracts::decode;
use espalier_contracts::messaging::{CONTRACT, HANDLE_MESSAGE, Message, PUBLISH, REQUEST, Request};
use espalier_protocol::CallErrorKind::BadRequest;
use espalier_protocol::CallResult;
use espalier_runtime::LoadError;
use espalier_runtime::extension::{Component, Extension, Import, Invocation, State, Trigger};
use futures::future::BoxFuture;
use wasmtime::Result;

use self::bindings::wasmcloud::messaging::consumer;
use self::bindings::wasmcloud::messaging::types::{self, BrokerMessage};

mod bindings {
    wasmtime::component::bindgen!({
        path: "../providers/src/capabilities/messaging/messaging.wit",
        interfaces: "import wasmcloud:messaging/consumer@0.2.0;",
        imports: { default: async | trappable },
    });
}

const HANDLER: &str = "wasmcloud:messaging/handler.handle-message@0.2.0";

pub struct GuestSide;

impl Extension for GuestSide {
    fn imports(&self) -> &[Import] {
        espalier_runtime::imports! {
            "wasmcloud:messaging/consumer@0.2.0" => consumer,
            "wasmcloud:messaging/types@0.2.0" => types,
        }
    }

    fn trigger(&self, _: &Component<'_>) -> Result<Option<Box<dyn Trigger>>, LoadError> {
        Ok(Some(Box::new(MessageTrigger)))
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
        let sent = self.context().ask(CONTRACT, "", PUBLISH, Message { subject, reply_to, body }).await;
        Ok(sent.map_err(|error| error.message))
    }

    async fn request(
        &mut self,
        subject: String,
        body: Vec<u8>,
        timeout_ms: u32,
    ) -> Result<Result<BrokerMessage, String>> {
        let reply = self.context().ask(CONTRACT, "", REQUEST, Request { subject, body, timeout_ms }).await;
        Ok(reply.map(Into::into).map_err(|error| error.message))
    }
}

struct MessageTrigger;

impl Trigger for MessageTrigger {
    fn serves(&self, operation: &str) -> bool {
        operation == HANDLE_MESSAGE.name()
    }

    fn call<'a>(&'a self, invocation: Invocation<'a>) -> BoxFuture<'a, CallResult> {
        Box::pin(deliver(invocation))
    }
}

async fn deliver(invocation: Invocation<'_>) -> CallResult {
    let handler = invocation.export(HANDLER)?;
    let message: Message = decode(&invocation.context().call.body)
        .map_err(|_| BadRequest.because(format!("the argument of {} is not valid", HANDLE_MESSAGE.name())))?;
    let mut instance = invocation.instance();
    let handle = async {
        let (instance, store) = instance.enter().await?;
        let handler =
            instance.get_typed_func::<(BrokerMessage,), (Result<(), String>,)>(&mut *store, handler)?;
        handler.call_async(store, (message.into(),)).await
    };
    let outcome = match handle.await {
        Ok((Ok(()),)) => Ok(Bytes::new()),
        Ok((Err(said),)) => Err(instance.reported(&said)),
        Err(error) => return Err(instance.trapped(&error)),
    };
    instance.finish();
    outcome
}
