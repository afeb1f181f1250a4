//! Asks the lattice for its state, about once a second, and only while a browser is looking.
//!
//! Browsers take the latest state when they are ready for one, so a slow one holds up nothing and is owed nothing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_client::{Client, Error};
use espalier_protocol::Event;
use espalier_protocol::command::LinkQuery;
use espalier_protocol::text::with_causes;
use futures::StreamExt;
use futures::future::{OptionFuture, join_all};
use serde_json::{Value, json};
use tokio::sync::{Notify, watch};

use super::events::Events;
use super::host_history::HostHistory;
use super::reload::Reloads;
use super::view;
use crate::doctor::Severity::{Problem, Warning};
use crate::doctor::{Finding, Work};
use crate::observe::Window;

const INTERVAL: Duration = Duration::from_secs(1);
/// One silent host may hold a round up for this long.
const TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Poller {
    client: Client,
    /// The latest state, with the name that a browser gives to wait for the next, and the time of its making.
    state: watch::Sender<(String, Instant, Bytes)>,
    wanted: Notify,
    news: Notify,
    events: Events,
    host_history: HostHistory,
}

impl Poller {
    pub fn start(client: Client, reloads: Arc<Reloads>) -> Arc<Self> {
        let poller = Arc::new(Self {
            client: client.with_timeouts(|timeouts| timeouts.reply = TIMEOUT),
            state: watch::Sender::new((String::new(), Instant::now(), Bytes::new())),
            wanted: Notify::new(),
            news: Notify::new(),
            events: Events::default(),
            host_history: HostHistory::default(),
        });
        tokio::spawn(poller.clone().listen());
        tokio::spawn(poller.clone().look(reloads));
        poller
    }

    /// The first fresh state that is not the one called `seen`.
    pub async fn after(&self, seen: &str) -> Bytes {
        let mut state = self.state.subscribe();
        self.wanted.notify_one();
        let is_new = |(name, made, _): &(String, Instant, Bytes)| {
            !name.is_empty() && name != seen && made.elapsed() < TIMEOUT
        };
        state.wait_for(is_new).await.map(|state| state.2.clone()).unwrap_or_default()
    }

    /// Something has changed, so the next round need not wait.
    pub fn hurry(&self) {
        self.news.notify_one();
    }

    async fn listen(self: Arc<Self>) {
        let Ok(mut messages) =
            self.client.connection().nats().subscribe(self.client.subjects().events()).await
        else {
            return;
        };
        while let Some(message) = messages.next().await {
            let Ok(event) = serde_json::from_slice::<Event>(&message.payload) else { continue };
            self.host_history.hear(&event);
            if self.events.add(event) {
                self.hurry();
            }
        }
    }

    async fn look(self: Arc<Self>, reloads: Arc<Reloads>) {
        let mut window = Window::default();
        loop {
            self.wanted.notified().await;
            let began = Instant::now();
            let connection = self.client.connection();
            let mut state = match self.survey(&mut window).await {
                Ok(state) if connection.is_up() => state,
                _ => {
                    json!({ "outage": format!("The connection to NATS at {} is down.", connection.address()) })
                }
            };
            let name = uuid::Uuid::new_v4().simple().to_string();
            state["revision"] = json!(name);
            state["lattice"] = json!(self.client.subjects().lattice());
            state["events"] = self.events.latest().into();
            state["watches"] = reloads.list();
            self.state.send_replace((name, Instant::now(), state.to_string().into()));
            // A large or slow lattice is asked less often.
            let took = began.elapsed().min(TIMEOUT);
            tokio::time::sleep(took / 2).await;
            let _ =
                tokio::time::timeout(INTERVAL.saturating_sub(took + took / 2), self.news.notified()).await;
        }
    }

    async fn survey(&self, window: &mut Window) -> Result<Value, Error> {
        let client = &self.client;
        let asked = Instant::now();
        // A busy host may be late for a ping.
        let candidates = self.host_history.update(client.hosts().await?, asked);
        let visits = candidates.iter().map(|host| async move {
            tokio::join!(
                client.inventory(&host.id),
                OptionFuture::from(host.is_ours().then(|| client.stats(&host.id)))
            )
        });
        let visits = join_all(visits).await;
        let mut hosts = Vec::new();
        let mut inventories = Vec::new();
        let mut readings = Vec::new();
        let mut findings = Vec::new();
        for (host, (inventory, stats)) in candidates.into_iter().zip(visits) {
            if let Ok(inventory) = inventory {
                if let Some(Ok(stats)) = stats {
                    if stats.unlisted_actors > 0 || stats.unlisted_calls > 0 {
                        let what = format!(
                            "the host {} leaves some actors or calls out of its figures",
                            host.friendly_name
                        );
                        findings.push(Warning.found(
                            "hosts",
                            what,
                            "raise its --max-listed-actors or --max-edges",
                        ));
                    }
                    readings.push(stats);
                }
                inventories.push(inventory);
                hosts.push(host);
            } else if self.host_history.has(&host.id) {
                let what = format!("the host {} has stopped answering", host.friendly_name);
                findings.push(Problem.found("hosts", what, "see its log, its machine and its way to NATS"));
            }
        }
        let query = LinkQuery::default();
        let (links, claims, reports, applications) = tokio::join!(
            client.links(),
            client.claims(),
            client.link_reports(&hosts, &query),
            client.applications()
        );
        let mut unread = Vec::new();
        let work = Work {
            inventories,
            links: or_note("links", links, &mut unread),
            claims: or_note("claims", claims, &mut unread),
            reports: or_note("links", reports, &mut unread),
            applications: or_note("applications", applications, &mut unread),
        };
        // With a part missing, the rest would look broken.
        findings.extend(if unread.is_empty() { work.examine() } else { unread });
        Ok(view::state(&hosts, &work, &window.advance(readings), findings))
    }
}

fn or_note<T>(what: &'static str, answer: Result<Vec<T>, Error>, unread: &mut Vec<Finding>) -> Vec<T> {
    answer.unwrap_or_else(|error| {
        if !matches!(error, Error::NoHosts(_) | Error::NoScheduler(_)) {
            let fix = "see that the dashboard's NATS user may ask for them, and see the hosts' logs";
            unread.push(Warning.found(
                what,
                format!("the {what} cannot be read: {}", with_causes(&error)),
                fix,
            ));
        }
        Vec::new()
    })
}
