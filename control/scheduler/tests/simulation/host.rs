//! A model of a host, after `supervisor` and `control/status_reports.rs` in `host/node`.

use std::collections::BTreeMap;

use espalier_protocol::schedule::{HostReport, Prepared, StatusReply, StatusRequest, fingerprint};
use espalier_protocol::{
    ActorGroup, ActorSummary, Link, LinkKey, LinkStatus, ProviderState, ProviderStatus, ProviderSummary,
    StringMap,
};
use espalier_scheduler::Action;

use crate::lattice::TICKS_PER_SECOND;
use crate::manifest::{CRASHING, fetch};

pub type Outcome = Result<Option<Prepared>, String>;

/// One copy of an actor or provider.
#[derive(Default)]
pub struct Replica {
    pub image: String,
    pub count: u32,
    /// The ticks until a provider has started.
    starting: u32,
    annotations: StringMap,
    /// That of an actor's assignment.
    fingerprint: String,
}

impl Replica {
    pub fn is_healthy(&self) -> bool {
        self.starting == 0 && !self.image.ends_with(CRASHING)
    }
}

#[derive(Default)]
pub struct Host {
    pub zone: &'static str,
    /// By key.
    pub replicas: BTreeMap<String, Replica>,
    /// If it is leaving, the tick at which it gives up waiting for its release.
    pub leaves_at: Option<u32>,
    /// The leader's term and the fingerprint of the latest report that was sent.
    told: (u32, String),
    report: HostReport,
    changes: u32,
    age: u32,
    /// The fingerprint of each link that it has seen, which would be slow to work out for every report.
    bound: Vec<(Link, String)>,
}

impl Host {
    pub fn new(zone: &'static str) -> Self {
        Self { zone, ..Self::default() }
    }

    pub fn relabel(&mut self, zone: &'static str) {
        self.zone = zone;
        self.age = 0;
    }

    /// Whether the leader has had time to hear of it, and of its zone.
    pub fn is_established(&self) -> bool {
        self.age > 2 * TICKS_PER_SECOND
    }

    pub fn tick(&mut self) {
        self.age += 1;
        self.replicas.values_mut().for_each(|replica| replica.starting = replica.starting.saturating_sub(1));
    }

    pub fn execute(&mut self, action: Action, starting: u32) -> Outcome {
        match action {
            Action::Prepare(_, request) => return fetch(&request.reference).map(Some),
            Action::Scale(scale) if scale.count == 0 => drop(self.replicas.remove(&scale.actor_id)),
            Action::Scale(scale) if scale.actor_ref.is_empty() => {
                self.replicas.get_mut(&scale.actor_id).ok_or("the actor is not running")?.count = scale.count;
            }
            Action::Scale(scale) => {
                let key = fetch(&scale.actor_ref)?.key;
                let replica = Replica {
                    image: scale.actor_ref,
                    count: scale.count,
                    starting: 0,
                    annotations: scale.annotations,
                    fingerprint: fingerprint(&scale.assignment),
                };
                self.replicas.insert(key, replica);
            }
            Action::StartProvider(start) => {
                let key = fetch(&start.provider_ref)?.key;
                if self.replicas.contains_key(&key) {
                    return Err("the provider is already running".to_owned());
                }
                let image = start.provider_ref;
                let annotations = start.annotations;
                self.replicas
                    .insert(key, Replica { image, count: 1, starting, annotations, ..Replica::default() });
            }
            Action::StopProvider(stop) => {
                self.replicas.remove(&stop.provider_ref).ok_or("the provider is not running")?;
            }
            other => panic!("no manifest asks a host to {other}"),
        }
        Ok(None)
    }

    pub fn answer(
        &mut self,
        id: &str,
        term: u32,
        request: &StatusRequest,
        links: &BTreeMap<LinkKey, Link>,
    ) -> StatusReply {
        let report = self.report(id, links);
        self.changes += u32::from(report != self.report);
        self.report = report;
        let told = (term, self.changes.to_string());
        let is_known = self.told == told && !request.missing.contains(id);
        self.told = told;
        StatusReply {
            host_id: id.to_owned(),
            round: request.round,
            fingerprint: self.told.1.clone(),
            report: (!is_known).then(|| self.report.clone()),
            is_too_large: false,
        }
    }

    fn report(&mut self, id: &str, links: &BTreeMap<LinkKey, Link>) -> HostReport {
        let mut report = HostReport {
            machine: id.to_owned(),
            is_leaving: self.leaves_at.is_some(),
            ..HostReport::default()
        };
        report.inventory.friendly_name = id.to_owned();
        report.inventory.labels.insert("zone".to_owned(), self.zone.to_owned());
        for (key, replica) in &self.replicas {
            let id = key.clone();
            let annotations = replica.annotations.clone();
            if key.starts_with('M') {
                report.inventory.actors.push(ActorSummary {
                    id,
                    instances: vec![ActorGroup {
                        annotations,
                        max_instances: replica.count,
                        ..ActorGroup::default()
                    }],
                    fingerprint: replica.fingerprint.clone(),
                    is_trapping: !replica.is_healthy(),
                    ..ActorSummary::default()
                });
                continue;
            }
            let mut status = ProviderStatus::default();
            status.state = match replica.starting {
                0 if replica.is_healthy() => ProviderState::Healthy,
                0 => ProviderState::Restarting,
                _ => ProviderState::Starting,
            };
            let link_name = "default".to_owned();
            let provider = ProviderSummary {
                id,
                link_name,
                annotations,
                status: Some(status),
                ..ProviderSummary::default()
            };
            report.inventory.providers.push(provider);
        }
        for link in links.values() {
            let Some(provider) = self.replicas.get(&link.provider_id).filter(|replica| replica.starting == 0)
            else {
                continue;
            };
            if self.bound.iter().all(|(known, _)| known != link) {
                self.bound.push((link.clone(), fingerprint(link)));
            }
            let status = LinkStatus { key: link.key(), ready: provider.is_healthy(), detail: String::new() };
            let bound = self.bound.iter().find(|(known, _)| known == link);
            report.links.extend(bound.map(|(_, fingerprint)| (fingerprint.clone(), status)));
        }
        report
    }
}
