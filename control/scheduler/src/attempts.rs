//! What has been tried, so that nothing is sent twice at once and whatever keeps being needed backs off.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::{Duration, Instant};

use espalier_concurrency::Backoff;
use espalier_protocol::schedule::{Prepared, fingerprint};
use espalier_protocol::text::excerpt;

use crate::Action;
use crate::membership::Membership;

const BACKOFF: Backoff = Backoff::new(1000, 30_000);
/// How long an attempt that is no longer needed still counts against its repetition.
const ATTEMPT_TTL: Duration = Duration::from_secs(60);
/// How many tasks may be in flight. Hosts refuse more than about a thousand. Prepares leave half to starts.
const MAX_IN_FLIGHT: usize = 256;

/// What an action is for.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cause {
    pub app: String,
    pub release: String,
    pub workload: String,
}

/// Tells one task from another.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct TaskId {
    /// The application that it is for.
    pub app: String,
    action: String,
}

/// An action to take now. Its outcome goes to [`crate::Planner::finished`].
#[non_exhaustive]
pub struct Task {
    /// Which task it is.
    pub id: TaskId,
    /// What to do.
    pub action: Action,
}

/// How an action that is still needed has fared.
#[derive(Clone, Default)]
pub(crate) struct Progress {
    /// Why it last failed.
    pub failure: Option<String>,
    pub tries: u32,
    /// What a prepare found. Any action that has this is done for good.
    pub prepared: Option<Prepared>,
}

struct Attempt {
    cause: Cause,
    host: Option<String>,
    /// The key of the actor that it scales, if it does.
    actor: Option<String>,
    is_prepare: bool,
    is_in_flight: bool,
    progress: Progress,
    /// It is repeated only once this time has come, and a survey after this round shows the need.
    after: (Instant, u64),
    needed: Instant,
}

impl Attempt {
    fn is_unreported(&self, round: u64) -> bool {
        self.is_in_flight || round <= self.after.1
    }
}

#[derive(Default)]
pub(crate) struct Attempts {
    all: BTreeMap<TaskId, Attempt>,
    in_flight: usize,
    pub due: Vec<Task>,
    /// Whether something that is needed has yet to be done.
    pub is_waiting: bool,
}

impl Attempts {
    /// Forgets what is of no more use, before a pass.
    pub fn begin(&mut self, membership: &Membership, now: Instant) {
        let rounds: BTreeMap<&str, u64> = membership.hosts().map(|host| (host.id, host.round)).collect();
        self.all.retain(|_, attempt| {
            let is_alive = attempt.host.as_deref().is_none_or(|id| rounds.contains_key(id));
            is_alive
                && (attempt.is_in_flight
                    || attempt.progress.prepared.is_some()
                    || now < attempt.needed + ATTEMPT_TTL)
        });
        self.in_flight = self.all.values().filter(|attempt| attempt.is_in_flight).count();
        // A report that is yet to come may let a copy be stopped, even if it shows nothing new.
        self.is_waiting = self.all.values().any(|attempt| {
            attempt
                .host
                .as_deref()
                .is_some_and(|host| attempt.actor.is_some() && attempt.is_unreported(rounds[host]))
        });
    }

    /// A deploy tries everything afresh, and looks its tags up again.
    pub fn reset(&mut self, app: &str) {
        self.all.retain(|id, attempt| id.app != app || attempt.is_in_flight && !attempt.is_prepare);
    }

    /// Says that `action` is needed. `round` is that of the report that shows so.
    pub fn need(&mut self, cause: Cause, action: Action, now: Instant, round: u64) -> Progress {
        let id = TaskId { app: cause.app.clone(), action: fingerprint(&action) };
        let attempt = self.all.entry(id.clone()).or_insert_with(|| Attempt {
            cause,
            host: action.host().map(str::to_owned),
            actor: if let Action::Scale(scale) = &action { Some(scale.actor_id.clone()) } else { None },
            is_prepare: matches!(action, Action::Prepare(..)),
            is_in_flight: false,
            progress: Progress::default(),
            after: (now, 0),
            needed: now,
        });
        attempt.needed = now;
        if attempt.progress.prepared.is_none() {
            self.is_waiting = true;
            if !attempt.is_in_flight
                && now >= attempt.after.0
                && round > attempt.after.1
                && self.in_flight < if attempt.is_prepare { MAX_IN_FLIGHT / 2 } else { MAX_IN_FLIGHT }
            {
                attempt.is_in_flight = true;
                self.in_flight += 1;
                self.due.push(Task { id, action });
            }
        }
        attempt.progress.clone()
    }

    pub fn finished(
        &mut self,
        id: &TaskId,
        outcome: Result<Option<Prepared>, String>,
        now: Instant,
        round: u64,
    ) {
        let Some(attempt) = self.all.get_mut(id) else { return };
        // Tasks differ in their jitter, and a plan still depends only on what it is given.
        let seed = BuildHasherDefault::<DefaultHasher>::new().hash_one((&id.action, round));
        let pause = BACKOFF.seeded(seed).delay(attempt.progress.tries);
        let (prepared, failure) =
            outcome.map_or_else(|why| (None, Some(excerpt(&why, 600))), |found| (found, None));
        attempt.progress = Progress { failure, tries: attempt.progress.tries.saturating_add(1), prepared };
        attempt.is_in_flight = false;
        attempt.after = (now + pause, round);
    }

    /// The hosts on which something for `cause` has failed and is not due to be tried again, each with the reason.
    pub fn refusals(&self, cause: &Cause, now: Instant) -> BTreeMap<String, String> {
        let recent = self
            .of(&cause.app)
            .filter(|attempt| attempt.cause == *cause && (attempt.is_in_flight || now < attempt.after.0));
        recent.filter_map(|attempt| attempt.host.clone().zip(attempt.progress.failure.clone())).collect()
    }

    /// Whether something of `app` is being started or stopped at this moment.
    pub fn is_changing(&self, app: &str) -> bool {
        self.of(app)
            .any(|attempt| attempt.is_in_flight && !attempt.is_prepare && attempt.progress.failure.is_none())
    }

    /// Whether `actor` may have been changed on `host` since that made its report of this `round`.
    pub fn is_unreported(&self, app: &str, actor: &str, host: &str, round: u64) -> bool {
        self.of(app).any(|attempt| {
            attempt.actor.as_deref() == Some(actor)
                && attempt.host.as_deref() == Some(host)
                && attempt.is_unreported(round)
        })
    }

    fn of<'a>(&'a self, app: &'a str) -> impl Iterator<Item = &'a Attempt> {
        let from = self.all.range(TaskId { app: app.to_owned(), action: String::new() }..);
        from.take_while(move |(id, _)| id.app == app).map(|(_, attempt)| attempt)
    }
}
