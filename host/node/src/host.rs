//! Putting a host together, and taking it apart.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_claims::{Cluster, KeyError, KeyKind, Sealer};
use espalier_client::{Admission, Bodies, ConnectError, Connection, Envelopes, Listener};
use espalier_protocol::{ControlSubject, Entity, HostSummary, Inventory};
use espalier_providers::Environment;
use espalier_registry::Registries;
use espalier_runtime::{LoadError, Runtime};
use espalier_store::{Artifacts, Bucket, JetStream, StoreError};
use futures::future::{OptionFuture, join_all};
use serde_json::{Map, Value, json};
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::task::JoinSet;
use tokio_util::task::TaskTracker;

use crate::control::{Control, StatusReporter};
use crate::events::Events;
use crate::identity::Identity;
use crate::lattice::Lattice;
use crate::policy::Policy;
use crate::router::{ReplayCache, Router};
use crate::scheduler::{AppStore, Scheduler, Stall};
use crate::supervisor::{Loader, Starter, Supervisor};
use crate::telemetry::{Endpoint, Telemetry, Tracer};
use crate::{Config, config_service, leaf};

/// How long NATS is given for each exchange that a start or stop can do without.
const BEST_EFFORT_TIMEOUT: Duration = Duration::from_secs(1);

/// The time between attempts to start, and between the warnings about them.
const START_RETRY: Duration = Duration::from_millis(250);
const WARNING_INTERVAL: Duration = Duration::from_secs(30);

/// How many images are fetched and compiled ahead of a start at once.
const MAX_PREPARES: usize = 4;

/// A caller and target with no call between two sweeps are no longer counted.
const SWEEP: Duration = Duration::from_secs(3600);

/// How often a host makes sure that JetStream has room set aside for the lattice's own records.
const RESERVE_CHECK: Duration = Duration::from_secs(300);

/// Why a host cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// It has no key.
    #[error(transparent)]
    Key(#[from] KeyError),
    /// It has no key for secrets.
    #[error("cannot derive the key for secrets: {0}")]
    Secrets(String),
    /// It has no NATS.
    #[error(transparent)]
    Connect(#[from] ConnectError),
    /// It has no JetStream.
    #[error(
        "the NATS server at {address} does not offer JetStream{}; start it with -js or, if it is a leaf node, \
         name its hub's domain with --js-domain ({cause})",
        domain.as_ref().map(|domain| format!(" in the domain {domain:?}")).unwrap_or_default()
    )]
    JetStream {
        /// The server's host and port.
        address: String,
        /// The domain that was asked for.
        domain: Option<String>,
        /// What went wrong.
        cause: String,
    },
    /// JetStream is there, and does not do what the host needs.
    #[error(transparent)]
    Store(StoreError),
    /// It cannot run guests.
    #[error(transparent)]
    Runtime(#[from] LoadError),
    /// Another host has its key.
    #[error("a host with the id {0} is already on the lattice; give each host a --host-seed of its own")]
    Duplicate(String),
    /// It has no port for metrics.
    #[error("cannot serve metrics at {0}: {1}; choose another --metrics-address")]
    Metrics(SocketAddr, std::io::Error),
    /// It cannot send traces.
    #[error("cannot send traces: {0}")]
    Traces(String),
}

impl StartError {
    /// Whether it is enough that a server comes up.
    fn may_pass(&self) -> bool {
        match self {
            Self::Store(error) => !error.is_final(),
            other => {
                matches!(other, Self::JetStream { .. } | Self::Connect(ConnectError::Unreachable { .. }))
            }
        }
    }
}

/// A running host.
pub struct Host {
    control: Arc<Control>,
    rpc: Connection,
    bodies: Bodies,
    listeners: Vec<Listener>,
    direct: [Listener; 3],
    scheduler: Option<Scheduler>,
    /// Changes of policy apply to the last call.
    _policy_changes: Option<Listener>,
    /// The watches and the heartbeat, which end when the host is dropped.
    tasks: JoinSet<()>,
    grace: Duration,
    metrics: Option<Endpoint>,
}

