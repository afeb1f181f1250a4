//! One workload of a release: how to find it in a host's report, and how to start it there.

use std::collections::BTreeMap;

use espalier_manifest::{Kind, Workload};
use espalier_protocol::command::{Scale, StartProvider, StopProvider};
use espalier_protocol::program::{ProgramState, Restart, StartProgram, StopProgram};
use espalier_protocol::schedule::{
    self, Assignment, CRASH_LOOP, FINGERPRINT, Prepare, Prepared, fingerprint,
};
use espalier_protocol::{ProviderState, StringMap};

use crate::membership::Host;
use crate::{Action, Facts};

/// What a host can have only one of.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Slot {
    /// An application's group of the actor with this key.
    Actor {
        app: String,
        key: String,
    },
    Provider {
        key: String,
        link_name: String,
    },
    Program {
        app: String,
        name: String,
    },
}

impl Slot {
    /// Brings an actor down to `count`, and stops anything else.
    pub fn shrink(&self, host: &str, count: u32) -> Action {
        let host_id = host.to_owned();
        match self.clone() {
            Self::Actor { app, key } => {
                let annotations = schedule::annotations(&app);
                Action::Scale(Scale { host_id, actor_id: key, count, annotations, ..Scale::default() })
            }
            Self::Provider { key, link_name } => Action::StopProvider(StopProvider {
                host_id,
                provider_ref: key,
                link_name,
                ..StopProvider::default()
            }),
            Self::Program { name, .. } => Action::StopProgram(StopProgram { host_id, name }),
        }
    }
}

/// What fills a slot on a host.
#[derive(Debug, Clone, Default)]
pub(crate) struct Found {
    /// The application that it was started for. `None` if the scheduler did not start it.
    pub owner: Option<String>,
    pub count: u32,
    pub fingerprint: String,
    pub is_starting: bool,
    pub trouble: Option<String>,
    /// The status of a job that has ended for good.
    pub exit_status: Option<i32>,
}

/// All on `host` that the scheduler started, and every provider.
pub(crate) fn contents(host: &Host<'_>) -> BTreeMap<Slot, Found> {
    let inventory = &host.report.inventory;
    let mut contents = BTreeMap::new();
    let found = |annotations: &StringMap| Found {
        owner: schedule::application(annotations).map(str::to_owned),
        count: 1,
        fingerprint: annotations.get(FINGERPRINT).cloned().unwrap_or_default(),
        ..Found::default()
    };
    for (actor, group) in
        inventory.actors.iter().flat_map(|actor| actor.instances.iter().map(move |group| (actor, group)))
    {
        let Some(app) = schedule::application(&group.annotations) else { continue };
        let trouble = actor
            .is_trapping
            .then(|| format!("it traps or times out in every call; `wash logs {}` says where", actor.id));
        let found = Found {
            count: group.count(),
            fingerprint: actor.fingerprint.clone(),
            trouble,
            ..found(&group.annotations)
        };
        contents.insert(Slot::Actor { app: app.to_owned(), key: actor.id.clone() }, found);
    }
    for provider in &inventory.providers {
        let status = provider.status.clone().unwrap_or_default();
        let why = status.reason.as_deref().and_then(|why| why.lines().next()).unwrap_or("it is not healthy");
        let trouble = match status.state {
            ProviderState::Starting | ProviderState::Healthy => None,
            ProviderState::Restarting => {
                Some(format!("it is being started again, with growing pauses: {why}"))
            }
            _ => Some(why.to_owned()),
        };
        let found = Found {
            is_starting: status.state == ProviderState::Starting,
            trouble,
            ..found(&provider.annotations)
        };
        contents.insert(
            Slot::Provider { key: provider.id.clone(), link_name: provider.link_name.clone() },
            found,
        );
    }
    for program in &inventory.programs {
        let Some(app) = schedule::application(&program.annotations) else { continue };
        let ending = program
            .error
            .clone()
            .unwrap_or(format!("it exited with status {}", program.exit_status.unwrap_or_default()));
        let found = Found {
            is_starting: program.state != ProgramState::Exited && (1..CRASH_LOOP).contains(&program.failures),
            trouble: (program.state != ProgramState::Exited && program.failures >= CRASH_LOOP).then(|| {
                format!(
                    "it is in a crash loop, with growing pauses: {ending}; see `wash logs {}`",
                    program.name
                )
            }),
            exit_status: program.exit_status.filter(|_| program.state == ProgramState::Exited),
            ..found(&program.annotations)
        };
        contents.insert(Slot::Program { app: app.to_owned(), name: program.name.clone() }, found);
    }
    contents
}

