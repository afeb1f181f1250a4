//! The programs of this host, by name. One that has ended stays, with its status, until its name is used
//! again, it is stopped, or many others have ended since.

use std::sync::Arc;

use espalier_protocol::program::{ProgramState, ProgramSummary, StartProgram};
use espalier_protocol::text::excerpt;
use espalier_registry::Source;
use espalier_runtime::{Guest, Launch};
use futures::FutureExt;
use serde_json::json;
use tokio::sync::watch;
use tokio::task::{self, AbortHandle, JoinError, JoinSet};
use tokio_util::task::AbortOnDropHandle;

use super::loader::{Freshness, Loader, Module, Role};
use super::order::check_request_id;
use super::outbox::{Outbox, Ticket};
use super::{STOPPING, program};
use crate::events::PendingEvent;
use crate::router::{ActorState, Code, Router};

const MAX_ENDED: usize = 100;
const MAX_NAME: usize = 128;

type Loaded = Result<(Module, Arc<Guest>), String>;

pub(crate) fn checked_program(command: StartProgram) -> Result<StartProgram, String> {
    let StartProgram { name, reference, args, env, request_id, .. } = &command;
    if !(1..=MAX_NAME).contains(&name.len())
        || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    {
        return Err(format!(
            "a program's name must have 1 to {MAX_NAME} ASCII letters, digits, '-', '_' or '.'"
        ));
    }
    if args.iter().any(|argument| argument.contains('\0')) {
        return Err("an argument has a NUL, which a program cannot be given".to_owned());
    }
    reference.parse::<Source>().map_err(|error| error.to_string())?;
    env.check()?;
    check_request_id(request_id.as_deref())?;
    Ok(command)
}

struct Starting {
    command: StartProgram,
    ticket: Ticket,
    load: AbortHandle,
}

struct Program {
    summary: watch::Receiver<ProgramSummary>,
    task: AbortOnDropHandle<()>,
}

impl Program {
    fn is_called(&self, name: &str) -> bool {
        self.summary.borrow().name == name
    }

    fn has_ended(&self) -> bool {
        self.summary.borrow().state == ProgramState::Exited
    }
}

pub(super) struct Programs {
    router: Arc<Router>,
    loader: Arc<Loader>,
    starting: Vec<Starting>,
    /// The oldest first.
    started: Vec<Program>,
    pub loads: JoinSet<Loaded>,
}

impl Programs {
    pub fn new(router: Arc<Router>, loader: Arc<Loader>) -> Self {
        Self { router, loader, starting: Vec::new(), started: Vec::new(), loads: JoinSet::new() }
    }

    pub fn start(&mut self, command: StartProgram, ticket: Ticket, outbox: &mut Outbox) {
        let name = &command.name;
        let running = || self.started.iter().filter(|program| !program.has_ended());
        if running().any(|program| program.is_called(name))
            || self.starting.iter().any(|other| other.command.name == *name)
        {
            let why = format!(
                "a program called {name} is running on this host; stop it with `wash stop program {name}`, or give another --name"
            );
            return refuse(&command, &why, ticket, outbox);
        }
        let limit = &self.router.connection.limits().programs;
        if running().count() + self.starting.len() >= limit.get() {
            return refuse(
                &command,
                &format!("the host runs its limit of programs, {limit}; add a host"),
                ticket,
                outbox,
            );
        }
        let loader = self.loader.clone();
        let reference = command.reference.clone();
        let assignment = command.assignment.clone();
        let load = self.loads.spawn(async move {
            let freshness = Freshness::of(assignment.as_ref().map_or("", |assignment| &assignment.digest));
            let mut module = loader.fetch(&reference, "", freshness).await?;
            loader.prepare(&mut module, Role::Program, assignment.as_ref()).await.map(|guest| (module, guest))
        });
        self.starting.push(Starting { command, ticket, load });
    }

