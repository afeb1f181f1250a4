//! Gathering what the host has counted.

use std::sync::atomic::Ordering::Relaxed;

use espalier_client::Connection;
use espalier_protocol::stats::{HostStats, NatsStats, ProviderStats};
use espalier_protocol::{ActorSummary, Entity, ProviderSummary};

use super::Control;
use crate::router::Local;

impl Control {
    pub async fn stats(&self) -> Result<HostStats, String> {
        let mut inventory = self.supervisor.inventory().await?;
        // The same ones are listed each time.
        inventory.actors.sort_unstable_by(|a, b| a.id.cmp(&b.id));
        let actor = |summary: &ActorSummary| match self.router.local(&Entity::actor(&summary.id))? {
            Local::Actor(actor) => Some(actor.stats()),
            Local::Provider(_) => None,
        };
        let provider = |ProviderSummary { id, contract_id, link_name, name, status, .. }| {
            let entity = Entity::provider(&id, &contract_id, &link_name);
            let status = status.unwrap_or_default();
            let (calls, in_flight) = match self.router.local(&entity) {
                Some(Local::Provider(provider)) => (provider.meter.read(), provider.in_flight() as u64),
                _ => Default::default(),
            };
            ProviderStats {
                entity,
                name,
                calls,
                in_flight,
                memory_bytes: status.pid.and_then(resident),
                status,
            }
        };
        let traffic = &self.router.telemetry.traffic;
        Ok(HostStats {
            host_id: inventory.host_id,
            uptime_ms: self.identity.uptime().as_millis() as u64,
            memory_bytes: resident(std::process::id()),
            actors: inventory
                .actors
                .iter()
                .take(self.connection.limits().listed_actors.get())
                .filter_map(actor)
                .collect(),
            providers: inventory.providers.into_iter().map(provider).collect(),
            edges: traffic.read(),
            unlisted_actors: inventory
                .actors
                .len()
                .saturating_sub(self.connection.limits().listed_actors.get()),
            unlisted_calls: traffic.unlisted_calls(),
            nats: vec![nats("control", &self.connection), nats("calls", &self.router.connection)],
        })
    }
}

fn nats(name: &str, connection: &Connection) -> NatsStats {
    let counts = connection.nats().statistics();
    NatsStats {
        name: name.to_owned(),
        is_up: connection.is_up(),
        reconnects: counts.connects.load(Relaxed).saturating_sub(1),
        received_bytes: counts.in_bytes.load(Relaxed),
        sent_bytes: counts.out_bytes.load(Relaxed),
    }
}

/// The resident size of a process, on Linux.
fn resident(pid: u32) -> Option<u64> {
    let sizes = std::fs::read_to_string(format!("/proc/{pid}/statm")).ok()?;
    Some(sizes.split(' ').nth(1)?.parse::<u64>().ok()? * rustix::param::page_size() as u64)
}
