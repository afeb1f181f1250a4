//! From the counters of each host to the rates and latencies of the lattice.

use std::collections::{BTreeMap, HashMap, VecDeque};

use espalier_protocol::stats::{Calls, Errors, HostStats, quantile};
use espalier_protocol::{CallErrorKind, Entity};
use serde::Serialize;

/// Rates are over about this time.
const SPAN_MS: u64 = 5000;

/// Some calls: how many since their hosts started, and how many a second of late.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Flow {
    pub calls: u64,
    pub remote: u64,
    pub errors: u64,
    pub rate: f64,
    pub remote_rate: f64,
    pub error_rate: f64,
    pub error_kinds: BTreeMap<CallErrorKind, u64>,
    pub latest_error: Option<String>,
}

/// One reading of the counters behind a [`Flow`]: all calls, the remote ones, and the errors.
type Sample<'a> = (u64, u64, &'a Errors);

impl Flow {
    fn add(&mut self, now: Sample<'_>, before: Option<Sample<'_>>, seconds: f64) {
        let counts = |(calls, remote, errors): Sample<'_>| [calls, remote, errors.total()];
        // Counters start again with their actor.
        let before = before.filter(|before| before.0 <= now.0).map_or([0; 3], counts);
        let sums = [
            (&mut self.calls, &mut self.rate),
            (&mut self.remote, &mut self.remote_rate),
            (&mut self.errors, &mut self.error_rate),
        ];
        for (((total, rate), now), before) in sums.into_iter().zip(counts(now)).zip(before) {
            *total = total.saturating_add(now);
            *rate += if seconds > 0.0 { now.saturating_sub(before) as f64 / seconds } else { 0.0 };
        }
        for (kind, count) in &now.2.kinds {
            let total = self.error_kinds.entry(*kind).or_default();
            *total = total.saturating_add(*count);
        }
        if self.latest_error.is_none() || now.2.total() > before[2] {
            self.latest_error.clone_from(&now.2.latest);
        }
    }
}

/// What an actor, a provider or a host serves.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Service {
    pub name: String,
    #[serde(flatten)]
    pub flow: Flow,
    /// The classes of the calls of late, or of all if there were none.
    pub latency: Vec<u64>,
    pub p50_micros: Option<f64>,
    pub p99_micros: Option<f64>,
    pub hosts: u64,
    pub queued: u64,
    pub instances: u64,
    pub memory_bytes: u64,
    pub largest_instance_bytes: u64,
    #[serde(skip)]
    all_latency: Vec<u64>,
}

impl Service {
    fn add(&mut self, now: &Calls, before: Option<&Calls>, seconds: f64) {
        fn reading(calls: &Calls) -> Sample<'_> {
            (calls.total(), calls.remote, &calls.errors)
        }
        let before = before.filter(|before| before.total() <= now.total());
        self.flow.add(reading(now), before.map(reading), seconds);
        let classes = self.latency.len().max(now.latency.len());
        self.latency.resize(classes, 0);
        self.all_latency.resize(classes, 0);
        for (class, count) in now.latency.iter().enumerate() {
            let earlier = before.and_then(|before| before.latency.get(class)).unwrap_or(&0);
            self.latency[class] = self.latency[class].saturating_add(count.saturating_sub(*earlier));
            self.all_latency[class] = self.all_latency[class].saturating_add(*count);
        }
    }

    fn finish(&mut self) {
        if self.latency.iter().all(|count| *count == 0) {
            self.latency = std::mem::take(&mut self.all_latency);
        }
        self.p50_micros = quantile(&self.latency, 0.5);
        self.p99_micros = quantile(&self.latency, 0.99);
    }
}

#[derive(Default)]
pub struct Figures {
    /// The calls to each host's actors.
    pub hosts: BTreeMap<String, Service>,
    pub actors: BTreeMap<String, Service>,
    pub providers: BTreeMap<Entity, Service>,
    pub edges: BTreeMap<(Entity, Entity), Flow>,
}