impl Host {
    /// Returns once the host has the lattice's data and answers control requests.
    pub async fn start(mut config: Config) -> Result<Self, StartError> {
        crate::machine::fit_limits(&config.limits);
        let limits = Arc::new(config.limits.clone());
        let topics = config
            .policy
            .iter()
            .flat_map(|service| [&service.topic].into_iter().chain(&service.changes_topic));
        let topics: Vec<String> = topics.cloned().collect();
        for nats in [&mut config.control, &mut config.rpc] {
            nats.limits = limits.clone();
            nats.reserved_subjects
                .extend(topics.iter().cloned().chain([config.subjects.control_prefix().to_owned()]));
        }
        let mut metrics = None;
        if let Some(address) = config.metrics_address {
            let endpoint =
                Endpoint::open(address).await.map_err(|error| StartError::Metrics(address, error))?;
            tracing::info!("serving metrics at http://{}/metrics", endpoint.address);
            metrics = Some(endpoint);
        }
        let began = Instant::now();
        let mut warned = None::<Instant>;
        loop {
            match Box::pin(Self::assemble(config.clone(), topics.clone())).await {
                Err(error) if error.may_pass() && began.elapsed() < config.start_timeout => {
                    if warned.is_none_or(|warned| warned.elapsed() > WARNING_INTERVAL) {
                        tracing::warn!("waiting to start: {error}");
                        warned = Some(Instant::now());
                    }
                    tokio::time::sleep(START_RETRY).await;
                }
                outcome => {
                    let host = outcome?;
                    metrics.iter().for_each(|endpoint| endpoint.joined(host.control.clone()));
                    return Ok(Self { metrics, ..host });
                }
            }
        }
    }

