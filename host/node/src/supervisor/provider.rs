//! One provider, built in or native, from its start to its stop.

use std::sync::Arc;

use espalier_protocol::command::{Ack, StartProvider};
use espalier_protocol::text::printable;
use espalier_protocol::{ClaimsRecord, Entity, ProviderState, ProviderStatus, ProviderSummary};
use espalier_providers::Environment;
use espalier_providers::native::Program;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use super::bindings::Serving;
use super::loader::{BUILTIN_ISSUER, ProviderCode, ProviderKind};
use super::native::{ProcessHandle, ProcessSupervisor};
use super::{Closing, lifecycle_events};
use crate::events::{Events, PendingEvent};
use crate::lattice::Lattice;
use crate::router::{Local, LocalProvider, Router};
use crate::{CallLimits, ProviderLimits};

/// What every provider of this host is started with.
#[derive(Clone)]
pub(crate) struct Starter {
    pub host_id: String,
    pub router: Arc<Router>,
    pub lattice: Arc<Lattice>,
    pub events: Events,
    pub environment: Environment,
    pub limits: ProviderLimits,
    pub call_limits: CallLimits,
    pub structured_logging: bool,
}

pub(super) struct Running {
    pub summary: ProviderSummary,
    local: Local,
    instance: Instance,
}

enum Instance {
    Builtin(Serving),
    Native(ProcessHandle),
}

/// What to say once a start has succeeded or failed.
type Outcome = BoxFuture<'static, (Vec<PendingEvent>, Ack)>;

impl Starter {
    /// `predecessor` is cancelled once an earlier copy, which may hold ports that this one needs, is gone.
    pub(super) fn start(
        &self,
        command: &StartProvider,
        code: ProviderCode,
        predecessor: Option<CancellationToken>,
    ) -> Result<(Running, Outcome), String> {
        let summary = summary(command, &code);
        let record = code.record.clone();
        let entity = Entity::provider(&summary.id, &summary.contract_id, &summary.link_name);
        let started = lifecycle_events::provider_started(&self.host_id, &summary, &code);
        let local = Arc::new(LocalProvider::new(entity.clone(), &self.router));
        let mut environment = self.environment.clone();
        environment.configuration = command.configuration.clone();
        environment.is_stand_in = summary.stand_in.is_some();
        let claims = record_claims(self.lattice.clone(), record);

        let (instance, ready) = match code.kind {
            ProviderKind::Builtin(builtin) => {
                let (serving, ready) = Serving::start(
                    builtin.start(environment)?,
                    Some(&builtin.info),
                    local.clone(),
                    &self.router,
                    &self.lattice,
                );
                let ready = async move {
                    tokio::join!(ready, claims);
                    Ok(lifecycle_events::health(&entity, None))
                };
                (Instance::Builtin(serving), ready.boxed())
            }
            ProviderKind::Native(_, executable) => {
                let mut program = Program::new(executable, &summary.name, entity, &self.host_id, environment);
                program.instance_id = summary.instance_id.clone();
                program.structured_logging = self.structured_logging;
                program.call_timeout = self.call_limits.timeout;
                // Classic hosts refuse the calls of a provider whose claims they have not seen.
                let before = async move {
                    tokio::join!(
                        claims,
                        futures::future::OptionFuture::from(
                            predecessor.map(CancellationToken::cancelled_owned)
                        )
                    );
                };
                let (kept, ready) = ProcessSupervisor::start(program, local.clone(), self.clone(), before);
                (Instance::Native(kept), ready.boxed())
            }
        };
        let local = Local::Provider(local);
        self.router.add(&local);

        let router = self.router.clone();
        let failed = local.clone();
        let ProviderSummary { image_ref, link_name, stand_in, .. } = summary.clone();
        let outcome = ready.map(move |ready| match ready {
            Ok(health) => {
                let stand_in =
                    stand_in.map(|builtin| format!("{builtin}, which stands in for ")).unwrap_or_default();
                tracing::info!(link_name, "started {stand_in}{}", printable(&image_ref));
                (vec![started, health], Ack::accepted())
            }
            Err::<_, String>(why) => {
                router.remove(&failed);
                let (notice, error) = lifecycle_events::provider_start_failed(&image_ref, &link_name, &why);
                tracing::warn!("{}", printable(&error));
                (vec![notice], Ack::refused(error))
            }
        });
        Ok((Running { summary, local, instance }, outcome.boxed()))
    }
}

impl Running {
    /// Whether it never got as far as serving, and has been given up.
    pub fn has_failed(&self) -> bool {
        matches!(&self.instance, Instance::Native(kept) if kept.status().is_none())
    }

    pub fn summary(&self) -> ProviderSummary {
        let status = match &self.instance {
            Instance::Native(kept) => kept.status(),
            Instance::Builtin(_) => {
                let mut status = ProviderStatus::default();
                status.state = ProviderState::Healthy;
                Some(status)
            }
        };
        ProviderSummary { status, ..self.summary.clone() }
    }

    pub fn close(self, host_id: &str) -> Closing {
        let (drained, finish) = match self.instance {
            Instance::Builtin(serving) => (serving.drain().boxed(), None),
            Instance::Native(kept) => {
                let (drained, finish) = kept.close();
                (drained, Some(finish))
            }
        };
        Closing {
            local: self.local,
            drained,
            finish,
            notices: vec![lifecycle_events::provider_stopped(host_id, &self.summary)],
        }
    }
}

fn summary(command: &StartProvider, code: &ProviderCode) -> ProviderSummary {
    let stand_in = match code.kind {
        ProviderKind::Builtin(builtin) if builtin.info.reference != command.provider_ref => {
            Some(builtin.info.reference.to_owned())
        }
        _ => None,
    };
    ProviderSummary {
        id: code.record.subject.clone(),
        image_ref: command.provider_ref.clone(),
        contract_id: code.record.contract_id.clone(),
        link_name: command.link_name.clone(),
        name: code.record.name.clone(),
        revision: code.record.revision.parse().unwrap_or_default(),
        annotations: command.annotations.clone(),
        instance_id: uuid::Uuid::new_v4().to_string(),
        stand_in,
        status: None,
    }
}

/// A provider runs even if its claims cannot be stored. Those of an image outrank a built-in one's.
async fn record_claims(lattice: Arc<Lattice>, claims: ClaimsRecord) {
    let is_outranked =
        claims.issuer == BUILTIN_ISSUER && lattice.snapshot().claims(&claims.subject).is_some();
    if !is_outranked && let Err(error) = lattice.put_claims(&claims).await {
        tracing::warn!("the claims of the provider {} are not stored: {error}", claims.subject);
    }
}
