//! The providers of this host.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use espalier_client::Listener;
use espalier_protocol::command::{StartProvider, StopProvider};
use espalier_protocol::{ClaimsRecord, DEFAULT_LINK_NAME, Entity, ProviderSummary, check_key, check_token};
use espalier_providers::{BUILTINS, Builtin, Environment};
use futures::FutureExt;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::bindings::Binder;
use super::outbox::{Outbox, Ticket};
use super::{Closing, notices, order};
use crate::lattice::Lattice;
use crate::router::{Bindings, Local, LocalProvider, Phase, Router};

/// What stands for the account of a provider that is part of the host.
const BUILTIN_ISSUER: &str = "builtin";
/// How long the report of a start waits for the provider to take on the links that exist.
const FIRST_LINKS: Duration = Duration::from_secs(2);

/// Fills in the default link name, and checks what can be checked before the ack.
pub(crate) fn checked_start(mut command: StartProvider) -> Result<StartProvider, String> {
    if command.provider_ref.is_empty() || command.provider_ref.len() > 4096 {
        return Err(
            "the request names no provider: give provider_ref, such as builtin://httpserver".to_owned()
        );
    }
    if !command.provider_ref.starts_with("builtin://") {
        command.provider_ref.parse::<espalier_registry::Source>().map_err(|error| error.to_string())?;
    }
    order::check_annotations(&command.annotations)?;
    command.link_name = link_name(command.link_name)?;
    Ok(command)
}

/// Like [`checked_start`].
pub(crate) fn checked_stop(mut command: StopProvider) -> Result<StopProvider, String> {
    check_key("provider_ref", &command.provider_ref, 'V').map_err(|error| error.to_string())?;
    command.link_name = link_name(command.link_name)?;
    Ok(command)
}

fn link_name(given: String) -> Result<String, String> {
    let name = if given.is_empty() { DEFAULT_LINK_NAME.to_owned() } else { given };
    check_token("link_name", &name).map_err(|error| error.to_string())?;
    Ok(name)
}

struct Running {
    summary: ProviderSummary,
    local: Local,
    listener: Listener,
    stop: DropGuard,
    binder: JoinHandle<()>,
}

pub(crate) struct Providers {
    environment: Environment,
    stand_ins: bool,
    host_id: String,
    router: Arc<Router>,
    lattice: Arc<Lattice>,
    /// By `<key>.<link name>`.
    running: BTreeMap<String, Running>,
}

impl Providers {
    pub fn new(
        host_id: String,
        router: Arc<Router>,
        lattice: Arc<Lattice>,
        environment: Environment,
        stand_ins: bool,
    ) -> Self {
        Self { environment, stand_ins, host_id, router, lattice, running: BTreeMap::new() }
    }