    /// `topics` are those of the policy service.
    async fn assemble(mut config: Config, topics: Vec<String>) -> Result<Self, StartError> {
        let id = match &config.host_key {
            Some(key) => key.public_key(),
            None => KeyKind::Server.generate()?.public_key(),
        };
        // Calls have a connection of their own, so that a flood of them does not delay control.
        let names = (format!("espalier {id} control"), format!("espalier {id} calls"));
        let (mut connection, mut rpc) = tokio::try_join!(
            Connection::open(&config.control, &names.0),
            Connection::open(&config.rpc, &names.1)
        )?;
        let has_oversized_leaf = leaf::is_oversized(&connection, config.js_domain.as_deref()).await;
        if has_oversized_leaf {
            config.control.max_payload = Some(leaf::USUAL_PAYLOAD);
            connection = Connection::open(&config.control, &names.0).await?;
            if config.rpc.address() == config.control.address() {
                config.rpc.max_payload = config.control.max_payload;
                rpc = Connection::open(&config.rpc, &names.1).await?;
            }
        }
        let subjects = config.subjects.clone();
        let limits = connection.limits().clone();
        if config.host_key.is_some() {
            let subject = subjects.control(&ControlSubject::Inventory(id.clone()));
            if connection.request(subject, Bytes::new(), Instant::now() + BEST_EFFORT_TIMEOUT).await.is_ok() {
                return Err(StartError::Duplicate(id));
            }
        }

        let mut tasks = JoinSet::new();
        let events = Events::start(connection.clone(), subjects.clone(), id.clone());
        let jetstream = JetStream::new(connection.clone(), config.js_domain.as_deref())
            .with_replicas(config.js_replicas)
            .with_max_bytes(config.js_max_bytes);
        let address = connection.address().to_owned();
        let domain = config.js_domain.clone();
        let no_jetstream = |error: StoreError| match error.is_refusal() {
            true => StartError::Store(error),
            false => StartError::JetStream {
                address: address.clone(),
                domain: domain.clone(),
                cause: error.to_string(),
            },
        };
        // The library's own requests would only time out if NATS's permissions refuse them.
        jetstream.domain().await.map_err(no_jetstream)?;
        let (current, former) = config.secrets_keys.split_first().unwrap_or((&config.cluster_key, &[]));
        let sealer = Sealer::new(subjects.lattice(), current, former).map_err(StartError::Secrets)?;
        let lattice = Lattice::join(&jetstream, &subjects, sealer, events.clone(), &mut tasks)
            .await
            .map_err(no_jetstream)?;
        let app_store = AppStore::open(&jetstream, &subjects, &mut tasks).await.map_err(no_jetstream)?;
        let replay_cache =
            ReplayCache::open(&jetstream, &subjects, &mut tasks).await.map_err(no_jetstream)?;
        // This is the last step that needs JetStream, so that a start that must be tried again has not yet shown itself.
        let lease = match config.scheduler {
            true => Some(
                Bucket::open(&jetstream, &subjects.lease_bucket(), Duration::ZERO)
                    .await
                    .map_err(no_jetstream)?,
            ),
            false => None,
        };
        let cluster =
            Arc::new(Cluster::new(config.cluster_key.clone(), &config.cluster_issuers).with_limits(&limits));
        let identity = Arc::new(Identity::new(id.clone(), &config, &cluster));
        config.registry.limits = limits.clone();
        let registries = Registries::new(config.registry, config.cache_directory.join("oci"));
        for (authority, credential) in config.registry_credentials {
            registries.put_credential(&authority, credential);
        }
        let mut runtime = espalier_runtime::Config::new(config.capabilities.extensions());
        runtime.instances = config.guest_limits;
        runtime.limits = limits;
        runtime.code_directory = Some(config.cache_directory.join("code"));
        let runtime = Runtime::start(runtime)?;
        let policy =
            config.policy.map(|service| Policy::start(service, connection.clone(), identity.clone()));
        let (policy, policy_changes) = OptionFuture::from(policy).await.unzip();
        let mut environment = Environment::new(subjects.clone(), config.control);
        environment.rpc = config.rpc;
        environment.js_domain = config.js_domain.clone();
        environment.reserved_subjects = topics;
        environment.js_replicas = config.js_replicas;
        environment.js_max_bytes = config.js_max_bytes;
        // Native providers export only over HTTP.
        environment.traces_url =
            config.traces.as_ref().filter(|traces| !traces.is_grpc).map(|traces| traces.url.clone());
        let tracer = config.traces.as_ref().map(|traces| Tracer::new(traces, &identity.summary()));
        let telemetry = Telemetry::new(lattice.clone(), tracer.transpose().map_err(StartError::Traces)?);
        let loader = Arc::new(Loader {
            registries,
            environment: environment.clone(),
            artifacts: Artifacts::new(jetstream.clone(), &subjects),
            prepares: Semaphore::new(MAX_PREPARES),
            runtime,
            lattice: lattice.clone(),
            trust: config.trust,
            policy: policy.clone(),
            capabilities: config.capabilities,
            stand_ins: config.stand_ins,
            executables: config.cache_directory.join("providers"),
        });
        let bodies = environment
            .bodies(rpc.clone())
            .with_replicas(config.js_replicas)
            .with_max_bytes(config.js_max_bytes)
            .with_admission(admission(jetstream.clone()));
        let (reserve_failures, reserve_failure) = watch::channel(None);
        tasks.spawn(keep_reserve(jetstream.clone(), reserve_failures));
        let envelopes = Envelopes::new(cluster, &id, bodies.clone());
        tasks.spawn(discard_late_replies(rpc.late_replies(), bodies.clone()));
        let router = Router::new(
            telemetry,
            rpc.clone(),
            subjects.clone(),
            envelopes,
            replay_cache,
            policy,
            config.call_limits,
        );
        tasks.spawn(sweep(router.clone()));
        let starter = Starter {
            host_id: id,
            router: router.clone(),
            lattice: lattice.clone(),
            events: events.clone(),
            environment,
            limits: config.provider_limits,
            call_limits: config.call_limits,
            structured_logging: config.structured_logging,
        };
        let supervisor = Supervisor::start(identity.clone(), loader.clone(), starter);
        tasks.spawn(beat(config.heartbeat, supervisor.clone(), events.clone(), connection.clone()));

        let stop = watch::Sender::new(None);
        let requests = TaskTracker::new();
        let control = Arc::new(Control {
            connection,
            jetstream,
            subjects,
            identity,
            lattice,
            router,
            supervisor,
            loader,
            events,
            stop,
            requests,
            writes: Default::default(),
            app_store,
            status_reporter: StatusReporter::default(),
            stall: Stall::default(),
            has_oversized_leaf,
            reserve_failure,
        });
        // Credentials must be in place before the first command can need them.
        if config.config_service {
            config_service::load(&control, &mut tasks).await;
        }
        let direct = control.router.listen_directly().await;
        let listeners = control.listen().await;
        let scheduler = OptionFuture::from(lease.map(|lease| Scheduler::start(control.clone(), lease))).await;
        let HostSummary { friendly_name, labels, version, .. } = control.identity.summary();
        let data = json!({ "friendly_name": friendly_name, "labels": labels, "uptime_seconds": 0, "version": version });
        control.events.emit(("host_started", data));
        let grace = config.call_limits.timeout + BEST_EFFORT_TIMEOUT;
        Ok(Self {
            control,
            rpc,
            bodies,
            listeners,
            direct,
            scheduler,
            _policy_changes: policy_changes.flatten(),
            tasks,
            grace,
            metrics: None,
        })
    }

    /// What the host answers to a ping.
    pub fn summary(&self) -> HostSummary {
        self.control.identity.summary()
    }

