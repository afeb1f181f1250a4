//! Everything that an operator decides about a host.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use espalier_claims::KeyPair;
use espalier_client::NatsOptions;
use espalier_protocol::command::RegistryCredential;
use espalier_protocol::limits::Limits;
use espalier_protocol::{StringMap, Subjects};
use espalier_providers::Capabilities;

/// The settings of one host.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The lattice to join.
    pub subjects: Subjects,
    /// The server for control requests, events and JetStream.
    pub control: NatsOptions,
    /// The server for calls between hosts.
    pub rpc: NatsOptions,
    /// The JetStream domain that holds the lattice's data.
    pub js_domain: Option<String>,
    /// How many servers keep each bucket or stream that this host makes.
    pub js_replicas: usize,
    /// The limit on the size of each of those, for an account that demands one.
    pub js_max_bytes: Option<u64>,
    /// The host's identity. Without one, each start is a new host.
    pub host_key: Option<KeyPair>,
    /// Signs the calls that this host sends.
    pub cluster_key: KeyPair,
    /// Further cluster keys whose calls are believed.
    pub cluster_issuers: Vec<String>,
    /// The first seals secrets, and any opens them. Without one, the cluster key does.
    pub secrets_keys: Vec<KeyPair>,
    /// What auctions match against.
    pub labels: StringMap,
    /// Whose code may run.
    pub trust: Trust,
    /// Where code may come from.
    pub registry: espalier_registry::Options,
    /// Credentials, by a registry's host and port.
    pub registry_credentials: BTreeMap<String, RegistryCredential>,
    /// Where images, compiled code and providers' executables are kept.
    pub cache_directory: PathBuf,
    /// What its guests can use beside WASI.
    pub capabilities: Capabilities,
    /// The limits on sizes and counts, of which `wash limits` has the list.
    pub limits: Limits,
    /// The limits on guests.
    pub guest_limits: espalier_runtime::InstanceLimits,
    /// The limits on calls.
    pub call_limits: CallLimits,
    /// The time between heartbeats.
    pub heartbeat: Duration,
    /// Whether built-in providers start in place of the classic images that they are equal to.
    pub stand_ins: bool,
    /// How native providers are supervised.
    pub provider_limits: ProviderLimits,
    /// Whether native providers are asked to log in JSON.
    pub structured_logging: bool,
    /// Who must agree to starts and calls.
    pub policy: Option<PolicyService>,
    /// Whether to ask the lattice's configuration service for further settings.
    pub config_service: bool,
    /// Whether it serves requests about applications, and may lead the scheduler.
    pub scheduler: bool,
    /// How long a start waits for NATS and JetStream to be there.
    pub start_timeout: Duration,
    /// Where to serve metrics, liveness and readiness.
    pub metrics_address: Option<SocketAddr>,
    /// Where to send spans.
    pub traces: Option<Traces>,
}

impl Config {
    /// The defaults: NATS on loopback, the built-in capabilities, and only signed code from registries.
    pub fn new(subjects: Subjects, cluster_key: KeyPair, cache_directory: PathBuf) -> Self {
        let nats = NatsOptions::new("127.0.0.1", 4222);
        Self {
            subjects,
            control: nats.clone(),
            rpc: nats,
            js_domain: None,
            js_replicas: 1,
            js_max_bytes: None,
            secrets_keys: Vec::new(),
            host_key: None,
            cluster_key,
            cluster_issuers: Vec::new(),
            labels: StringMap::new(),
            trust: Trust::default(),
            registry: espalier_registry::Options::default(),
            registry_credentials: BTreeMap::new(),
            cache_directory,
            capabilities: Capabilities::builtin(),
            limits: Limits::default(),
            guest_limits: espalier_runtime::InstanceLimits::default(),
            call_limits: CallLimits::default(),
            heartbeat: Duration::from_secs(30),
            stand_ins: true,
            provider_limits: ProviderLimits::default(),
            structured_logging: false,
            policy: None,
            config_service: false,
            scheduler: true,
            start_timeout: Duration::ZERO,
            metrics_address: None,
            traces: None,
        }
    }
}

/// Whose code may run.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Trust {
    /// The accounts whose code may run. If it is empty, any account's actors may, and no native provider.
    pub issuers: Vec<String>,
    /// Whether a module without a token may run.
    pub allow_unsigned: bool,
}

impl Trust {
    pub(crate) fn accepts(&self, issuer: &str) -> bool {
        self.issuers.is_empty() || self.issuers.iter().any(|trusted| trusted == issuer)
    }
}

/// The limits on a call, wherever it comes from.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct CallLimits {
    /// How long a call may take, with its wait for a turn and all the calls that it makes.
    pub timeout: Duration,
    /// A shorter limit on calls to other hosts.
    pub rpc_timeout: Option<Duration>,
    /// How many actors may be in one chain of calls.
    pub depth: usize,
    /// A call that would wait for longer than this behind others is refused. Without it, a tenth of `timeout` applies.
    pub queue_wait: Option<Duration>,
}

impl Default for CallLimits {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(10), rpc_timeout: None, depth: 32, queue_wait: None }
    }
}

impl CallLimits {
    pub(crate) fn max_queue_wait(&self) -> Duration {
        self.queue_wait.unwrap_or(self.timeout / 10)
    }
}

/// The times that a native provider is given.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct ProviderLimits {
    /// To answer its first health check.
    pub start_timeout: Duration,
    /// Between health checks. One that goes unanswered for three times as long means that it hangs.
    pub health_interval: Duration,
    /// To exit once it has been asked to.
    pub shutdown_delay: Duration,
}

impl Default for ProviderLimits {
    fn default() -> Self {
        Self {
            start_timeout: Duration::from_secs(30),
            health_interval: Duration::from_secs(5),
            shutdown_delay: Duration::from_millis(300),
        }
    }
}

/// Where a policy service listens, and how long its answers count.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PolicyService {
    /// The subject of requests.
    pub topic: String,
    /// The subject on which it changes earlier answers.
    pub changes_topic: Option<String>,
    /// How long it may take. No answer is a refusal.
    pub timeout: Duration,
    /// How long an answer is remembered.
    pub max_age: Duration,
}

impl PolicyService {
    /// The service on `topic`, with a second to answer and answers that count for ten minutes.
    pub fn new(topic: String) -> Self {
        Self {
            topic,
            changes_topic: None,
            timeout: Duration::from_secs(1),
            max_age: Duration::from_secs(600),
        }
    }
}

/// A collector that takes OTLP over HTTP or gRPC.
#[derive(Clone)]
#[non_exhaustive]
pub struct Traces {
    /// The whole URL, which usually ends in `/v1/traces`.
    pub url: String,
    /// Whether to send JSON, and not Protocol Buffers.
    pub is_json: bool,
    /// Whether to speak gRPC, which takes only the URL's scheme, host and port, and never JSON.
    pub is_grpc: bool,
}

impl Traces {
    /// The collector at `url`, in Protocol Buffers.
    pub fn new(url: String) -> Self {
        Self { url, is_json: false, is_grpc: false }
    }
}
