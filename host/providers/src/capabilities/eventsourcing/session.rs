//! One unbroken time of holding a role: messages come in order, and go to the queues of their keys.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use espalier_concurrency::KeyedQueue;
use espalier_store::{Durable, Entry, Feed, Item, Lease, Receipt, StoreError};
use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::handling::Task;
use super::journal::Journal;
use super::ledger::{COMMANDS, EVENTS, Origin, Plan};
use super::replay::History;
use super::role_lease::RoleContext;
use super::states::States;
use super::watermark::Watermark;

/// The messages of one stream that are in hand: up to 64 MiB, each counted as at least 64 KiB.
const WINDOW: usize = 1024;
const UNIT: usize = 64 << 10;
/// No less than the headers of a message take.
const HEADERS: usize = 2048;
/// How often the consumer is told that they are still being worked on.
const ACK_PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

/// One message on its way through a queue.
pub(super) struct Job {
    pub sequence: u64,
    /// `None` if it has left its stream since its plan was made.
    pub entry: Option<Entry>,
    pub work: Work,
    pub arrived: Instant,
    _place: Option<OwnedSemaphorePermit>,
}

pub(super) enum Work {
    New(Task),
    /// An earlier session decided on it.
    Planned(Arc<Plan>),
}

/// One consumer, and the work on its messages.
pub(super) struct Input {
    pub consumer: Durable,
    queue: KeyedQueue<Job>,
    /// Every message up to this has been queued.
    queued: Watermark,
    pub calls: Semaphore,
    /// The journal's room for plans, a permit to a byte.
    pub room: Semaphore,
    window: Arc<Semaphore>,
    /// Those of open messages, with the time that each came.
    receipts: Mutex<HashMap<u64, (Receipt, Instant)>>,
}

impl Input {
    /// Returns once the messages for `key` up to `sequence` are done.
    pub async fn settled(&self, key: &str, sequence: u64) {
        self.queued.reached(sequence).await;
        self.queue.flush(key).await;
    }
}

pub(super) struct Session {
    pub context: Arc<RoleContext>,
    pub title: String,
    pub journal: Journal,
    /// The most that one plan may weigh, so that nothing refuses a part of it.
    pub heaviest: usize,
    pub states: States,
    /// That of events, and then any of commands.
    pub sides: Vec<Input>,
    /// The end of the log, and when it was asked for.
    pub log_end: tokio::sync::Mutex<Option<(u64, Instant)>>,
    /// What became of the role's commands. It is read when a replay first needs it.
    pub history: OnceCell<History>,
    pub stop: CancellationToken,
    tasks: TaskTracker,
    failure: OnceLock<StoreError>,
}

impl Session {
    /// Returns when the link closes, when a rebuild begins, or at the first thing that JetStream fails to do.
    /// `largest` is the size of message that every stream takes.
    pub async fn run(
        context: Arc<RoleContext>,
        journal: Journal,
        lease: Lease,
        largest: usize,
    ) -> Result<(), StoreError> {
        let side = |consumer: Durable| Input {
            consumer,
            queue: KeyedQueue::default(),
            queued: Watermark::default(),
            calls: Semaphore::new(context.stores.jetstream.connection().limits().event_calls.get()),
            room: Semaphore::new(journal.room()),
            window: Semaphore::new(WINDOW).into(),
            receipts: Mutex::default(),
        };
        let session = Arc::new(Self {
            title: context.title(),
            heaviest: journal.room().min(largest.saturating_sub(HEADERS)),
            states: States::new(context.stores.states.clone(), context.role.kind, &context.role.name),
            sides: context
                .stores
                .consumers(context.role.kind, &context.role.name)
                .into_iter()
                .map(side)
                .collect(),
            log_end: None.into(),
            history: OnceCell::new(),
            stop: context.closing.child_token(),
            tasks: TaskTracker::new(),
            failure: OnceLock::new(),
            journal,
            context,
        });
        session.spawn(session.clone().work());
        session.tasks.close();
        let kept =
            session.journal.keep(lease, &session.stop, || session.context.closing.is_cancelled()).await;
        session.stop.cancel();
        session.tasks.wait().await;
        session.context.health.send_modify(|health| drop(health.take_if(|health| health.damage.is_none())));
        kept.and(session.failure.get().cloned().map_or(Ok(()), Err))
    }

    /// `work` ends with the session, and its failure ends that.
    pub fn spawn(self: &Arc<Self>, work: impl Future<Output = Result<(), StoreError>> + Send + 'static) {
        // Boxed, or its kilobytes would be copied into each wrapper.
        let session = self.clone();
        let work = Box::pin(work);
        self.tasks.spawn(async move {
            if let Some(Err(error)) = session.stop.run_until_cancelled(work).await {
                let _ = session.failure.set(error);
                session.stop.cancel();
            }
        });
    }

    async fn work(self: Arc<Self>) -> Result<(), StoreError> {
        self.context.role.key_field.clone_into(&mut self.journal.ledger().key_field);
        self.begin_rebuild().await?;
        self.audit().await.inspect_err(|_| self.report_stop())?;
        for side in 0..self.sides.len() {
            self.resume(side).await?;
        }
        self.context.say("at work");
        let feeds = try_join_all((0..self.sides.len()).map(|side| self.follow(side)));
        tokio::try_join!(feeds, self.hold(), self.serve_orders(), self.report_health()).map(drop)
    }

