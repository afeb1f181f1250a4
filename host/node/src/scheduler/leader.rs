//! The loop that each host runs: it watches the lease and, while it holds that, asks for status, plans and acts.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use espalier_client::{Assembly, Client, Error, Listener};
use espalier_protocol::ControlSubject;
use espalier_protocol::app::Phase;
use espalier_protocol::schedule::{Prepared, StatusReply};
use espalier_protocol::text::{printable, with_causes};
use espalier_scheduler::{Action, App, Facts, HEARTBEAT_INTERVAL, Membership, Planner, State, Task, TaskId};
use futures::future::join_all;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::sleep_until;
use tokio_util::sync::CancellationToken;

use super::app_store::Mirror;
use super::election::{LeaderElection, MissedHeartbeats, Role};
use crate::control::Control;
use crate::lattice::{Alias, json};

/// Just after a change, status requests come this often, so that its next step need not wait for a heartbeat.
const FAST_POLL_INTERVAL: Duration = Duration::from_millis(40);
const FAST_POLL_PERIOD: Duration = Duration::from_secs(1);
/// A leader acts only this soon after it has renewed its lease, which no other host takes for twice as long.
const AUTHORITY: Duration = Duration::from_secs(1);
const MAX_ANSWERS: usize = 16_384;

type Outcome = Result<Option<Prepared>, String>;

/// Returns after `stop`.
pub(super) async fn run(control: Arc<Control>, mut lease: LeaderElection, stop: CancellationToken) {
    // A lattice without applications pays nothing for the scheduler.
    let mut records = control.app_store.copy.subscribe();
    let is_needed = async { records.wait_for(|copy| !copy.entries.is_empty()).await.is_ok() };
    if stop.run_until_cancelled(is_needed).await.is_none() {
        return;
    }
    let mut reconnects = control.connection.reconnects();
    let mut term = None::<Term>;
    // When this host last could not hear. Others may have been cut off with it.
    let mut deaf_at = None::<Instant>;
    loop {
        let asked = Instant::now();
        let membership = term.as_ref().map(|term| term.membership.staying()).unwrap_or_default();
        let role = lease.heartbeat(membership).await;
        if role.is_err() || reconnects.has_changed().unwrap_or_default() {
            reconnects.mark_unchanged();
            deaf_at = Some(Instant::now());
            term.iter_mut().for_each(Term::gap);
        }
        let is_heard = role.is_ok();
        if is_heard && lease.is_moving() {
            control.stall.clear();
        }
        match role {
            Ok(Role::Taken(expected)) => {
                tracing::info!("this host leads the scheduler");
                let term = term.insert(Term::begin(control.clone(), expected).await);
                if deaf_at.is_some_and(|deaf_at| deaf_at.elapsed() < Membership::SETTLING) {
                    term.membership.gap();
                }
            }
            Ok(Role::Following) => {
                term.take().iter().for_each(|_| tracing::info!("another host leads the scheduler"))
            }
            Ok(Role::Leading) => {}
            Err(error) => control.stall.record(error),
        }
        let next = Instant::now() + HEARTBEAT_INTERVAL;
        let work = async {
            match term.as_mut().filter(|_| is_heard) {
                Some(term) => term.lead(asked + AUTHORITY, next).await,
                None => {
                    sleep_until(next.into()).await;
                    Ok(())
                }
            }
        };
        let outcome = stop.run_until_cancelled(work).await;
        if !matches!(outcome, Some(Ok(()))) {
            lease.resign(term.take().map(|term| term.membership.staying()).unwrap_or_default()).await;
        }
        if outcome.is_none() {
            return;
        }
    }
}

/// Another host has written an application's state, so this one's is out of date.
struct Superseded;

/// One unbroken time as the leader.
struct Term {
    control: Arc<Control>,
    /// One for all commands, so that they share a subscription to events.
    client: Client,
    membership: Membership,
    planner: Planner,
    apps: BTreeMap<String, App>,
    /// Each state as it was last read or written, and its revision.
    stored: BTreeMap<String, (State, u64)>,
    tasks: JoinSet<(TaskId, Outcome)>,
    inbox: String,
    answers: mpsc::Receiver<StatusReply>,
    _listener: Listener,
    records: watch::Receiver<Mirror>,
    facts: watch::Receiver<()>,
    released: Vec<String>,
    /// Whether a pass could decide anything new.
    has_news: bool,
    is_waiting: bool,
    hurry_until: Instant,
    /// Between heartbeats, a pass is followed by a pause of twice its length, so that passes never take a whole core.
    rests_until: Instant,
}

