//! The flags and variables of a host.

use std::time::Duration;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use clap::builder::BoolishValueParser;
use clap::{Args, value_parser};
use espalier_claims::{KeyKind, KeyPair};
use espalier_node::{Config, PolicyService};
use espalier_protocol::command::RegistryCredential;
use espalier_protocol::text::with_causes;
use espalier_protocol::{StringMap, Subjects, check_key, check_token};

use super::nats_args::NatsArgs;
use super::telemetry_args::TelemetryArgs;
use crate::app::Files;
use crate::ctl::SealArgs;
use crate::ctl::apply::HostManifest;
use crate::{args, ctx, home, logging};

#[derive(Args)]
pub struct HostArgs {
    /// The lattice to join [default: default]
    #[arg(short = 'x', long, alias = "lattice-prefix", env = "WASMCLOUD_LATTICE")]
    lattice: Option<String>,
    /// A label for auctions to match (repeats; also WASMCLOUD_LABEL_<name>)
    #[arg(short, long = "label", value_name = "NAME=VALUE")]
    labels: Vec<String>,
    /// The least important messages to log: error, warn, info, debug or trace
    #[arg(
        long,
        alias = "structured-log-level",
        env = "WASMCLOUD_LOG_LEVEL",
        default_value = "info",
        value_name = "LEVEL"
    )]
    log_level: tracing::Level,
    /// Log in JSON
    #[arg(long, env = "WASMCLOUD_STRUCTURED_LOGGING_ENABLED", value_parser = BoolishValueParser::new())]
    enable_structured_logging: bool,
    /// The time between heartbeats
    #[arg(long, env = "WASMCLOUD_HEARTBEAT_INTERVAL_MS", default_value_t = 30_000, value_name = "MS")]
    #[arg(value_parser = value_parser!(u32).range(100..))]
    heartbeat_interval_ms: u32,
    /// A host manifest to apply at the start, with ${NAME} replaced from the environment
    #[arg(short, long, env = "WASMCLOUD_MANIFEST", value_name = "FILE")]
    manifest: Option<std::path::PathBuf>,
    /// Take no part in the scheduler, as beside a real wadm
    #[arg(long, env = "WASMCLOUD_DISABLE_WADM", value_parser = BoolishValueParser::new())]
    disable_wadm: bool,
    /// How many JetStream servers keep each bucket or stream that this host is the first to need
    #[arg(long, env = "WASMCLOUD_JS_REPLICAS", default_value_t = 1, value_name = "COUNT", value_parser = value_parser!(u8).range(1..=5))]
    js_replicas: u8,
    #[command(flatten)]
    nats: NatsArgs,
    #[command(flatten)]
    trust: TrustArgs,
    #[command(flatten)]
    images: ImageArgs,
    #[command(flatten)]
    limits: LimitArgs,
    #[command(flatten)]
    providers: ProviderArgs,
    #[command(flatten)]
    services: ServiceArgs,
    #[command(flatten)]
    telemetry: TelemetryArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Trust")]
struct TrustArgs {
    /// The accounts whose actors and native providers may run, joined by commas [default: any account's actors]
    #[arg(long, env = "WASMCLOUD_TRUSTED_ISSUERS", value_delimiter = ',', value_name = "KEYS")]
    trusted_issuers: Vec<String>,
    /// Run modules that are not signed. They may use only what they are linked to
    #[arg(long, env = "WASMCLOUD_ALLOW_UNSIGNED", value_parser = BoolishValueParser::new())]
    allow_unsigned: bool,
    /// The seed that signs calls to other hosts, or a file that holds it [default: one per lattice in the key directory]
    #[arg(long, env = "WASMCLOUD_CLUSTER_SEED", hide_env_values = true, value_name = "SEED")]
    cluster_seed: Option<String>,
    /// Cluster seeds for secrets, or files that hold them, joined by commas. The first seals [default: the cluster seed]
    #[arg(
        long,
        env = "WASMCLOUD_SECRETS_SEED",
        hide_env_values = true,
        value_delimiter = ',',
        value_name = "SEEDS"
    )]
    secrets_seed: Vec<String>,
    /// Further cluster keys whose calls are accepted, joined by commas
    #[arg(long, env = "WASMCLOUD_CLUSTER_ISSUERS", value_delimiter = ',', value_name = "KEYS")]
    cluster_issuers: Vec<String>,
    /// The seed of the host's id, or a file that holds it [default: a new one]
    #[arg(long, env = "WASMCLOUD_HOST_SEED", hide_env_values = true, value_name = "SEED")]
    host_seed: Option<String>,
}