/// A workload whose image is known.
#[derive(Debug, Clone)]
pub(crate) struct Unit {
    pub workload: Workload,
    pub identity: Prepared,
    pub slot: Slot,
    /// Changes whenever what runs must be replaced.
    pub fingerprint: String,
    /// The count that it is to have, by host id.
    pub counts: BTreeMap<String, u32>,
    /// The hosts that would take it over first.
    pub standbys: Vec<String>,
    /// Why some of it has no host.
    pub shortfall: Option<String>,
}

impl Unit {
    pub fn new(app: &str, workload: &Workload, identity: &Prepared, facts: &Facts) -> Self {
        let app = app.to_owned();
        let key = identity.key.clone();
        let assignment = assignment(workload, &identity.digest);
        let (slot, fingerprint) = match &workload.kind {
            Kind::Actor => (Slot::Actor { app, key }, fingerprint(&assignment)),
            Kind::Provider { link_name, configuration } => (
                Slot::Provider { key, link_name: link_name.clone() },
                fingerprint(&(&identity.digest, configuration)),
            ),
            Kind::Program { name, args, restart } => {
                // A program reads its variables once, so a change reaches a service by a restart.
                let sets = workload
                    .env
                    .iter()
                    .filter_map(|source| source.reference())
                    .filter(|_| *restart == Restart::Always);
                let stamps: Vec<Option<&String>> =
                    sets.map(|reference| facts.sets.get(&reference.set)).collect();
                (
                    Slot::Program { app, name: name.clone() },
                    fingerprint(&(&assignment, name, args, restart, stamps)),
                )
            }
        };
        let workload = workload.clone();
        let identity = identity.clone();
        Self {
            workload,
            identity,
            slot,
            fingerprint,
            counts: BTreeMap::new(),
            standbys: Vec::new(),
            shortfall: None,
        }
    }

    pub fn is_provider(&self) -> bool {
        matches!(self.slot, Slot::Provider { .. })
    }

    pub fn prepare(&self) -> Prepare {
        let configuration = if let Kind::Provider { configuration, .. } = &self.workload.kind {
            configuration.clone()
        } else {
            None
        };
        let reference = self.workload.image.clone();
        let role = self.workload.role();
        let assignment = assignment(&self.workload, &self.identity.digest);
        Prepare { reference, role, assignment, configuration, ..Prepare::default() }
    }

    /// Starts it for `app`. For an actor that runs, this sets its count, code and values.
    pub fn start(&self, app: &str, host: &str, count: u32) -> Action {
        let host_id = host.to_owned();
        let reference = self.workload.image.clone();
        let digest = self.identity.digest.clone();
        let assignment = Some(assignment(&self.workload, &digest));
        let mut annotations = schedule::annotations(app);
        if self.workload.kind != Kind::Actor {
            annotations.insert(FINGERPRINT.to_owned(), self.fingerprint.clone());
        }
        match self.workload.kind.clone() {
            Kind::Actor => {
                let actor_id = self.identity.key.clone();
                Action::Scale(Scale {
                    host_id,
                    actor_id,
                    actor_ref: reference,
                    count,
                    annotations,
                    assignment,
                    ..Scale::default()
                })
            }
            Kind::Provider { link_name, configuration } => Action::StartProvider(StartProvider {
                host_id,
                provider_ref: reference,
                link_name,
                configuration,
                digest,
                annotations,
            }),
            Kind::Program { name, args, restart } => Action::StartProgram(StartProgram {
                host_id,
                name,
                reference,
                args,
                assignment,
                restart,
                annotations,
                ..StartProgram::default()
            }),
        }
    }
}

fn assignment(workload: &Workload, digest: &str) -> Assignment {
    Assignment {
        digest: digest.to_owned(),
        env: workload.env.clone(),
        config: workload.config.clone(),
        is_warm: workload.is_warm,
    }
}
