//! A host's counts in Prometheus's text format.

use std::fmt::{Display, Write};

use espalier_protocol::stats::{
    ActorStats, Calls, Errors, HostStats, LATENCY_BOUNDS, NatsStats, ProviderStats,
};
use espalier_protocol::text::{excerpt, printable};
use espalier_protocol::{HostSummary, ProviderState};
use espalier_providers::Gauge;

/// Names are for people. The key beside each keeps the series apart.
const MAX_NAME: usize = 64;

/// Things of one kind, each with its labels.
type Labelled<'a, T> = Vec<(String, &'a T)>;

fn labels<const N: usize>(pairs: [(&str, &str); N]) -> String {
    let quoted = |value: &str| printable(value).replace('\\', r"\\").replace('"', "\\\"");
    pairs.map(|(name, value)| format!("{name}=\"{}\"", quoted(value))).join(",")
}

fn seconds(nanos: u64) -> f64 {
    nanos as f64 / 1e9
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn family(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(self.0, "# HELP espalier_{name} {help}.\n# TYPE espalier_{name} {kind}");
    }

    fn sample(&mut self, name: &str, labels: impl Display, value: impl Display) {
        let _ = writeln!(self.0, "espalier_{name}{{{labels}}} {value}");
    }

    /// A name that ends in `_total` is that of a counter.
    fn each<T, V: Display>(
        &mut self,
        name: &str,
        help: &str,
        all: &Labelled<'_, T>,
        value: impl Fn(&T) -> Option<V>,
    ) {
        self.family(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        for (labels, one) in all {
            value(one).into_iter().for_each(|value| self.sample(name, labels, value));
        }
    }

    fn places<T>(&mut self, name: &str, help: &str, all: &Labelled<'_, T>, counts: impl Fn(&T) -> [u64; 2]) {
        self.family(name, "counter", help);
        for (labels, one) in all {
            for (place, count) in ["local", "remote"].into_iter().zip(counts(one)) {
                self.sample(name, format_args!("{labels},place=\"{place}\""), count);
            }
        }
    }

    fn errors<T>(&mut self, name: &str, all: &Labelled<'_, T>, errors: impl Fn(&T) -> &Errors) {
        self.family(name, "counter", "Calls that failed or were refused, by kind");
        for (labels, one) in all {
            for (kind, count) in &errors(one).kinds {
                self.sample(name, format_args!("{labels},kind=\"{}\"", kind.name()), count);
            }
        }
    }

    fn served<T>(&mut self, what: &str, all: &Labelled<'_, T>, calls: fn(&T) -> &Calls) {
        let counts = |one: &T| [calls(one).total().saturating_sub(calls(one).remote), calls(one).remote];
        self.places(
            &format!("{what}_calls_total"),
            "Calls that have ended, from this host or over NATS",
            all,
            counts,
        );
        self.errors(&format!("{what}_errors_total"), all, |one| &calls(one).errors);
        // A rate needs a series that was there before the first error.
        let failed = |one: &T| Some(calls(one).errors.total());
        self.each(
            &format!("{what}_failed_calls_total"),
            "Calls that failed or were refused, of any kind",
            all,
            failed,
        );
        let name = format!("{what}_call_duration_seconds");
        self.family(&name, "histogram", "The duration of calls, including their time in the queue");
        let [bucket, sum, count] = ["bucket", "sum", "count"].map(|part| format!("{name}_{part}"));
        for (labels, one) in all {
            let calls = calls(one);
            let mut so_far = 0;
            for (bound, within) in LATENCY_BOUNDS.iter().zip(&calls.latency) {
                so_far += within;
                self.sample(&bucket, format_args!("{labels},le=\"{}\"", seconds(bound * 1000)), so_far);
            }
            self.sample(&bucket, format_args!("{labels},le=\"+Inf\""), calls.total());
            self.sample(&sum, labels, seconds(calls.nanos));
            self.sample(&count, labels, calls.total());
        }
    }

    fn actors(&mut self, actors: &[ActorStats]) {
        let label =
            |actor: &ActorStats| labels([("actor", &actor.id), ("name", &excerpt(&actor.name, MAX_NAME))]);
        let all = &actors.iter().map(|actor| (label(actor), actor)).collect();
        self.served("actor", all, |actor| &actor.calls);
        self.each("actor_concurrency_limit", "The concurrency limit of the actor", all, |actor| {
            Some(actor.count)
        });
        self.each("actor_queued_calls", "Calls that are waiting in the queue", all, |actor| {
            Some(actor.queued)
        });
        self.each("actor_queue_waits_total", "Calls that have been queued", all, |actor| Some(actor.waits));
        self.each(
            "actor_queue_wait_seconds_total",
            "The total time that calls have spent in the queue",
            all,
            |actor| Some(seconds(actor.wait_nanos)),
        );
        self.each("actor_instances", "Instances that are running or warm", all, |actor| {
            Some(actor.instances)
        });
        self.each("actor_memory_bytes", "The linear memory of all instances of the actor", all, |actor| {
            Some(actor.memory_bytes)
        });
        self.each(
            "actor_largest_instance_bytes",
            "The most memory that one instance has had",
            all,
            |actor| Some(actor.largest_instance_bytes),
        );
    }

    fn providers(&mut self, providers: &[ProviderStats]) {
        let label = |ProviderStats { entity, name, .. }: &ProviderStats| {
            let name = excerpt(name, MAX_NAME);
            let contract = excerpt(&entity.contract_id, MAX_NAME);
            labels([
                ("provider", &entity.public_key),
                ("name", &name),
                ("contract", &contract),
                ("link_name", &entity.link_name),
            ])
        };
        let all = &providers.iter().map(|provider| (label(provider), provider)).collect();
        self.served("provider", all, |provider| &provider.calls);
        self.each("provider_calls_in_flight", "Calls that the provider is serving", all, |provider| {
            Some(provider.in_flight)
        });
        self.each("provider_healthy", "1 if it says that all is well", all, |provider| {
            Some(u8::from(provider.status.state == ProviderState::Healthy))
        });
        self.each("provider_restarts_total", "Restarts of a native provider", all, |provider| {
            Some(provider.status.restarts)
        });
        self.each("provider_memory_bytes", "The resident size of a native provider", all, |provider| {
            provider.memory_bytes
        });
    }

    fn gauges(&mut self, gauges: &mut Vec<Gauge>) {
        gauges.sort_by(|a, b| (a.name, &a.label).cmp(&(b.name, &b.label)));
        gauges.dedup_by(|a, b| (a.name, &a.label) == (b.name, &b.label));
        for family in gauges.chunk_by(|a, b| a.name == b.name) {
            let all = family.iter().map(|gauge| (labels([(gauge.label.0, &gauge.label.1)]), gauge)).collect();
            self.each(family[0].name, family[0].help, &all, |gauge| Some(gauge.value));
        }
    }

    fn nats(&mut self, connections: &[NatsStats]) {
        let all = &connections.iter().map(|nats| (labels([("connection", &nats.name)]), nats)).collect();
        self.each("nats_up", "1 while it is connected", all, |nats| Some(u8::from(nats.is_up)));
        self.each("nats_reconnects_total", "Reconnections to NATS", all, |nats| Some(nats.reconnects));
        self.each("nats_received_bytes_total", "Traffic received from NATS", all, |nats| {
            Some(nats.received_bytes)
        });
        self.each("nats_sent_bytes_total", "Traffic sent to NATS", all, |nats| Some(nats.sent_bytes));
    }
}

/// The page of a host that has yet to reach NATS.
pub(super) fn waiting() -> String {
    let mut page = Page::default();
    page.nats(&["control", "calls"].map(|name| NatsStats { name: name.to_owned(), ..NatsStats::default() }));
    page.0
}

/// What a host reports beside its [`HostStats`].
pub(super) struct Conditions {
    pub spies: usize,
    pub is_scheduler_stalled: bool,
    pub is_jetstream_full: bool,
    /// Those of its providers' bindings.
    pub gauges: Vec<Gauge>,
}

pub(super) fn render(host: &HostSummary, stats: &HostStats, mut conditions: Conditions) -> String {
    let mut page = Page::default();
    let own = &vec![(String::new(), stats)];
    let about = labels([
        ("host", &host.id),
        ("name", &host.friendly_name),
        ("lattice", &host.lattice),
        ("version", &host.version),
    ]);
    page.each("host_info", "Always 1", &vec![(about, stats)], |_| Some(1));
    page.each("host_uptime_seconds", "The uptime of the host", own, |stats| Some(stats.uptime_ms / 1000));
    page.each("host_memory_bytes", "The resident memory of the host process", own, |stats| {
        stats.memory_bytes
    });
    page.each("host_spies", "Watches of wash spy", own, |_| Some(conditions.spies));
    page.each("scheduler_stalled", "1 while the scheduler cannot use JetStream", own, |_| {
        Some(u8::from(conditions.is_scheduler_stalled))
    });
    page.each("jetstream_full", "1 while guests' writes are refused for lack of room", own, |_| {
        Some(u8::from(conditions.is_jetstream_full))
    });
    page.gauges(&mut conditions.gauges);
    page.each(
        "host_unlisted_actors",
        "Actors that these metrics leave out, because of --max-listed-actors",
        own,
        |stats| Some(stats.unlisted_actors),
    );
    page.each(
        "host_unlisted_calls_total",
        "Calls that are not counted by caller and target, because of --max-edges",
        own,
        |stats| Some(stats.unlisted_calls),
    );
    page.nats(&stats.nats);
    page.actors(&stats.actors);
    page.providers(&stats.providers);
    let edges = stats.edges.iter().map(|edge| {
        let link_name = if edge.from.is_actor() { &edge.to.link_name } else { &edge.from.link_name };
        (
            labels([("from", &edge.from.public_key), ("to", &edge.to.public_key), ("link_name", link_name)]),
            edge,
        )
    });
    let edges = &edges.collect();
    page.places(
        "sent_calls_total",
        "Calls made on this host, to a target on it or over NATS",
        edges,
        |edge| [edge.local, edge.remote],
    );
    page.errors("sent_errors_total", edges, |edge| &edge.errors);
    page.0
}

#[test]
fn a_name_stays_within_its_label() {
    assert_eq!(labels([("name", "a\"} 1\nb\\")]), r#"name="a\"} 1\\nb\\""#);
}