#[derive(Args)]
#[command(next_help_heading = "Images")]
struct ImageArgs {
    /// Accept file:// references
    #[arg(long, env = "WASMCLOUD_ALLOW_FILE_LOAD", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    allow_file_load: Option<bool>,
    /// Do not start built-in providers in place of the classic images that they are equal to
    #[arg(long, env = "WASMCLOUD_NO_BUILTIN_STANDINS", value_parser = BoolishValueParser::new())]
    no_builtin_standins: bool,
    /// Accept the tag `latest`
    #[arg(long, env = "WASMCLOUD_OCI_ALLOW_LATEST", value_parser = BoolishValueParser::new())]
    allow_latest: bool,
    /// The registries to speak plain HTTP to, as host:port joined by commas
    #[arg(long, env = "WASMCLOUD_OCI_ALLOWED_INSECURE", value_delimiter = ',', value_name = "REGISTRIES")]
    allowed_insecure: Vec<String>,
    /// The registry that the next two flags are for. Others take the Docker config
    #[arg(long, env = "WASMCLOUD_OCI_REGISTRY", requires = "oci_user", value_name = "REGISTRY")]
    oci_registry: Option<String>,
    /// The user to log in as
    #[arg(long, env = "WASMCLOUD_OCI_REGISTRY_USER", requires_all = ["oci_registry", "oci_password"], value_name = "USER")]
    oci_user: Option<String>,
    /// That user's password or token
    #[arg(
        long,
        env = "WASMCLOUD_OCI_REGISTRY_PASSWORD",
        hide_env_values = true,
        requires = "oci_user",
        value_name = "PASSWORD"
    )]
    oci_password: Option<String>,
}

#[derive(Args)]
#[command(next_help_heading = "Limits (`wash limits` lists more)")]
struct LimitArgs {
    /// How long a call may take, with all the calls that it makes
    #[arg(long, env = "WASMCLOUD_CALL_TIMEOUT_MS", default_value_t = 10_000, value_name = "MS", value_parser = value_parser!(u32).range(1..))]
    call_timeout_ms: u32,
    /// A shorter limit for calls to other hosts
    #[arg(long, env = "WASMCLOUD_RPC_TIMEOUT_MS", value_name = "MS", value_parser = value_parser!(u32).range(1..))]
    rpc_timeout_ms: Option<u32>,
    /// A call that would wait longer than this behind others is refused [default: a tenth of a call's time]
    #[arg(long, env = "WASMCLOUD_MAX_QUEUE_WAIT_MS", value_name = "MS", value_parser = value_parser!(u32).range(1..))]
    max_queue_wait_ms: Option<u32>,
    /// The memory that one instance may have
    #[arg(long, env = "WASMCLOUD_MAX_MEMORY", default_value = "256MiB", value_name = "SIZE")]
    max_memory: ByteSize,
    /// The memory that all instances together may have [default: three quarters of the machine's, less on a small one]
    #[arg(long, env = "WASMCLOUD_MAX_HOST_MEMORY", value_name = "SIZE")]
    max_host_memory: Option<ByteSize>,
    /// How many instances may exist at once
    #[arg(long, env = "WASMCLOUD_MAX_INSTANCES", default_value_t = 1000, value_name = "COUNT", value_parser = value_parser!(u32).range(1..=100_000))]
    max_instances: u32,
    /// How many actors may be in one chain of calls
    #[arg(long, env = "WASMCLOUD_MAX_CALL_DEPTH", default_value_t = 32, value_name = "DEPTH", value_parser = value_parser!(u16).range(1..=1000))]
    max_call_depth: u16,
}

