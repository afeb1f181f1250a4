//! The providers of this host, and the commands that wait to change them.
//!
//! A start waits for its archive and its permission. A provider's key is not known until then, so a
//! stop of one that is not running waits for earlier starts under its link name.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::Arc;

use espalier_protocol::command::{StartProvider, StopProvider};
use espalier_protocol::{ProviderSummary, check_key, check_token, link_name_or_default};
use tokio::task::{self, JoinError, JoinSet};
use tokio_util::sync::CancellationToken;

use super::loader::{Freshness, Loader, ProviderCode};
use super::outbox::{Outbox, Ticket};
use super::provider::{Running, Starter};
use super::{Closing, lifecycle_events};

/// How many archives are fetched or unpacked at once.
const MAX_LOADS: usize = 4;

/// Fills in the default link name, and checks what can be checked before the ack.
pub(crate) fn checked_start(mut command: StartProvider) -> Result<StartProvider, String> {
    if command.provider_ref.is_empty() || command.provider_ref.len() > 4096 {
        return Err(
            "the request names no provider: give provider_ref, such as one that `wash get providers` lists"
                .to_owned(),
        );
    }
    if !command.provider_ref.starts_with("builtin://") {
        command.provider_ref.parse::<espalier_registry::Source>().map_err(|error| error.to_string())?;
    }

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
    let name = link_name_or_default(&given).to_owned();
    check_token("link_name", &name).map_err(|error| error.to_string())?;
    Ok(name)
}

enum Waiting {
    /// With the keys that were running when it came, and have been stopped since.
    Start(Box<StartProvider>, Load, Vec<String>),
    Stop(StopProvider),
}

enum Load {
    Wanted,
    Running(task::Id),
    Done(Box<Result<ProviderCode, String>>),
}

pub(super) struct Providers {
    loader: Arc<Loader>,
    starter: Starter,
    /// By `<key>.<link name>`.
    running: BTreeMap<String, Running>,
    /// For each that is being stopped, what is cancelled once it is gone.
    leaving: BTreeMap<String, CancellationToken>,
    waiting: VecDeque<(Waiting, Ticket)>,
    pub loads: JoinSet<Result<ProviderCode, String>>,
}

impl Providers {
    pub fn new(loader: Arc<Loader>, starter: Starter) -> Self {
        Self {
            loader,
            starter,
            running: BTreeMap::new(),
            leaving: BTreeMap::new(),
            waiting: VecDeque::new(),
            loads: JoinSet::new(),
        }
    }

    pub fn start(&mut self, command: StartProvider, ticket: Ticket, outbox: &mut Outbox) {
        self.waiting.push_back((Waiting::Start(Box::new(command), Load::Wanted, Vec::new()), ticket));
        self.advance(outbox);
    }

    pub fn stop(&mut self, command: StopProvider, ticket: Ticket, outbox: &mut Outbox) {
        self.waiting.push_back((Waiting::Stop(command), ticket));
        self.advance(outbox);
    }

    pub fn loaded(
        &mut self,
        finished: Result<(task::Id, Result<ProviderCode, String>), JoinError>,
        outbox: &mut Outbox,
    ) {
        let (id, outcome) = finished.unwrap_or_else(|error| (error.id(), Err(error.to_string())));
        let load = self.waiting.iter_mut().find_map(|(waiting, _)| match waiting {
            Waiting::Start(_, load, _) if matches!(*load, Load::Running(running) if running == id) => {
                Some(load)
            }
            _ => None,
        });
        if let Some(load) = load {
            *load = Load::Done(Box::new(outcome));
        }
        self.advance(outbox);
    }

    /// Takes every waiting command as far as it can go.
    fn advance(&mut self, outbox: &mut Outbox) {
        self.running.retain(|_, running| !running.has_failed());
        self.leaving.retain(|_, gone| !gone.is_cancelled());
        // The link name and reference of each start that waits, and the link name of each such stop.
        let mut starts = HashSet::<(String, String)>::new();
        let mut stops = HashSet::new();
        for (waiting, ticket) in std::mem::take(&mut self.waiting) {
            let waiting = match waiting {
                Waiting::Stop(command) => {
                    let is_running =
                        self.running.contains_key(&name(&command.provider_ref, &command.link_name));
                    if is_running || starts.iter().all(|(link_name, _)| *link_name != command.link_name) {
                        self.stop_now(&command, ticket, outbox);
                        continue;
                    }
                    stops.insert(command.link_name.clone());
                    Waiting::Stop(command)
                }
                Waiting::Start(command, load, outlived) => {
                    let wanted = (command.link_name.clone(), command.provider_ref.clone());
                    let is_free = !stops.contains(&command.link_name) && !starts.contains(&wanted);
                    let load = match load {
                        Load::Done(code) if is_free => {
                            let code = code.and_then(|code| match outlived.contains(&code.record.subject) {
                                true => Err("it was already running when this command came, and has been stopped since".to_owned()),
                                false => Ok(code),
                            });
                            self.start_now(*command, code, ticket, outbox);
                            continue;
                        }
                        Load::Wanted if is_free && self.runs(&command) => {
                            refuse(&command, &already_running(&command), ticket, outbox);
                            continue;
                        }
                        Load::Wanted if is_free => self.load(&command),
                        load => load,
                    };
                    starts.insert(wanted);
                    Waiting::Start(command, load, outlived)
                }
            };
            self.waiting.push_back((waiting, ticket));
        }
    }

