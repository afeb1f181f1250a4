//! Answering the host: calls, links, health checks and the request to exit.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_nats::{Message, Subscriber};
use bytes::Bytes;
use espalier_protocol::CallErrorKind::{Failed, NoLink};
use espalier_protocol::provider::{
    self, DELETE_LINK, HEALTH, Health, PUT_LINK, SHUTDOWN, Shutdown, UNLINKED,
};
use espalier_protocol::{Entity, Invocation, Link};
use futures::StreamExt;
use parking_lot::Mutex;

use crate::{Error, Host, Provider};

struct Server<P> {
    host: Host,
    provider: P,
    /// The provider's end of each link that it has accepted, by actor.
    links: Mutex<HashMap<String, Entity>>,
}

impl Host {
    /// Serves `provider` until the host asks it to exit.
    pub async fn serve(self, provider: impl Provider) -> Result<(), Error> {
        let me = Entity::provider(&self.data.provider_key, "", &self.data.link_name);
        let own = self.subjects.rpc(&me);
        let nats = self.connection.nats().clone();
        let listen = |suffix: &str| nats.subscribe(format!("{own}.{suffix}"));
        let puts = listen(PUT_LINK).await?;
        let deletes = listen(DELETE_LINK).await?;
        let shutdowns = listen(SHUTDOWN).await?;
        let server = Arc::new(Server { host: self, provider, links: Mutex::default() });
        for link in &server.host.data.link_definitions {
            server.put_link(link).await;
        }
        let calls = nats.queue_subscribe(own.clone(), server.host.subjects.rpc_queue(&me)).await?;
        // A host takes its first answer to mean that the provider is ready.
        let checks = listen(HEALTH).await?;
        tokio::select! {
            () = calls.for_each(async |call| drop(tokio::spawn(server.clone().answer_call(call)))) => {}
            () = checks.for_each(|check| server.answer_check(check)) => {}
            () = server.follow_links(puts, deletes) => {}
            () = server.wait_for_shutdown(shutdowns) => {}
        }
        Ok(())
    }
}

impl<P: Provider> Server<P> {
    async fn follow_links(&self, mut puts: Subscriber, mut deletes: Subscriber) {
        loop {
            tokio::select! {
                biased;
                Some(notice) = deletes.next() => {
                    let Some(link) = provider::decode::<Link>(&notice.payload) else { continue };
                    if self.links.lock().remove(&link.actor_id).is_some() {
                        self.provider.delete_link(&link.actor_id).await;
                    }
                }
                Some(notice) = puts.next() => {
                    let Some(link) = provider::decode::<Link>(&notice.payload) else { continue };
                    self.put_link(&link).await;
                }
                else => return,
            }
        }
    }

    async fn put_link(&self, link: &Link) {
        if self.links.lock().contains_key(&link.actor_id) {
            return;
        }
        match self.provider.put_link(link).await {
            Ok(()) => drop(self.links.lock().insert(link.actor_id.clone(), link.provider())),
            Err(why) => eprintln!("WARN refusing the link to {}: {why}", link.actor_id),
        }
    }

    async fn answer_call(self: Arc<Self>, message: Message) {
        let Ok(invocation) = Invocation::decode(&message.payload) else { return };
        let id = invocation.id.clone();
        let actor = invocation.origin.public_key.clone();
        let deadline = self.host.deadline();
        let result = async {
            let me = self
                .links
                .lock()
                .get(&actor)
                .cloned()
                .ok_or_else(|| NoLink.because(format!("{UNLINKED} {actor}")))?;
            let (invocation, _) = self.host.envelopes.open(invocation, &me, deadline).await?;
            self.provider
                .call(&actor, &invocation.operation, invocation.msg)
                .await
                .map_err(|why| Failed.because(why))
        };
        self.reply(&message, self.host.envelopes.seal_reply(id, result.await, deadline).await).await;
    }

    async fn answer_check(&self, check: Message) {
        let message = self.provider.health().await.err();
        self.reply(&check, provider::encode(&Health { healthy: message.is_none(), message })).await;
    }

    async fn wait_for_shutdown(&self, mut requests: Subscriber) {
        while let Some(request) = requests.next().await {
            let Shutdown { host_id } = serde_json::from_slice(&request.payload).unwrap_or_default();
            if host_id.is_empty() || host_id == self.host.data.host_id {
                self.reply(&request, Bytes::from_static(b"shutting down")).await;
                let _ =
                    tokio::time::timeout(Duration::from_secs(1), self.host.connection.nats().flush()).await;
                return;
            }
        }
    }

    async fn reply(&self, request: &Message, body: Bytes) {
        if let Some(subject) = &request.reply {
            let _ = self.host.connection.publish(subject.to_string(), None, body).await;
        }
    }
}
