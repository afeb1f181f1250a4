//! Native providers: executables from signed archives, each run as a child of the host.
//!
//! A classic provider expects a NATS server. It is given an endpoint of its own inside the host,
//! which plays that part. So the host can speak to this one copy alone, and its calls take the same
//! path and the same checks as any other. It gets neither the cluster's seed nor the host's login.

mod endpoint;
mod executable;
mod links;
mod message;
mod output;
mod process;
mod session;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use espalier_claims::{Cluster, KeyKind};
use espalier_client::{Bodies, Connection, Envelopes};
use espalier_protocol::provider::HostData;
use espalier_protocol::text::with_causes;
use espalier_protocol::{CallResult, Entity, Link, Trace};
use tokio::sync::OnceCell;

use self::endpoint::{Endpoint, Routes};
pub use self::executable::Executable;
use self::output::Output;
pub use self::process::Process;
pub use self::session::Session;
use crate::Environment;

/// A provider's way to the actors that it is linked to.
#[async_trait::async_trait]
pub trait Actors: Send + Sync {
    /// Calls the actor with the key `actor`, if the provider may.
    async fn call(&self, actor: &str, operation: String, body: Bytes, trace: Option<Trace>) -> CallResult;
}

/// Everything that it takes to start one provider, again and again.
#[non_exhaustive]
pub struct Program {
    /// Its name in the log.
    pub name: String,
    /// Names this start of it.
    pub instance_id: String,
    /// How long it should wait for an actor.
    pub call_timeout: Duration,
    /// Whether it should log in JSON.
    pub structured_logging: bool,
    executable: Arc<Executable>,
    entity: Entity,
    host_id: String,
    environment: Environment,
    /// It outlives each process, so that one can be started again while NATS is down.
    upstream: OnceCell<(Connection, Bodies)>,
}

impl Program {
    /// `executable`, to run as `entity` on the host `host_id`.
    pub fn new(
        executable: Executable,
        name: &str,
        entity: Entity,
        host_id: &str,
        environment: Environment,
    ) -> Self {
        Self {
            name: if name.is_empty() { entity.public_key.clone() } else { name.to_owned() },
            instance_id: String::new(),
            call_timeout: Duration::from_secs(10),
            structured_logging: false,
            executable: Arc::new(executable),
            entity,
            host_id: host_id.to_owned(),
            environment,
            upstream: OnceCell::new(),
        }
    }

    /// Starts a process that is told of `links`, and calls its actors through `actors`.
    pub async fn spawn(
        &self,
        links: Vec<Link>,
        actors: Arc<dyn Actors>,
    ) -> Result<(Session, Process), String> {
        let Environment { subjects, js_domain, configuration, .. } = &self.environment;
        let limits = self.environment.limits();
        let (upstream, bodies) = self.upstream().await?.clone();
        // These keys mean something only between this process and its host.
        let new_key = |kind: KeyKind| {
            let key = kind.generate().map_err(|error| with_causes(&error))?;
            Ok::<_, String>((key.seed().map_err(|error| error.to_string())?, key))
        };
        let (invocation_seed, signer) = new_key(KeyKind::Cluster)?;
        let (user_seed, _) = new_key(KeyKind::User)?;
        // It stands in for a JWT, and clients know one by how it starts.
        let password = format!("eyJ{}", uuid::Uuid::new_v4().simple());
        let issuer = signer.public_key();
        let envelopes = Envelopes::new(
            Arc::new(Cluster::new(signer, &[]).with_limits(limits)),
            &self.host_id,
            bodies.clone(),
        );
        let output = Arc::new(Output::new(
            &self.name,
            limits.provider_lines.clone(),
            [&invocation_seed, &user_seed, &password],
        ));
        links.iter().for_each(|link| output.hide_values(link));
        configuration.iter().for_each(|text| output.hide_configuration(text));

        let routes = Routes {
            subjects: subjects.clone(),
            own_subject: subjects.rpc(&self.entity),
            js_domain: js_domain.clone(),
            upstream,
            bodies,
            on_call: session::call_handler(
                envelopes.clone(),
                actors,
                self.call_timeout,
                limits.provider_calls.clone(),
            ),
        };
        let endpoint = Endpoint::open(password.clone(), routes).await;
        let endpoint = endpoint.map_err(|error| format!("cannot listen on loopback for it: {error}"))?;

        let mut data = HostData::default();
        data.host_id = self.host_id.clone();
        data.instance_id = self.instance_id.clone();
        data.provider_key = self.entity.public_key.clone();
        data.link_name = self.entity.link_name.clone();
        data.lattice_rpc_prefix = subjects.lattice().to_owned();
        data.lattice_rpc_url = format!("nats://{}", endpoint.address());
        data.lattice_rpc_user_jwt = password;
        data.lattice_rpc_user_seed = user_seed;
        data.invocation_seed = invocation_seed;
        data.cluster_issuers = vec![issuer];
        data.link_definitions = links.clone();
        data.config_json = configuration.clone();
        // Longer than the host's own limit, so that the provider hears the reason.
        data.default_rpc_timeout_ms = u64::try_from(self.call_timeout.as_millis() + 1000).ok();
        data.structured_logging = self.structured_logging;
        if let Some(url) = &self.environment.traces_url {
            let settings = [("traces_exporter", "otlp"), ("exporter_otlp_endpoint", url)];
            data.otel_config.extend(settings.map(|(name, value)| (name.to_owned(), value.into())));
        }

        let executable = self.executable.clone();
        let checked = tokio::task::spawn_blocking(move || executable.checked_path()).await;
        let path = checked
            .map_err(|error| error.to_string())?
            .map_err(|error| format!("its executable cannot be used: {error}"))?;
        let process = Process::spawn(&path, data.to_line(), output.clone()).await?;
        Ok((
            Session::new(endpoint, envelopes, self.entity.clone(), self.host_id.clone(), output, links),
            process,
        ))
    }

    async fn upstream(&self) -> Result<&(Connection, Bodies), String> {
        let open = async || {
            let name = format!("espalier provider {}", self.entity.public_key);
            let connection =
                Connection::open(&self.environment.rpc, &name).await.map_err(|error| with_causes(&error))?;
            let bodies = self.environment.bodies(connection.clone());
            let early = bodies.clone();
            tokio::spawn(async move { early.prepare().await });
            Ok((connection, bodies))
        };
        self.upstream.get_or_try_init(open).await
    }
}
