//! Commands to one host, whose outcome follows the ack as an event.
//!
//! Each gives the event that reports success, or `None` if the client does not wait for outcomes.

use espalier_protocol::command::{Adjust, Scale, StartProvider, StopHost, StopProvider, Update};
use espalier_protocol::program::{StartProgram, StopProgram};
use espalier_protocol::{ControlSubject, Event, Verb, link_name_or_default};
use serde::Serialize;

use crate::{Client, Error, RequestError};

impl Client {
    /// Sets an actor's count on the host that `command` names.
    pub async fn scale_actor(&self, mut command: Scale) -> Result<Option<Event>, Error> {
        let request_id = command.request_id.get_or_insert_with(|| uuid::Uuid::new_v4().to_string()).clone();
        let Scale { actor_ref, actor_id, .. } = command.clone();
        let is_ours = move |event: &Event| match event.data.get("request_id") {
            Some(id) => *id == request_id,
            // Classic hosts do not repeat the id.
            None => {
                event.field("image_ref") == Some(&actor_ref) || event.field("public_key") == Some(&actor_id)
            }
        };
        self.command(&command.host_id, Verb::Scale, &command, ("actor_scaled", "actor_scale_failed"), is_ours)
            .await
    }

    /// Takes from an actor's count. If none is left, the event follows the last call in flight.
    pub async fn stop_actor(&self, command: Adjust) -> Result<Option<Event>, Error> {
        let key = command.actor_ref.clone();
        let is_ours = move |event: &Event| event.field("public_key") == Some(&key);
        self.command(
            &command.host_id,
            Verb::StopActor,
            &command,
            ("actor_scaled", "actor_scale_failed"),
            is_ours,
        )
        .await
    }

    /// Replaces a running actor's code. The host's ack is the outcome, so this always waits for it.
    pub async fn update_actor(&self, command: Update) -> Result<(), Error> {
        let timeout = self.timeouts.outcome.unwrap_or(self.timeouts.reply);
        let patient = self.clone().with_timeouts(|timeouts| timeouts.reply = timeout);
        match patient
            .acked(&ControlSubject::Command(command.host_id.clone(), Verb::UpdateActor), &command)
            .await
        {
            Err(Error::Request(RequestError::TimedOut)) => Err(Error::NoOutcome(timeout)),
            Err(Error::Refused(reason)) => Err(Error::Failed(reason)),
            outcome => outcome.map(drop),
        }
    }

    /// Starts a provider.
    pub async fn start_provider(&self, command: StartProvider) -> Result<Option<Event>, Error> {
        let StartProvider { provider_ref, link_name, .. } = command.clone();
        let is_ours = move |event: &Event| {
            let reference = event.field("provider_ref").or(event.field("image_ref"));
            reference == Some(&provider_ref) && has_link_name(event, &link_name)
        };
        let outcomes = ("provider_started", "provider_start_failed");
        self.command(&command.host_id, Verb::StartProvider, &command, outcomes, is_ours).await
    }

    /// Stops a provider.
    pub async fn stop_provider(&self, command: StopProvider) -> Result<Option<Event>, Error> {
        let StopProvider { provider_ref, link_name, .. } = command.clone();
        let is_ours = move |event: &Event| {
            event.field("public_key") == Some(&provider_ref) && has_link_name(event, &link_name)
        };
        let outcomes = ("provider_stopped", "provider_stop_failed");
        self.command(&command.host_id, Verb::StopProvider, &command, outcomes, is_ours).await
    }

    /// Starts a program. The event says that it has begun, not that it has ended.
    pub async fn start_program(&self, mut command: StartProgram) -> Result<Option<Event>, Error> {
        let request_id = command.request_id.get_or_insert_with(|| uuid::Uuid::new_v4().to_string()).clone();
        let is_ours = move |event: &Event| event.field("request_id") == Some(&request_id);
        let outcomes = ("program_started", "program_start_failed");
        self.command(&command.host_id, Verb::StartProgram, &command, outcomes, is_ours).await
    }

    /// Stops a program, or forgets one that has ended.
    pub async fn stop_program(&self, command: StopProgram) -> Result<Option<Event>, Error> {
        let name = command.name.clone();
        let is_ours = move |event: &Event| event.field("name") == Some(&name);
        let outcomes = ("program_stopped", "program_stop_failed");
        self.command(&command.host_id, Verb::StopProgram, &command, outcomes, is_ours).await
    }

    /// Stops a host.
    pub async fn stop_host(&self, command: StopHost) -> Result<Option<Event>, Error> {
        self.command(&command.host_id, Verb::StopHost, &command, ("host_stopped", "host_stop_failed"), |_| {
            true
        })
        .await
    }

    async fn command(
        &self,
        host: &str,
        verb: Verb,
        body: &impl Serialize,
        (success, failure): (&'static str, &'static str),
        is_ours: impl Fn(&Event) -> bool + Send + 'static,
    ) -> Result<Option<Event>, Error> {
        let subject = ControlSubject::Command(host.to_owned(), verb);
        let Some(timeout) = self.timeouts.outcome else {
            return self.acked(&subject, body).await.map(|_| None);
        };
        let is_outcome = move |event: &Event| match event.name() {
            name if name == success || name == failure => is_ours(event),
            name => name == "host_stopped",
        };
        // The subscription goes first, because the event may come before the ack.
        let events = self.subjects.events();
        let mut expected =
            self.outcomes.expect(&self.connection, events.clone(), host, Box::new(is_outcome)).await?;
        self.acked(&subject, body).await?;
        if self.connection.denials().has_subscription(&events) {
            return Err(Error::Failed(format!(
                "the host accepted the command, but this NATS user may not subscribe to {events}, where its outcome is told; \
                 permit that, or pass --skip-wait"
            )));
        }
        let event = tokio::time::timeout(timeout, &mut expected.event)
            .await
            .map_err(|_| Error::NoOutcome(timeout))?;
        let event = event.map_err(|_| Error::Request(RequestError::Disconnected))?;
        match event.name() {
            name if name == success => Ok(Some(event)),
            name if name == failure => {
                Err(Error::Failed(event.field("error").unwrap_or("the host gave no reason").to_owned()))
            }
            _ => Err(Error::Failed("the host stopped before it was done".to_owned())),
        }
    }
}

fn has_link_name(event: &Event, link_name: &str) -> bool {
    event.field("link_name") == Some(link_name_or_default(link_name))
}