impl Term {
    async fn begin(control: Arc<Control>, expected: MissedHeartbeats) -> Self {
        let (sender, answers) = mpsc::channel(MAX_ANSWERS);
        let inbox = control.connection.nats().new_inbox();
        let mut assembly = Assembly::new(control.connection.limits());
        let (listener, listening) =
            Listener::start(control.connection.clone(), inbox.clone(), None, move |message| {
                if let Some(message) = assembly.take(message)
                    && let Ok(answer) = serde_json::from_slice::<StatusReply>(&message.payload)
                    && espalier_protocol::is_key(&answer.host_id, 'N')
                {
                    let _ = sender.try_send(answer);
                }
            });
        listening.await;
        let mut membership = Membership::default();
        expected.iter().for_each(|(host, silence)| membership.expect(host, *silence));
        Self {
            records: control.app_store.copy.subscribe(),
            facts: control.lattice.changes(),
            client: Client::new(control.connection.clone(), control.subjects.clone()),
            control,
            membership,
            planner: Planner::default(),
            apps: BTreeMap::new(),
            stored: BTreeMap::new(),
            tasks: JoinSet::new(),
            inbox,
            answers,
            _listener: listener,
            released: Vec::new(),
            has_news: true,
            is_waiting: false,
            hurry_until: Instant::now(),
            rests_until: Instant::now(),
        }
    }

    /// The outcomes of what was in flight may have been lost, so only later reports count.
    fn gap(&mut self) {
        self.membership.gap();
        self.planner = Planner::default();
        self.tasks = JoinSet::new();
        self.has_news = true;
    }

    /// Does one heartbeat's work, which ends at `next`.
    async fn lead(&mut self, authority: Instant, next: Instant) -> Result<(), Superseded> {
        while let Ok(answer) = self.answers.try_recv() {
            self.has_news |= self.membership.hear(answer);
        }
        self.has_news |= self.is_waiting || self.membership.has_silence();
        for host in self.membership.beat() {
            tracing::warn!("the host {} has stopped answering, so its work goes elsewhere", printable(&host));
        }
        // This pass does without the hosts that have gone silent.
        if self.has_news {
            self.plan(authority).await?;
        }
        let mut surveyed = self.survey().await;
        loop {
            let hurried = surveyed + FAST_POLL_INTERVAL;
            let is_resting = Instant::now() < self.rests_until;
            tokio::select! {
                () = sleep_until(next.into()) => return Ok(()),
                () = sleep_until(hurried.into()), if hurried < self.hurry_until => {
                    surveyed = self.survey().await;
                    continue;
                }
                () = sleep_until(self.rests_until.into()), if is_resting && self.has_news => {}
                Some(answer) = self.answers.recv() => self.has_news |= self.membership.hear(answer) || self.is_waiting,
                Some(Ok((id, outcome))) = self.tasks.join_next() => {
                    if let Err(why) = &outcome {
                        tracing::warn!(application = id.app, "{}", printable(why));
                    }
                    self.planner.finished(&id, outcome, Instant::now(), self.membership.round());
                    self.hurry_until = Instant::now() + FAST_POLL_PERIOD;
                    continue;
                }
                Ok(()) = self.records.changed() => self.has_news = true,
                Ok(()) = self.facts.changed() => self.has_news = true,
            }
            if self.has_news && self.membership.has_answered() && Instant::now() >= self.rests_until {
                self.plan(authority).await?;
            }
        }
    }

    async fn survey(&mut self) -> Instant {
        let subject = self.control.subjects.control(&ControlSubject::Survey);
        let survey = self.membership.survey(self.released.clone());
        let _ = self.control.connection.publish(subject, Some(self.inbox.clone()), json(&survey)).await;
        Instant::now()
    }

    async fn plan(&mut self, authority: Instant) -> Result<(), Superseded> {
        if !self.membership.is_known() || Instant::now() > authority {
            return Ok(());
        }
        let began = Instant::now();
        self.read_records();
        let plan = self.planner.plan(&mut self.apps, &self.membership, &facts(&self.control), Instant::now());
        self.rests_until = Instant::now() + 2 * began.elapsed();
        if plan.released != self.released {
            self.hurry_until = Instant::now() + FAST_POLL_PERIOD;
        }
        self.released = plan.released;
        self.is_waiting = plan.is_waiting;
        self.has_news = false;
        for Task { id, action, .. } in plan.tasks {
            match action {
                Action::Prepare(..) => {
                    tracing::debug!(application = id.app, "{}", printable(&action.to_string()))
                }
                _ => tracing::info!(application = id.app, "{}", printable(&action.to_string())),
            }
            let control = self.control.clone();
            let client = self.client.clone();
            self.tasks.spawn(async move { (id, execute(&control, &client, action).await) });
        }
        self.store_states().await?;
        self.is_waiting |= self
            .apps
            .iter()
            .any(|(name, app)| self.stored.get(name).is_some_and(|(stored, _)| *stored != app.state));
        Ok(())
    }