    /// Takes up the open messages. Those with a plan were at the head of their queues.
    async fn resume(self: &Arc<Self>, side: usize) -> Result<(), StoreError> {
        let mut open: Vec<_> = self.journal.ledger().cursors[side].open.clone().into_iter().collect();
        open.sort_by_key(|(_, plan)| plan.is_none());
        for (sequence, plan) in open {
            let entry = self.sides[side].consumer.stream.get(sequence).await?;
            let entry = entry.filter(|entry| entry.time <= self.journal.ledger().cursors[side].newest);
            if let Some(plan) = plan {
                let key = plan.key.clone();
                let arrived = Instant::now();
                self.enqueue(
                    side,
                    key,
                    Job { sequence, entry, work: Work::Planned(plan), arrived, _place: None },
                );
            } else if !entry.is_some_and(|entry| self.admit(side, entry, None)) {
                self.journal.ledger().cursors[side].open.remove(&sequence);
            }
        }
        Ok(())
    }

    async fn follow(self: &Arc<Self>, index: usize) -> Result<(), StoreError> {
        let side = &self.sides[index];
        let through = self.journal.ledger().cursors[index].through;
        let mut feed = Feed::open(side.consumer.clone(), through).await?;
        side.queued.advance(through);
        loop {
            match feed.next().await? {
                Item::Reached(sequence) => {
                    self.journal.ledger().cursors[index].through = sequence;
                    side.queued.advance(sequence);
                }
                Item::Again(_, receipt) if receipt.time() > self.journal.ledger().cursors[index].newest => {
                    return Err(side.consumer.stream.failed("it has a new entry in the place of an old one"));
                }
                Item::Again(sequence, receipt) => {
                    // If it is closed meanwhile, either that or this finds the receipt.
                    side.receipts.lock().insert(sequence, (receipt, Instant::now()));
                    if !self.journal.ledger().cursors[index].open.contains_key(&sequence) {
                        self.settle(index, sequence).await;
                    }
                }
                Item::New(entry, receipt) => {
                    let is_parked = self.is_parked(entry.sequence).await?;
                    let sequence = entry.sequence;
                    let units = (entry.payload.len() / UNIT + 1).min(WINDOW);
                    let place = side.window.clone().acquire_many_owned(units as u32).await.ok();
                    side.receipts.lock().extend(receipt.map(|receipt| (sequence, (receipt, Instant::now()))));
                    if !(self.note(index, &entry) && !is_parked && self.admit(index, entry, place)) {
                        self.settle(index, sequence).await;
                    }
                    side.queued.advance(sequence);
                }
            }
        }
    }

    /// Opens `entry` in the ledger, unless it repeats an earlier one.
    fn note(&self, side: usize, entry: &Entry) -> bool {
        let cursor = &mut self.journal.ledger().cursors[side];
        let is_first = Origin::of(entry).is_none_or(|origin| cursor.is_first(origin));
        cursor.through = entry.sequence;
        cursor.newest = cursor.newest.max(entry.time);
        cursor.open.extend(is_first.then_some((entry.sequence, None)));
        is_first
    }

    /// Puts an open message in its queue, if it is for this role.
    pub fn admit(self: &Arc<Self>, side: usize, entry: Entry, _place: Option<OwnedSemaphorePermit>) -> bool {
        let Some((key, task)) = Task::of(&self.context.role, side, &entry) else { return false };
        let sequence = entry.sequence;
        let arrived = Instant::now();
        self.enqueue(side, key, Job { sequence, entry: Some(entry), work: Work::New(task), arrived, _place });
        true
    }

    fn enqueue(self: &Arc<Self>, side: usize, key: String, job: Job) {
        let Some(first) = self.sides[side].queue.push(&key, job) else { return };
        let session = self.clone();
        self.spawn(async move {
            let mut next = Some(first);
            while let Some(job) = next {
                session.execute(side, &key, job).await?;
                next = session.sides[side].queue.pop(&key);
            }
            Ok(())
        });
    }

    /// Closes a message, all of whose plan is done.
    pub async fn settle(&self, index: usize, sequence: u64) {
        let side = &self.sides[index];
        {
            let ledger = &mut *self.journal.ledger();
            if let (Some(Some(plan)), Some(tally)) =
                (ledger.cursors[index].open.remove(&sequence), &mut ledger.tally)
            {
                tally.count(&plan);
            }
            if let Some(replay) = &mut ledger.replay {
                replay.is_done |= ledger.cursors[EVENTS].settled() >= replay.through;
            }
        }
        let receipt = side.receipts.lock().remove(&sequence);
        match receipt {
            Some((receipt, _)) => side.consumer.ack(receipt).await,
            // Its deliveries may be used up, and then nothing else would take it out of the queue.
            None if index == COMMANDS => drop(side.consumer.stream.erase(sequence).await),
            None => {}
        }
    }

    async fn hold(&self) -> Result<(), StoreError> {
        loop {
            tokio::time::sleep(ACK_PROGRESS_INTERVAL).await;
            for side in &self.sides {
                let slow = |(receipt, came): &(Receipt, Instant)| {
                    (came.elapsed() > ACK_PROGRESS_INTERVAL / 2).then(|| receipt.clone())
                };
                let slow: Vec<Receipt> = side.receipts.lock().values().filter_map(slow).collect();
                for receipt in slow {
                    side.consumer.hold(receipt).await;
                }
            }
        }
    }
}
