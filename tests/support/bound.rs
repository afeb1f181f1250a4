//! A built-in provider in the test's own process, with the test as its actor. Its backend is real.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use espalier_claims::KeyKind;
use espalier_client::NatsOptions;
use espalier_contracts::{Operation, decode, encode};
use espalier_protocol::{Call, CallError, CallResult, Link, Subjects};
use espalier_providers::{Binding, CallOptions, Capabilities, Environment, LinkError, LinkedActor};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{Mutex, mpsc, oneshot};

use super::{PATIENCE, in_time};

type Delivery = (Bytes, oneshot::Sender<Bytes>);

struct Actor(mpsc::UnboundedSender<Delivery>);

#[async_trait::async_trait]
impl LinkedActor for Actor {
    fn other_links(&self) -> Vec<Link> {
        Vec::new()
    }

    async fn call(&self, _: &'static str, body: Bytes, _: CallOptions) -> CallResult {
        let (reply, replied) = oneshot::channel();
        let _ = self.0.send((body, reply));
        Ok(replied.await.unwrap_or_default())
    }
}

/// The calls that the provider makes to the test.
pub struct Inbox(Mutex<mpsc::UnboundedReceiver<Delivery>>);

impl Inbox {
    /// Answers the next call with `reply`, and gives its argument.
    pub async fn take<A: DeserializeOwned, R: Serialize>(&self, _: Operation<A, R>, reply: R) -> A {
        let (body, answer) = in_time(self.0.lock().await.recv()).await.unwrap();
        answer.send(encode(&reply).unwrap().into()).unwrap();
        decode(&body).unwrap()
    }

    pub async fn is_empty(&self) -> bool {
        self.0.lock().await.is_empty()
    }
}

pub struct Bound {
    pub binding: Arc<dyn Binding>,
    pub inbox: Inbox,
    pub link: Link,
}

impl Bound {
    /// A new copy of the provider `name`, as on a host of its own, linked to a new actor.
    pub async fn new(name: &str, nats_port: u16, values: &[(&str, &str)]) -> Self {
        Self::try_new(name, nats_port, values).await.unwrap()
    }

    pub async fn try_new(name: &str, nats_port: u16, values: &[(&str, &str)]) -> Result<Self, LinkError> {
        Self::on_host(name, NatsOptions::new("127.0.0.1", nats_port), values).await
    }

    /// The same on a host that reaches NATS with `nats`.
    pub async fn on_host(name: &str, nats: NatsOptions, values: &[(&str, &str)]) -> Result<Self, LinkError> {
        let builtin = Capabilities::builtin().find(&format!("builtin://{name}")).unwrap();
        let link = Link {
            actor_id: KeyKind::Module.generate().unwrap().public_key(),
            provider_id: builtin.info.key.into(),
            link_name: "default".into(),
            contract_id: builtin.info.contract.id.into(),
            values: values.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect(),
            ..Link::default()
        };
        let environment = Environment::new(Subjects::new("default", "wasmbus.ctl").unwrap(), nats);
        let (deliver, deliveries) = mpsc::unbounded_channel();
        let binding = builtin.start(environment).unwrap().bind(&link, Arc::new(Actor(deliver))).await?;
        Ok(Self { binding, inbox: Inbox(deliveries.into()), link })
    }

    pub async fn raw(&self, operation: &str, body: Vec<u8>) -> CallResult {
        let ends =
            (espalier_protocol::Entity::actor(&self.link.actor_id).into(), self.link.provider().into());
        in_time(self.binding.call(Call::new(
            ends.0,
            ends.1,
            operation.to_owned(),
            body.into(),
            Instant::now() + PATIENCE,
        )))
        .await
    }

    pub async fn call<A: Serialize, R: DeserializeOwned>(
        &self,
        operation: Operation<A, R>,
        argument: impl Into<A>,
    ) -> Result<R, CallError> {
        Ok(decode(&self.raw(operation.name(), encode(&argument.into()).unwrap()).await?).unwrap())
    }

    pub async fn ok<A: Serialize, R: DeserializeOwned>(
        &self,
        operation: Operation<A, R>,
        argument: impl Into<A>,
    ) -> R {
        self.call(operation, argument)
            .await
            .unwrap_or_else(|error| panic!("{operation:?} on {:?}: {error}", self.binding.status()))
    }

    pub async fn fails<A: Serialize, R: DeserializeOwned>(
        &self,
        operation: Operation<A, R>,
        argument: impl Into<A>,
    ) -> String {
        self.call(operation, argument)
            .await
            .err()
            .unwrap_or_else(|| panic!("{operation:?} succeeded"))
            .message
    }
}
