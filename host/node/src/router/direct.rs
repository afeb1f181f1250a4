//! The receiving end of calls that another of our hosts sends straight to this one.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use async_nats::Message;
use espalier_claims::session::{Receiver, Rejection};
use espalier_client::{CapacityOffer, Direct, Listener, Verdict};
use espalier_protocol::CallErrorKind::{BadRequest, NotPermitted};
use espalier_protocol::command::Ack;
use espalier_protocol::{Entity, is_key};

use super::{Local, LocalActor, Router};
use crate::lattice::json;

impl Router {
    /// Returns once NATS has the subscriptions.
    pub async fn listen_directly(self: &Arc<Self>) -> [Listener; 3] {
        let own = self.subjects.direct(self.envelopes.host_id());
        let sessions = Arc::new(Receiver::default());
        let listen = |subject: String, handle: fn(&Arc<Self>, &Receiver, Message)| {
            let router = self.clone();
            let sessions = sessions.clone();
            Listener::start(self.connection.clone(), subject, None, move |message| {
                handle(&router, &sessions, message)
            })
        };
        let [greetings, questions, calls] = [
            listen(format!("{own}.hello"), Self::greet),
            listen(self.subjects.room(), Self::offer_room),
            listen(own, Self::take),
        ];
        tokio::join!(greetings.1, questions.1, calls.1);
        [greetings.0, questions.0, calls.0]
    }

    /// From now on, direct calls are sent back. Each that has been taken is among the calls in flight of its target.
    pub fn close(&self) {
        self.is_closed.store(true, SeqCst);
    }

    fn room_for_others(&self, actor: &LocalActor) -> usize {
        let room = actor.room().filter(|_| !self.is_closed.load(SeqCst)).unwrap_or_default();
        room.min(actor.free_instances()).min(self.inbound.free())
    }

    fn greet(self: &Arc<Self>, sessions: &Receiver, message: Message) {
        let cluster = self.envelopes.cluster();
        let id = self.envelopes.host_id();
        let answer = serde_json::from_slice(&message.payload)
            .ok()
            .and_then(|greeting| sessions.answer(cluster, id, &greeting));
        let refusal = || json(&Ack::refused("the message is not a fresh greeting from this host's cluster"));
        tokio::spawn(self.clone().answer(message, answer.as_ref().map_or_else(refusal, json)));
    }

    fn offer_room(self: &Arc<Self>, _: &Receiver, message: Message) {
        let actor = Entity::actor(str::from_utf8(&message.payload).unwrap_or_default());
        if !is_key(&actor.public_key, 'M') {
            tokio::spawn(
                self.clone().answer(message, json(&Ack::refused("the message is not an actor's key"))),
            );
        } else if let Some(Local::Actor(actor)) = self.locals.load().get(&actor)
            && let free @ 1.. = self.room_for_others(actor)
        {
            let room = CapacityOffer {
                host_id: self.envelopes.host_id().to_owned(),
                free: free.try_into().unwrap_or(u32::MAX),
            };
            tokio::spawn(self.clone().answer(message, json(&room)));
        }
    }

    fn take(self: &Arc<Self>, sessions: &Receiver, message: Message) {
        let arrived = Instant::now();
        let opened = sessions
            .open(&message.payload, arrived)
            .map(|content| Direct::read(message.payload.slice(content)));
        let router = self.clone();
        let deadline = arrived + self.limits.timeout;
        let refusal = match opened {
            Ok(Some(direct)) => return self.admit(direct, message, arrived),
            Err(Rejection::Unknown | Rejection::Stale) => {
                return drop(tokio::spawn(router.answer(message, Verdict::Stranger.with(&[]))));
            }
            Ok(None) => BadRequest.because("the message is not a direct call that this version reads"),
            Err(rejection) => NotPermitted.because(format!("a direct call is refused: {rejection}")),
        };
        tokio::spawn(async move {
            let reply = router.envelopes.seal_direct_reply(Err(refusal), deadline).await;
            router.answer(message, reply).await;
        });
    }

    fn admit(self: &Arc<Self>, direct: Direct, message: Message, arrived: Instant) {
        let Direct { origin, target, operation, body, context, is_spilt, trace, trace_state, .. } = direct;
        let router = self.clone();
        let local = self.local(&target);
        let Some(local) = local else {
            return drop(tokio::spawn(router.answer(message, Verdict::Absent.with(&[]))));
        };
        local.calls().clone().spawn(async move {
            let mut call = router.arrival(origin, local.entity(), operation, body, &context, arrived);
            call.trace = trace;
            call.trace_state = trace_state;
            let reply = match &local {
                _ if !local.takes(&call) || router.is_closed.load(SeqCst) => Verdict::Absent.with(&[]),
                // Whatever would refuse it here may not on the caller's host.
                Local::Actor(actor)
                    if is_spilt && (router.room_for_others(actor) == 0 || !actor.is_linked(&call)) =>
                {
                    Verdict::Busy.with(&[])
                }
                _ => {
                    let result = router.serve_arrival(&local, call, context.stream).await;
                    let result =
                        result.inspect_err(|error| router.failures.report(local.entity(), error, trace));
                    router.envelopes.seal_direct_reply(result, arrived + router.limits.timeout).await
                }
            };
            router.answer(message, reply).await;
        });
    }
}