    fn read_records(&mut self) {
        let copy = self.control.app_store.copy.borrow();
        self.apps.retain(|name, _| copy.entries.get(name).is_some_and(|entry| entry.record.is_some()));
        for (name, entry) in &copy.entries {
            match (self.apps.get_mut(name), &entry.record) {
                (Some(app), Some(record)) if app.record != **record => app.record = record.as_ref().clone(),
                (Some(_), _) => {}
                (None, _) => {
                    let Some(app) = entry.app().filter(|app| app.record.format > 0) else { continue };
                    self.stored.insert(name.clone(), (app.state.clone(), entry.state_revision));
                    self.apps.insert(name.clone(), app);
                }
            }
        }
    }

    /// A write that fails is tried again after the next pass.
    async fn store_states(&mut self) -> Result<(), Superseded> {
        let app_store = &self.control.app_store;
        let apps = &self.apps;
        let writes = self.stored.iter_mut().map(|(name, (stored, revision))| async move {
            let Some(App { state, .. }) = apps.get(name).filter(|app| app.state != *stored) else {
                return Ok(());
            };
            let condition = &state.status.status;
            let before = &stored.status.status;
            match condition.phase {
                Phase::Failed if condition != before => {
                    tracing::warn!(application = name, "{}", printable(&condition.message))
                }
                phase if phase != before.phase => tracing::info!(application = name, "{phase}"),
                _ => {}
            }
            match app_store.swap_state(name, state, *revision).await {
                Ok(written) => (*revision, *stored) = (written.ok_or(Superseded)?, state.clone()),
                Err(error) => tracing::warn!(application = name, "its status is not stored: {error}"),
            }
            Ok(())
        });
        join_all(writes).await.into_iter().collect()
    }
}

fn facts(control: &Control) -> Facts {
    let snapshot = control.lattice.snapshot();
    let mut facts = Facts::default();
    facts.links = snapshot.links().map(|(route, _)| (route.key.clone(), route.stored.clone())).collect();
    facts.sets = snapshot.sets().map(|(name, set)| (name.clone(), set.fingerprint.clone())).collect();
    facts.contracts = control.loader.capabilities.providers().map(|provider| provider.contract).collect();
    let holder = |alias: &String| Some((alias.clone(), snapshot.alias(alias)?.public_key.clone()));
    facts.aliases = snapshot.all_claims().filter_map(|claims| holder(&claims.call_alias)).collect();
    facts
}

async fn execute(control: &Control, client: &Client, action: Action) -> Outcome {
    let lattice = &control.lattice;
    let outcome = match action {
        Action::Prepare(host, request) => client.prepare(&host, &request).await.map(Some),
        Action::Scale(command) => client.scale_actor(command).await.map(|_| None),
        Action::StartProvider(command) => client.start_provider(command).await.map(|_| None),
        Action::StopProvider(command) => client.stop_provider(command).await.map(|_| None),
        Action::StartProgram(command) => client.start_program(command).await.map(|_| None),
        Action::StopProgram(command) => client.stop_program(command).await.map(|_| None),
        Action::PutLink(link) => {
            return lattice.put_link(&link).await.map(|_| None).map_err(|error| error.to_string());
        }
        Action::DeleteLink(key) => {
            return lattice.delete_link(&key).await.map(|_| None).map_err(|error| error.to_string());
        }
        Action::WriteSets { app, id, .. } => {
            return control.write_sets(&app, &id).await.map(|()| Some(Prepared::default()));
        }
        Action::TakeAlias(key) => {
            let claims = lattice.snapshot().claims(&key).cloned().ok_or("its claims are not stored")?;
            let taken = lattice.register(&claims, &control.loader.trust, Alias::Take).await;
            return taken.map(|()| None).map_err(|error| with_causes(&error));
        }
    };
    outcome.map_err(|error| if let Error::Refused(why) = error { why } else { with_causes(&error) })
}
