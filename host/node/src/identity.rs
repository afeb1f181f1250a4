//! Who a host is, and how it says so.

use std::env::consts::{ARCH, FAMILY, OS};
use std::time::{Duration, Instant};

use espalier_claims::Cluster;
use espalier_protocol::limits::Limit;
use espalier_protocol::text::printable;
use espalier_protocol::{HostSummary, Inventory, StringMap};
use parking_lot::Mutex;

use crate::Config;

const QUALITIES: [&str; 16] = [
    "amber", "early", "frosty", "golden", "hardy", "late", "leafy", "mellow", "misty", "ripe", "rosy",
    "russet", "shady", "sunny", "tart", "wild",
];
const FRUITS: [&str; 16] = [
    "almond", "apple", "apricot", "cherry", "currant", "damson", "fig", "grape", "lemon", "medlar",
    "mulberry", "olive", "peach", "pear", "plum", "quince",
];

pub(crate) struct Identity {
    /// Everything but the labels and the uptime.
    facts: HostSummary,
    labels: Mutex<StringMap>,
    labels_limit: Limit,
    started: Instant,
}

impl Identity {
    pub fn new(id: String, config: &Config, cluster: &Cluster) -> Self {
        let mut labels = config.labels.clone();
        let platform = [("hostcore.arch", ARCH), ("hostcore.os", OS), ("hostcore.osfamily", FAMILY)];
        labels.extend(platform.map(|(name, value)| (name.to_owned(), value.to_owned())));
        let facts = HostSummary {
            friendly_name: friendly_name(&id),
            id,
            issuer: cluster.public_key().to_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            cluster_issuers: cluster.issuers().join(","),
            js_domain: config.js_domain.clone(),
            ctl_host: config.control.address(),
            rpc_host: config.rpc.address(),
            lattice_prefix: config.subjects.lattice().to_owned(),
            lattice: config.subjects.lattice().to_owned(),
            implementation: Some(espalier_protocol::IMPLEMENTATION.to_owned()),
            ..HostSummary::default()
        };
        Self {
            facts,
            labels: Mutex::new(labels),
            labels_limit: config.limits.labels.clone(),
            started: Instant::now(),
        }
    }

    pub fn id(&self) -> &str {
        &self.facts.id
    }

    pub fn labels(&self) -> StringMap {
        self.labels.lock().clone()
    }

    /// Sets the label `name`, or with no value removes it.
    pub fn set_label(&self, name: &str, value: Option<String>) -> Result<(), String> {
        check_label(name)?;
        let mut labels = self.labels.lock();
        let Some(value) = value else {
            labels.remove(name);
            tracing::info!("removed the label {}", printable(name));
            return Ok(());
        };
        let others = labels.iter().filter(|(other, _)| *other != name);
        let size = name.len()
            + value.len()
            + others.map(|(name, value)| name.len() + value.len() + 6).sum::<usize>();
        let limit = &self.labels_limit;
        if size > limit.get() {
            return Err(format!("the host's labels would take {size} bytes, and the limit is {limit}"));
        }
        tracing::info!("set the label {}={}", printable(name), printable(&value));
        labels.insert(name.to_owned(), value);
        Ok(())
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn summary(&self) -> HostSummary {
        let uptime_seconds = self.uptime().as_secs();
        let uptime_human = humantime::format_duration(Duration::from_secs(uptime_seconds)).to_string();
        HostSummary { uptime_seconds, uptime_human, labels: self.labels(), ..self.facts.clone() }
    }

    /// The inventory of this host if it ran nothing.
    pub fn empty_inventory(&self) -> Inventory {
        let HostSummary { id, issuer, friendly_name, labels, version, uptime_human, uptime_seconds, .. } =
            self.summary();
        Inventory {
            host_id: id,
            issuer,
            friendly_name,
            labels,
            version,
            uptime_human,
            uptime_seconds,
            ..Inventory::default()
        }
    }
}

/// Fails unless an operator may set a label called `name`.
pub fn check_label(name: &str) -> Result<(), String> {
    if name.is_empty() {
        return Err("a label needs a name".to_owned());
    }
    if name.starts_with("hostcore.") {
        return Err(format!(
            "the label {name} cannot be set: those that start with hostcore. describe the machine"
        ));
    }
    Ok(())
}

/// It follows from the id, so a host with a fixed seed keeps its name.
fn friendly_name(id: &str) -> String {
    let number = id.bytes().fold(0u32, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into())) as usize;
    format!("{}-{}-{:04}", QUALITIES[number % 16], FRUITS[number / 16 % 16], number / 256 % 10_000)
}
