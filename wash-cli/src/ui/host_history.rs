//! The hosts that have been heard of late, and have not said goodbye.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use espalier_protocol::{Event, HostSummary, is_key};
use parking_lot::{Mutex, MutexGuard};

/// How long a host that left without a word is mentioned.
const LOST_HOST_TTL: Duration = Duration::from_secs(300);

/// Each host, or `None` if it has stopped, and when that was heard.
type Hosts = BTreeMap<String, (Option<HostSummary>, Instant)>;

#[derive(Default)]
pub(super) struct HostHistory(Mutex<Hosts>);

impl HostHistory {
    fn lock(&self) -> MutexGuard<'_, Hosts> {
        let mut hosts = self.0.lock();
        hosts.retain(|_, (_, heard)| heard.elapsed() < LOST_HOST_TTL);
        hosts
    }

    /// Events come while nobody looks, so a host that dies meanwhile is missed too.
    pub fn hear(&self, event: &Event) {
        let id = event.source().to_owned();
        let is_there = match event.name() {
            _ if !is_key(&id, 'N') => return,
            "host_started" | "host_heartbeat" => true,
            "host_stopped" => false,
            _ => return,
        };
        let mut hosts = self.lock();
        let friendly_name = event.field("friendly_name").unwrap_or(&id).to_owned();
        let host = hosts.remove(&id).and_then(|(host, _)| host);
        let host =
            host.unwrap_or_else(|| HostSummary { id: id.clone(), friendly_name, ..HostSummary::default() });
        hosts.insert(id, (is_there.then_some(host), Instant::now()));
    }

    /// Adds those that `answered` a ping sent at `asked`, unless they have stopped since, and gives all.
    pub fn update(&self, answered: Vec<HostSummary>, asked: Instant) -> Vec<HostSummary> {
        let mut hosts = self.lock();
        for host in answered {
            if !hosts.get(&host.id).is_some_and(|(known, heard)| known.is_none() && *heard >= asked) {
                hosts.insert(host.id.clone(), (Some(host), Instant::now()));
            }
        }
        hosts.values().filter_map(|(host, _)| host.clone()).collect()
    }

    pub fn has(&self, id: &str) -> bool {
        self.lock().get(id).is_some_and(|(host, _)| host.is_some())
    }
}

#[test]
fn a_goodbye_outranks_an_earlier_answer_and_a_heartbeat_needs_no_ping() {
    let host_history = HostHistory::default();
    let id = "N".repeat(56);
    let asked = Instant::now();
    host_history.hear(&Event::new(&id, "host_heartbeat", serde_json::json!({ "friendly_name": "pear" })));
    let answered = host_history.update(Vec::new(), asked);
    assert_eq!(answered[0].friendly_name, "pear");
    host_history.hear(&Event::new(&id, "host_stopped", serde_json::Value::Null));
    assert!(host_history.update(answered, asked).is_empty() && !host_history.has(&id));
}