    pub fn loaded(&mut self, finished: Result<(task::Id, Loaded), JoinError>, outbox: &mut Outbox) {
        let (load, outcome) = finished.unwrap_or_else(|error| (error.id(), Err(error.to_string())));
        let Some(place) = self.starting.iter().position(|starting| starting.load.id() == load) else {
            return;
        };
        let Starting { command, ticket, .. } = self.starting.remove(place);
        let (module, guest) = match outcome {
            Ok(loaded) => loaded,
            Err(why) => return refuse(&command, &why, ticket, outbox),
        };
        let StartProgram { name, reference, args, env, assignment, restart, annotations, request_id, .. } =
            command;
        let mut excess =
            self.started.iter().filter(|program| program.has_ended()).count().saturating_sub(MAX_ENDED - 1);
        self.started.retain(|program| {
            let is_dropped = program.is_called(&name) || program.has_ended() && excess > 0;
            excess = excess.saturating_sub(is_dropped.into());
            !is_dropped
        });

        let mut summary = ProgramSummary::default();
        summary.name = name.clone();
        summary.actor_id = module.record.subject.clone();
        summary.image_ref = reference;
        summary.restart = restart;
        summary.annotations = annotations;
        summary.instance_id = uuid::Uuid::new_v4().to_string();
        let state = ActorState::new(summary.instance_id.clone());
        state.set_variables(env);
        let code = Code::new(guest, module.record, assignment, self.router.clone(), state);
        let mut launch = Launch::default();
        launch.args = [name.clone()].into_iter().chain(args).collect();

        let mut data = json!(summary);
        data["request_id"] = json!(request_id);
        tracing::info!(program = name, "started");
        // Not through the outbox, which could report it after its end.
        outbox.events.emit(("program_started", data));
        ticket.settle(espalier_protocol::command::Ack::accepted());
        let (report, summary) = watch::channel(summary);
        let task =
            AbortOnDropHandle::new(tokio::spawn(program::run(code, launch, report, outbox.events.clone())));
        self.started.push(Program { summary, task });
    }

    /// WASI has no signals, so a program is stopped wherever it is.
    pub fn stop(&mut self, name: &str, ticket: Ticket, outbox: &mut Outbox) {
        let mut stopped = None;
        if let Some(place) = self.starting.iter().position(|starting| starting.command.name == name) {
            let Starting { command, ticket, load } = self.starting.remove(place);
            load.abort();
            refuse(&command, "it was stopped first", ticket, outbox);
            stopped = Some((json!({ "name": name }), None));
        }
        if let Some(place) = self.started.iter().position(|program| program.is_called(name)) {
            let Program { summary, task } = self.started.remove(place);
            task.abort();
            stopped = Some((json!(*summary.borrow()), Some(task.map(drop).boxed())));
        }
        match stopped {
            Some((data, gone)) => outbox.report(name, gone, vec![("program_stopped", data)], ticket),
            None => {
                let name = excerpt(name, MAX_NAME);
                let error =
                    format!("no program is called {name:?} on this host; `wash get inventory` lists them");
                outbox.fail(
                    vec![("program_stop_failed", json!({ "name": name, "error": error }))],
                    error,
                    ticket,
                );
            }
        }
    }

    pub fn summaries(&self) -> Vec<ProgramSummary> {
        self.started.iter().map(|program| program.summary.borrow().clone()).collect()
    }

    /// Stops them all, and gives the events that say so.
    pub fn close(self, outbox: &Outbox) -> Vec<PendingEvent> {
        self.starting
            .into_iter()
            .for_each(|starting| refuse(&starting.command, STOPPING, starting.ticket, outbox));
        let running = self.started.into_iter().filter(|program| !program.has_ended());
        running.map(|program| ("program_stopped", json!(*program.summary.borrow()))).collect()
    }
}

fn refuse(command: &StartProgram, why: &str, ticket: Ticket, outbox: &Outbox) {
    let StartProgram { name, reference, request_id, .. } = command;
    let error = format!("cannot start {reference}: {why}");
    let data = json!({ "name": name, "image_ref": reference, "error": error, "request_id": request_id });
    outbox.fail(vec![("program_start_failed", data)], error, ticket);
}