impl Figures {
    fn add(&mut self, now: &HostStats, before: &HostStats) {
        let seconds = now.uptime_ms.saturating_sub(before.uptime_ms) as f64 / 1000.0;
        let host = self.hosts.entry(now.host_id.clone()).or_default();
        host.memory_bytes = now.memory_bytes.unwrap_or_default();
        let earlier: HashMap<_, _> = before.actors.iter().map(|actor| (&actor.id, &actor.calls)).collect();
        for stats in &now.actors {
            let actor = self.actors.entry(stats.id.clone()).or_default();
            for service in [&mut *host, &mut *actor] {
                service.add(&stats.calls, earlier.get(&stats.id).copied(), seconds);
                service.queued = service.queued.saturating_add(stats.queued);
                service.instances = service.instances.saturating_add(stats.instances);
            }
            actor.name = stats.name.clone();
            actor.hosts += 1;
            actor.memory_bytes = actor.memory_bytes.saturating_add(stats.memory_bytes);
            actor.largest_instance_bytes = actor.largest_instance_bytes.max(stats.largest_instance_bytes);
        }
        for stats in &now.providers {
            let provider = self.providers.entry(stats.entity.clone()).or_default();
            let earlier = before.providers.iter().find(|earlier| earlier.entity == stats.entity);
            provider.add(&stats.calls, earlier.map(|earlier| &earlier.calls), seconds);
            provider.name = stats.name.clone();
            provider.hosts += 1;
            provider.memory_bytes =
                provider.memory_bytes.saturating_add(stats.memory_bytes.unwrap_or_default());
        }
        fn reading(edge: &espalier_protocol::stats::Edge) -> Sample<'_> {
            (edge.local.saturating_add(edge.remote), edge.remote, &edge.errors)
        }
        let earlier: HashMap<_, _> =
            before.edges.iter().map(|edge| ((&edge.from, &edge.to), reading(edge))).collect();
        for edge in &now.edges {
            let flow = self.edges.entry((edge.from.clone(), edge.to.clone())).or_default();
            flow.add(reading(edge), earlier.get(&(&edge.from, &edge.to)).copied(), seconds);
        }
    }
}

/// The latest readings of each host.
#[derive(Default)]
pub struct Window(HashMap<String, VecDeque<HostStats>>);

impl Window {
    /// Takes a reading of each host that is there, and forgets the others.
    pub fn advance(&mut self, readings: impl IntoIterator<Item = HostStats>) -> Figures {
        let mut earlier = std::mem::take(&mut self.0);
        let mut figures = Figures::default();
        for now in readings {
            let mut kept = earlier.remove(&now.host_id).unwrap_or_default();
            // Older readings are from before a restart, or from before a pause in watching.
            kept.retain(|old| old.uptime_ms < now.uptime_ms && now.uptime_ms - old.uptime_ms < 12 * SPAN_MS);
            while kept.get(1).is_some_and(|old| now.uptime_ms - old.uptime_ms >= SPAN_MS) {
                kept.pop_front();
            }
            figures.add(&now, kept.front().unwrap_or(&now));
            let host = now.host_id.clone();
            kept.push_back(now);
            self.0.insert(host, kept);
        }
        let Figures { hosts, actors, providers, .. } = &mut figures;
        hosts.values_mut().chain(actors.values_mut()).chain(providers.values_mut()).for_each(Service::finish);
        figures
    }
}

#[test]
fn rates_add_up_over_hosts_and_survive_an_actors_restart() {
    let reading = |host: &str, uptime_ms: u64, calls: u64| {
        let calls = Calls { latency: vec![calls], ..Calls::default() };
        let actor = espalier_protocol::stats::ActorStats { id: "M".into(), calls, ..Default::default() };
        HostStats { host_id: host.into(), uptime_ms, actors: vec![actor], ..HostStats::default() }
    };
    let mut window = Window::default();
    assert_eq!(window.advance([reading("a", 1000, 500), reading("b", 9000, 70)]).actors["M"].flow.rate, 0.0);
    let actor = &window.advance([reading("a", 3000, 520), reading("b", 10_000, 4)]).actors["M"];
    assert_eq!(
        (actor.flow.rate, actor.flow.calls, actor.hosts, actor.p50_micros),
        (14.0, 524, 2, Some(50.0))
    );
}
