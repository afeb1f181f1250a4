//! The test itself as a member of the lattice.

use async_nats::Subscriber;
use espalier_claims::KeyKind;
use espalier_protocol::{Event, Invocation, InvocationResponse};
use futures::StreamExt;
use serde_json::Value;

use super::{Lattice, in_time};

/// The events that hosts publish from now on.
pub struct Events {
    subscription: Subscriber,
    /// Every event that has been waited for or passed over.
    pub seen: Vec<Event>,
}

impl Events {
    pub async fn of(lattice: &Lattice) -> Self {
        Self { subscription: lattice.subscribe("wasmbus.evt.default").await, seen: Vec::new() }
    }

    /// The data of the next event called `name`.
    pub async fn next(&mut self, name: &str) -> Value {
        loop {
            let event: Event =
                serde_json::from_slice(&in_time(self.subscription.next()).await.unwrap().payload).unwrap();
            self.seen.push(event.clone());
            if event.name() == name {
                return event.data;
            }
        }
    }

    pub fn count(&self, name: &str) -> usize {
        self.seen.iter().filter(|event| event.name() == name).count()
    }
}

/// An actor that answers only when the test says so, which keeps its caller in flight until then.
pub struct MockActor {
    pub key: String,
    calls: Subscriber,
    nats: async_nats::Client,
}

impl MockActor {
    pub async fn on(lattice: &Lattice) -> Self {
        let key = KeyKind::Module.generate().unwrap().public_key();
        Self {
            calls: lattice.subscribe(&format!("wasmbus.rpc.default.{key}")).await,
            key,
            nats: lattice.connection.nats().clone(),
        }
    }

    /// Waits for a call. It is answered with "released" when the result is awaited.
    pub async fn hold(&mut self) -> impl Future<Output = ()> + use<> {
        let call = in_time(self.calls.next()).await.unwrap();
        let nats = self.nats.clone();
        async move {
            let id = Invocation::decode(&call.payload).unwrap().id;
            let response =
                InvocationResponse::new(id, Ok(espalier_contracts::encode("released").unwrap().into()));
            nats.publish(call.reply.unwrap(), response.encode()).await.unwrap();
        }
    }
}