    /// Waits for a `stop` command, and gives the time that it allows calls in flight.
    pub async fn stop_requested(&self) -> Option<Duration> {
        let mut requests = self.control.stop.subscribe();
        let request = requests.wait_for(Option::is_some).await.ok()?;
        request.as_ref()?.timeout.map(Duration::from_millis)
    }

    /// Hands its applications over, takes no new work, lets calls in flight finish, and says goodbye.
    ///
    /// Without a `timeout`, calls get as long as a call may take.
    pub async fn stop(mut self, timeout: Option<Duration>) {
        let control = &self.control;
        self.metrics.iter().for_each(Endpoint::stopping);
        control.hand_over().await;
        OptionFuture::from(self.scheduler.map(Scheduler::stop)).await;
        control.router.close();
        let listeners = join_all(self.listeners.into_iter().map(Listener::stop));
        let (_, stopped) = tokio::join!(listeners, control.supervisor.stop(timeout.unwrap_or(self.grace)));
        join_all(self.direct.map(Listener::stop)).await;
        control.requests.close();
        let _ = tokio::time::timeout(BEST_EFFORT_TIMEOUT, control.requests.wait()).await;
        self.tasks.shutdown().await;
        self.bodies.settled().await;
        // The last replies to calls must be out before anyone hears that the host is gone.
        let _ = self.rpc.round_trip(BEST_EFFORT_TIMEOUT).await;
        control.events.emit(("host_stopped", json!({ "labels": control.identity.labels() })));
        // Told any sooner, wadm would start it all again on this host, and then wait a minute or more.
        stopped.into_iter().for_each(|notice| control.events.emit(notice));
        control.events.flush().await;
        let _ = control.connection.round_trip(BEST_EFFORT_TIMEOUT).await;
        OptionFuture::from(control.router.telemetry.tracer.clone().map(Tracer::stop)).await;
    }
}

/// Large bodies are guests' data, and so may not take the room that is kept for the lattice's own records.
fn admission(jetstream: JetStream) -> Admission {
    Arc::new(move || {
        let jetstream = jetstream.clone();
        Box::pin(async move { jetstream.admit("the object store").await.map_err(|error| error.to_string()) })
    })
}

/// Sets that room aside, and again whenever the server may have lost it or been given more.
async fn keep_reserve(jetstream: JetStream, failures: watch::Sender<Option<StoreError>>) {
    let mut reconnects = jetstream.connection().reconnects();
    loop {
        let failure = jetstream.reserve_room().await.err();
        if let Some(error) = &failure {
            tracing::info!("no room is kept for the lattice's own records at present: {error}");
        }
        failures.send_replace(failure);
        if let Ok(Err(_)) = tokio::time::timeout(RESERVE_CHECK, reconnects.changed()).await {
            return;
        }
    }
}

async fn sweep(router: Arc<Router>) {
    loop {
        tokio::time::sleep(SWEEP).await;
        router.telemetry.traffic.sweep();
    }
}

/// A classic peer leaves a large reply in the store for its caller, even one that has given up.
async fn discard_late_replies(mut replies: mpsc::Receiver<Bytes>, bodies: Bodies) {
    while let Some(reply) = replies.recv().await {
        bodies.discard_reply(&reply);
    }
}

/// Publishes a heartbeat every `interval`, and at once when NATS comes back.
async fn beat(interval: Duration, supervisor: Supervisor, events: Events, connection: Connection) {
    let mut reconnects = connection.reconnects();
    while !matches!(tokio::time::timeout(interval, reconnects.changed()).await, Ok(Err(_))) {
        if let Ok(inventory) = supervisor.inventory().await
            && connection.is_up()
        {
            events.emit(("host_heartbeat", heartbeat(&inventory)));
            for provider in &inventory.providers {
                let mut data =
                    json!(Entity::provider(&provider.id, &provider.contract_id, &provider.link_name));
                data["status"] = json!(provider.status);
                events.emit(("health_check_status", data));
            }
        }
    }
}

/// The shape that every version of wadm reads.
fn heartbeat(inventory: &Inventory) -> Value {
    let actors: Map<String, Value> =
        inventory.actors.iter().map(|actor| (actor.id.clone(), actor.count().into())).collect();
    let providers: Vec<Value> = (inventory.providers.iter())
        .map(|provider| json!({ "public_key": provider.id, "link_name": provider.link_name, "contract_id": provider.contract_id }))
        .collect();
    json!({
        "actors": actors, "providers": providers, "labels": inventory.labels, "friendly_name": inventory.friendly_name,
        "version": inventory.version, "uptime_seconds": inventory.uptime_seconds, "uptime_human": inventory.uptime_human,
    })
}
