//! A trace and its state in the head of a direct call.

use std::borrow::Cow;

use espalier_protocol::{Call, Trace, TraceState};
use serde::ser::SerializeMap;
use serde::{Deserialize, Serialize, Serializer};

/// Without a state, it is written as a [`Trace`] is. With one it is a map, because an earlier host skips a
/// field that it does not know, but would refuse a longer array.
#[derive(Deserialize)]
pub(super) struct HeadTrace<'a> {
    id: [u8; 16],
    parent: [u8; 8],
    is_sampled: bool,
    #[serde(default)]
    state: Option<Cow<'a, str>>,
}

impl<'a> HeadTrace<'a> {
    pub fn of(call: &'a Call) -> Option<Self> {
        let Trace { id, parent, is_sampled } = call.trace?;
        Some(Self {
            id,
            parent,
            is_sampled,
            state: call.trace_state.as_ref().map(|state| state.as_str().into()),
        })
    }

    pub fn trace(&self) -> Trace {
        Trace { id: self.id, parent: self.parent, is_sampled: self.is_sampled }
    }

    pub fn state(&self) -> Option<TraceState> {
        TraceState::parse(self.state.as_ref()?)
    }
}

impl Serialize for HeadTrace<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Some(state) = &self.state else { return self.trace().serialize(serializer) };
        let mut map = serializer.serialize_map(Some(4))?;
        map.serialize_entry("id", &self.id)?;
        map.serialize_entry("parent", &self.parent)?;
        map.serialize_entry("is_sampled", &self.is_sampled)?;
        map.serialize_entry("state", state)?;
        map.end()
    }
}

#[test]
fn hosts_with_and_without_states_read_each_others_traces() {
    for state in [None, Some("a=1".into())] {
        let sent = HeadTrace { id: [1; 16], parent: [2; 8], is_sampled: true, state };
        let bytes = rmp_serde::to_vec(&sent).unwrap();
        assert_eq!(rmp_serde::from_slice::<Trace>(&bytes).unwrap(), sent.trace());
        let read: HeadTrace<'_> = rmp_serde::from_slice(&bytes).unwrap();
        assert_eq!((read.trace(), read.state()), (sent.trace(), sent.state()));
    }
}