#[derive(Args)]
#[command(next_help_heading = "Native providers")]
struct ProviderArgs {
    /// How long one may take to answer its first health check
    #[arg(long, env = "WASMCLOUD_PROV_START_TIMEOUT_MS", default_value_t = 30_000, value_name = "MS", value_parser = value_parser!(u32).range(1..))]
    provider_start_timeout_ms: u32,
    /// The time between health checks. One that is unanswered for three times as long restarts the provider
    #[arg(long, env = "WASMCLOUD_PROV_HEALTH_INTERVAL_MS", default_value_t = 5000, value_name = "MS", value_parser = value_parser!(u32).range(100..))]
    provider_health_interval_ms: u32,
    /// How long one may take to exit once it has been asked to
    #[arg(
        long,
        alias = "provider-delay",
        env = "WASMCLOUD_PROV_SHUTDOWN_DELAY_MS",
        default_value_t = 300,
        value_name = "MS"
    )]
    provider_shutdown_delay: u32,
}

#[derive(Args)]
#[command(next_help_heading = "Policy and configuration services")]
struct ServiceArgs {
    /// The subject of a service that must permit every start, and every call to an actor
    #[arg(long, env = "WASMCLOUD_POLICY_TOPIC", value_name = "SUBJECT")]
    policy_topic: Option<String>,
    /// The subject on which it changes earlier answers
    #[arg(long, env = "WASMCLOUD_POLICY_CHANGES_TOPIC", requires = "policy_topic", value_name = "SUBJECT")]
    policy_changes_topic: Option<String>,
    /// How long it may take. No answer means no
    #[arg(long, env = "WASMCLOUD_POLICY_TIMEOUT", default_value_t = 1000, value_name = "MS", value_parser = value_parser!(u32).range(1..))]
    policy_timeout_ms: u32,
    /// How long an answer is remembered
    #[arg(long, env = "WASMCLOUD_POLICY_CACHE_MS", default_value_t = 600_000, value_name = "MS")]
    policy_cache_ms: u32,
    /// Ask the lattice's configuration service for registry credentials, and for things to start
    #[arg(long, env = "WASMCLOUD_CONFIG_SERVICE", value_parser = BoolishValueParser::new())]
    config_service_enabled: bool,
}

impl ServiceArgs {
    fn policy(&self) -> Result<Option<PolicyService>> {
        let Some(topic) = &self.policy_topic else { return Ok(None) };
        // An empty one is refused, because ignoring it would permit everything.
        topic.split('.').try_for_each(|part| check_token("a part of --policy-topic", part))?;
        let changes = self.policy_changes_topic.iter().flat_map(|topic| topic.split('.'));
        changes
            .filter(|part| !matches!(*part, "*" | ">"))
            .try_for_each(|part| check_token("a part of --policy-changes-topic", part))?;
        let mut policy = PolicyService::new(topic.clone());
        policy.changes_topic = self.policy_changes_topic.clone();
        policy.timeout = milliseconds(self.policy_timeout_ms);
        policy.max_age = milliseconds(self.policy_cache_ms);
        Ok(Some(policy))
    }
}

impl HostArgs {
    pub fn start_logging(&self) {
        logging::for_host(self.log_level, self.enable_structured_logging);
    }

    pub fn manifest(&self) -> Result<Option<HostManifest>> {
        self.manifest.as_deref().map(|path| HostManifest::read(path, true, Files::Sent)).transpose()
    }

