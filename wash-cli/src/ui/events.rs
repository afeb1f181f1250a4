//! The lattice's latest events, fit to be shown.

use std::collections::VecDeque;

use espalier_protocol::Event;
use parking_lot::Mutex;
use serde_json::{Value, json};

const KEPT: usize = 200;
const MAX_DATA: usize = 8 << 10;
/// These say only that nothing has changed.
const ROUTINE: [&str; 2] = ["host_heartbeat", "health_check_status"];
/// Classic hosts put secrets in fields of these names.
const SECRET: [&str; 4] = ["values", "env", "configuration", "config"];

#[derive(Default)]
pub(super) struct Events(Mutex<VecDeque<Value>>);

impl Events {
    /// Says whether `event` is news.
    pub fn add(&self, mut event: Event) -> bool {
        if ROUTINE.contains(&event.name()) {
            return false;
        }
        mask(&mut event.data);
        let mut shown = json!(event);
        shown["name"] = event.name().into();
        if shown.to_string().len() > MAX_DATA {
            let cut = |text: &str| espalier_protocol::text::excerpt(text, 200);
            shown = json!({ "name": cut(event.name()), "source": cut(event.source()), "data": { "note": "too large to show" } });
        }
        let mut events = self.0.lock();
        events.push_front(shown);
        events.truncate(KEPT);
        true
    }

    /// The newest first.
    pub fn latest(&self) -> Vec<Value> {
        self.0.lock().iter().cloned().collect()
    }
}

fn mask(data: &mut Value) {
    for (name, value) in data.as_object_mut().into_iter().flatten() {
        match value {
            Value::Object(values) if SECRET.contains(&&**name) => {
                values.values_mut().for_each(|value| *value = "<hidden>".into())
            }
            _ if SECRET.contains(&&**name) => *value = "<hidden>".into(),
            _ => mask(value),
        }
    }
}

#[test]
fn a_classic_hosts_link_values_are_hidden() {
    let events = Events::default();
    assert!(!events.add(Event::new("N", "host_heartbeat", json!({}))));
    assert!(events.add(Event::new(
        "N",
        "linkdef_set",
        json!({ "link_name": "a", "values": { "URL": "hunter2" } })
    )));
    assert_eq!(events.latest()[0]["data"], json!({ "link_name": "a", "values": { "URL": "<hidden>" } }));
}