    pub(super) fn start(&mut self, command: StartProvider, ticket: Ticket, outbox: &mut Outbox) {
        let StartProvider { provider_ref, link_name, annotations, configuration, .. } = command;
        let refuse = |why: String, ticket: Ticket| {
            let error = format!("cannot start {provider_ref}: {why}");
            outbox.fail(
                vec![notices::provider_start_failed(&provider_ref, &link_name, &error)],
                error,
                ticket,
            );
        };
        let stand_in = Builtin::standing_in_for(&provider_ref);
        if let Some(builtin) = stand_in.filter(|_| !self.stand_ins) {
            let why = format!(
                "this host runs only built-in providers, and --no-builtin-standins keeps {} from standing in",
                builtin.reference
            );
            return refuse(why, ticket);
        }
        let Some(builtin) = Builtin::find(&provider_ref).or(stand_in) else {
            let known: Vec<&str> = BUILTINS.iter().map(|builtin| builtin.reference).collect();
            return refuse(format!("this host has only these providers: {}", known.join(", ")), ticket);
        };
        let name = format!("{}.{link_name}", builtin.key);
        if self.running.contains_key(&name) {
            return refuse(
                format!("it is already running on this host with the link name {link_name:?}"),
                ticket,
            );
        }

        let mut environment = self.environment.clone();
        (environment.configuration, environment.is_stand_in) = (configuration, stand_in.is_some());
        let started = match builtin.start(environment) {
            Ok(started) => started,
            Err(why) => return refuse(why, ticket),
        };
        let provider =
            Arc::new(LocalProvider::new(Entity::provider(builtin.key, builtin.contract, &link_name)));
        let (local, stop) = (Local::Provider(provider.clone()), CancellationToken::new());
        let binder = Binder {
            provider: started,
            local: provider.clone(),
            router: self.router.clone(),
            lattice: self.lattice.clone(),
            draining: tokio_util::task::TaskTracker::new(),
        };
        let binder = tokio::spawn(Arc::new(binder).run(stop.clone()));
        self.router.add(&local);
        let (listener, listening) = self.router.listen(local.clone());
        let (lattice, revision) = (self.lattice.clone(), self.lattice.snapshot().revision);
        let ready = async move {
            let settled = provider.wait_for(Instant::now() + FIRST_LINKS, |bindings| {
                has_settled(bindings, revision, None).then_some(())
            });
            tokio::join!(listening, settled, record_claims(&lattice, builtin));
        };

        match stand_in {
            Some(builtin) => {
                tracing::info!(link_name, "started {}, which stands in for {provider_ref}", builtin.reference)
            }
            None => tracing::info!(link_name, "started {provider_ref}"),
        }
        let summary = ProviderSummary {
            id: builtin.key.to_owned(),
            image_ref: provider_ref,
            contract_id: builtin.contract.to_owned(),
            link_name,
            name: builtin.name.to_owned(),
            revision: 0,
            annotations,
            instance_id: uuid::Uuid::new_v4().to_string(),
            stand_in: stand_in.map(|builtin| builtin.reference.to_owned()),
        };
        let started = notices::provider_started(&self.host_id, &summary, BUILTIN_ISSUER);
        outbox.report(&name, Some(ready.boxed()), vec![started], ticket);
        self.running.insert(name, Running { summary, local, listener, stop: stop.drop_guard(), binder });
    }

    pub(super) fn stop(&mut self, command: &StopProvider, ticket: Ticket, outbox: &mut Outbox) {
        let StopProvider { provider_ref: key, link_name, .. } = command;
        let name = format!("{key}.{link_name}");
        let Some(running) = self.running.remove(&name) else {
            let error =
                format!("the provider {key} is not running on this host with the link name {link_name:?}");
            return outbox.fail(Vec::new(), error, ticket);
        };
        tracing::info!(link_name, "stopping {}", running.summary.image_ref);
        let Closing { local, drained, notices } = close(&self.host_id, running);
        self.router.remove(&local);
        outbox.report(&name, Some(drained), notices, ticket);
    }

    pub fn summaries(&self) -> Vec<ProviderSummary> {
        self.running.values().map(|running| running.summary.clone()).collect()
    }

    /// Stops every provider from taking new work from outside the host.
    pub(super) fn close(self) -> Vec<Closing> {
        self.running.into_values().map(|running| close(&self.host_id, running)).collect()
    }
}

/// Whether the provider has seen `revision`, and each link, or each of `actor`, works or has failed.
pub(crate) fn has_settled(bindings: &Bindings, revision: u64, actor: Option<&str>) -> bool {
    let mut links = bindings.links.iter().filter(|(key, _)| actor.is_none_or(|actor| key.actor_id == actor));
    bindings.revision >= revision && !links.any(|(_, (_, phase))| matches!(phase, Phase::Starting))
}

fn close(host_id: &str, Running { summary, local, listener, stop, binder }: Running) -> Closing {
    drop(stop);
    let calls = super::drain(local.clone(), listener);
    let drained = async { drop(tokio::join!(calls, binder)) }.boxed();
    Closing { local, drained, notices: vec![notices::provider_stopped(host_id, &summary)] }
}

/// The claims only give the provider a name in lists, so it runs even if they cannot be stored.
async fn record_claims(lattice: &Lattice, builtin: &Builtin) {
    if lattice.snapshot().claims(builtin.key).is_some() {
        return;
    }
    let claims = ClaimsRecord {
        subject: builtin.key.to_owned(),
        issuer: BUILTIN_ISSUER.to_owned(),
        name: builtin.name.to_owned(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        revision: "0".to_owned(),
        contract_id: builtin.contract.to_owned(),
        ..ClaimsRecord::default()
    };
    if let Err(error) = lattice.put_claims(&claims).await {
        tracing::warn!("the claims of {} are not stored: {error}", builtin.reference);
    }
}