    /// `file_load` applies if neither the flag nor its variable is given.
    pub fn config(&self, context: &ctx::Context, file_load: bool) -> Result<Config> {
        let Self { nats, trust, images, limits, providers, services, .. } = self;
        let subjects =
            Subjects::new(&args::lattice(self.lattice.as_deref(), context), &nats.ctl_topic_prefix)?;
        let cluster_key = trust.cluster_key(context, subjects.lattice())?;
        let mut config = Config::new(subjects, cluster_key, home::path("cache")?);
        config.labels = self.labels()?;
        config.scheduler = !self.disable_wadm;
        config.js_replicas = self.js_replicas.into();
        config.secrets_keys = SealArgs::load(&trust.secrets_seed)?;
        config.heartbeat = milliseconds(self.heartbeat_interval_ms);

        config.structured_logging = self.enable_structured_logging;
        nats.apply(context, &mut config)?;
        self.telemetry.apply(&mut config)?;
        config.policy = services.policy()?;
        config.config_service = services.config_service_enabled;
        config.provider_limits.start_timeout = milliseconds(providers.provider_start_timeout_ms);
        config.provider_limits.health_interval = milliseconds(providers.provider_health_interval_ms);
        config.provider_limits.shutdown_delay = milliseconds(providers.provider_shutdown_delay);

        let host_key = trust.host_seed.as_deref().map(|seed| KeyKind::Server.load(seed)).transpose();
        config.host_key = host_key.context("cannot use --host-seed")?;
        config.cluster_issuers =
            keys("--cluster-issuers", trust.cluster_issuers.iter().filter(|key| !key.is_empty()), 'C')?;
        // An empty item is refused, because an empty list would trust everyone.
        config.trust.issuers = keys("--trusted-issuers", trust.trusted_issuers.iter(), 'A')?;
        config.trust.allow_unsigned = trust.allow_unsigned;

        config.registry.allow_file_load = images.allow_file_load.unwrap_or(file_load);
        config.capabilities = crate::capabilities().clone();
        config.stand_ins = !images.no_builtin_standins;
        config.registry.allow_latest = images.allow_latest;
        config.registry.insecure = images.allowed_insecure.clone();
        let credential = RegistryCredential {
            username: images.oci_user.clone(),
            password: images.oci_password.clone(),
            token: None,
        };
        config
            .registry_credentials
            .extend(images.oci_registry.clone().map(|registry| (registry, credential)));

        config.call_limits.timeout = milliseconds(limits.call_timeout_ms);
        config.call_limits.rpc_timeout = limits.rpc_timeout_ms.map(milliseconds);
        config.call_limits.queue_wait = limits.max_queue_wait_ms.map(milliseconds);
        config.call_limits.depth = limits.max_call_depth.into();
        config.guest_limits.instances = limits.max_instances;
        config.guest_limits.instance_memory = memory("--max-memory", limits.max_memory)?;
        if let Some(size) = limits.max_host_memory {
            config.guest_limits.host_memory = memory("--max-host-memory", size)?;
        }
        Ok(config)
    }

    fn labels(&self) -> Result<StringMap> {
        let from_variable = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.to_str()?.strip_prefix("WASMCLOUD_LABEL_")?.to_owned(), value.into_string().ok()?))
        };
        let mut labels: StringMap = std::env::vars_os().filter_map(from_variable).collect();
        labels.extend(args::pairs("label", &self.labels)?);
        labels.keys().try_for_each(|name| espalier_node::check_label(name)).map_err(anyhow::Error::msg)?;
        Ok(labels)
    }
}

impl TrustArgs {
    /// Without a seed, the hosts and `wash call` of one user on one machine share a stored key.
    fn cluster_key(&self, context: &ctx::Context, lattice: &str) -> Result<KeyPair> {
        if let Some(seed) = self.cluster_seed.as_ref().or(context.cluster_seed.as_ref()) {
            return KeyKind::Cluster.load(seed).context("cannot use --cluster-seed");
        }
        let keys = home::keys(None)?;
        match keys.get_or_create(lattice, KeyKind::Cluster) {
            Ok((key, _)) => Ok(key),
            Err(error) if keys.path(&format!("{lattice}_cluster"))?.exists() => Err(error.into()),
            Err(error) => {
                tracing::warn!(
                    "no other host will accept this one's calls without --cluster-seed: {}",
                    with_causes(&error)
                );
                Ok(KeyKind::Cluster.generate()?)
            }
        }
    }
}

fn keys<'a>(
    flag: &'static str,
    given: impl Iterator<Item = &'a String>,
    prefix: char,
) -> Result<Vec<String>> {
    given
        .map(|key| key.trim())
        .map(|key| Ok(check_key(flag, key, prefix).map(|()| key.to_owned())?))
        .collect()
}

fn memory(flag: &str, size: ByteSize) -> Result<usize> {
    anyhow::ensure!(
        size >= ByteSize::kib(64),
        "{flag} is {size}, less than one page of 64 KiB; give a unit, as in 256MiB"
    );
    Ok(size.as_u64().try_into()?)
}

fn milliseconds(count: u32) -> Duration {
    Duration::from_millis(count.into())
}
