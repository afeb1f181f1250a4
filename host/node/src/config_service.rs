//! Asking the lattice's configuration service for registry credentials and things to start.

use std::sync::Arc;
use std::time::{Duration, Instant};

use espalier_concurrency::Backoff;
use espalier_protocol::command::{AutoStartProvider, HostSettings, Scale, StartProvider, parse};
use espalier_protocol::text::printable;
use serde_json::json;
use tokio::task::JoinSet;

use crate::control::Control;
use crate::supervisor::{Command, Order, checked_start};

const TIMEOUT: Duration = Duration::from_secs(2);
const BACKOFF: Backoff = Backoff::new(250, 30_000);

/// Asks once. If that fails the host goes on without, and a task in `tasks` asks until it has an answer.
pub(crate) async fn load(control: &Arc<Control>, tasks: &mut JoinSet<()>) {
    let Err(error) = ask(control).await else { return };
    let subject = control.subjects.config_service();
    tracing::warn!(
        "going on without the configuration service on {subject} until it answers: {}",
        printable(&error)
    );
    let control = control.clone();
    tasks.spawn(async move {
        for pause in BACKOFF.delays() {
            tokio::time::sleep(pause).await;
            if ask(&control).await.is_ok() {
                return;
            }
        }
    });
}

async fn ask(control: &Control) -> Result<(), String> {
    let subject = control.subjects.config_service();
    let labels = json!({ "labels": control.identity.labels() });
    let reply =
        control.connection.request(subject, labels.to_string().into(), Instant::now() + TIMEOUT).await;
    let settings: HostSettings = parse(&reply.map_err(|error| error.to_string())?)?;
    tracing::info!("the configuration service has answered");
    for (authority, credential) in settings.registry_credentials {
        control.loader.registries.offer_credential(&authority, credential);
    }
    // After a late answer, an operator may have been first, and with a count of their own.
    let running = control.supervisor.inventory().await?.actors;
    let is_running = |reference: &String| {
        running.iter().flat_map(|actor| &actor.instances).any(|group| group.image_ref == *reference)
    };
    let actors = (settings.auto_start_actors.into_iter().filter(|reference| !is_running(reference)))
        .map(|actor_ref| Order::scale(Scale { actor_ref, count: 1, ..Scale::default() }).map(Command::Actor));
    let providers =
        settings.auto_start_providers.into_iter().map(|AutoStartProvider { image_reference, link_name }| {
            checked_start(StartProvider {
                provider_ref: image_reference,
                link_name,
                ..StartProvider::default()
            })
            .map(Command::StartProvider)
        });
    for command in actors.chain(providers) {
        if let Err(error) = command.and_then(|command| control.supervisor.submit(command)) {
            tracing::warn!("cannot start what the configuration service names: {}", printable(&error));
        }
    }
    Ok(())
}