    fn runs(&self, command: &StartProvider) -> bool {
        (self.running.values().map(|running| &running.summary)).any(|running| {
            running.image_ref == command.provider_ref && running.link_name == command.link_name
        })
    }

    fn load(&mut self, command: &StartProvider) -> Load {
        // A built-in provider has nothing to fetch, and does not queue behind those that have.
        if self.loads.len() >= MAX_LOADS && self.loader.builtin(&command.provider_ref).is_none() {
            return Load::Wanted;
        }
        let loader = self.loader.clone();
        let reference = command.provider_ref.clone();
        let link_name = command.link_name.clone();
        let freshness = Freshness::of(&command.digest);
        Load::Running(
            self.loads.spawn(async move { loader.provider(&reference, &link_name, freshness).await }).id(),
        )
    }

    fn start_now(
        &mut self,
        command: StartProvider,
        code: Result<ProviderCode, String>,
        ticket: Ticket,
        outbox: &mut Outbox,
    ) {
        let started = code.and_then(|code| {
            let name = name(&code.record.subject, &command.link_name);
            if self.running.contains_key(&name) {
                return Err(already_running(&command));
            }
            Ok((self.starter.start(&command, code, self.leaving.get(&name).cloned())?, name))
        });
        match started {
            Ok(((running, outcome), name)) => {
                outbox.report_outcome(&name, outcome, ticket);
                self.running.insert(name, running);
            }
            Err(why) => refuse(&command, &why, ticket, outbox),
        }
    }

    fn stop_now(&mut self, command: &StopProvider, ticket: Ticket, outbox: &mut Outbox) {
        let StopProvider { provider_ref: key, link_name, .. } = command;
        let name = name(key, link_name);
        let Some(running) = self.running.remove(&name) else {
            let error =
                format!("the provider {key} is not running on this host with the link name {link_name:?}");
            return outbox.fail(
                vec![lifecycle_events::provider_stop_failed(key, link_name, &error)],
                error,
                ticket,
            );
        };
        tracing::info!(
            link_name,
            "stopping {}",
            espalier_protocol::text::printable(&running.summary.image_ref)
        );
        let Closing { local, drained, finish, notices } = running.close(&self.starter.host_id);
        let gone = CancellationToken::new();
        self.starter.router.remove(&local);
        for (waiting, _) in &mut self.waiting {
            if let Waiting::Start(earlier, _, outlived) = waiting
                && earlier.link_name == *link_name
            {
                outlived.push(key.clone());
            }
        }
        self.leaving.insert(name.clone(), gone.clone());
        let stopped = async move {
            let _gone = gone.drop_guard();
            drained.await;
            futures::future::OptionFuture::from(finish).await;
        };
        outbox.report(&name, Some(Box::pin(stopped)), notices, ticket);
    }

    pub fn summaries(&self) -> Vec<ProviderSummary> {
        self.running.values().filter(|running| !running.has_failed()).map(Running::summary).collect()
    }

    /// Fails the waiting commands, and stops every provider from taking new work from outside the host.
    pub fn close(self, outbox: &Outbox) -> Vec<Closing> {
        for (waiting, ticket) in self.waiting {
            match waiting {
                Waiting::Start(command, ..) => refuse(&command, super::STOPPING, ticket, outbox),
                Waiting::Stop(_) => outbox.fail(Vec::new(), super::STOPPING.to_owned(), ticket),
            }
        }
        let running = self.running.into_values().filter(|running| !running.has_failed());
        running.map(|running| running.close(&self.starter.host_id)).collect()
    }
}

fn name(key: &str, link_name: &str) -> String {
    format!("{key}.{link_name}")
}

fn already_running(command: &StartProvider) -> String {
    format!("it is already running on this host with the link name {:?}", command.link_name)
}

fn refuse(command: &StartProvider, why: &str, ticket: Ticket, outbox: &Outbox) {
    let (notice, error) =
        lifecycle_events::provider_start_failed(&command.provider_ref, &command.link_name, why);
    outbox.fail(vec![notice], error, ticket);
}
