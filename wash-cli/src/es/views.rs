//! `wash es state`, `events` and `lag`.

use anyhow::{Context, Result};
use espalier_providers::eventsourcing::{Kind, Lag, Stores};
use serde_json::{Value, json};

use super::{Key, kind, stores};
use crate::ctl::payload::{self, Binary};
use crate::output::{Report, list, note};

pub(super) async fn state(Key { name, key, process, lattice }: Key) -> Result<Report> {
    let stores = stores(&lattice).await?;
    let state = stores.state(kind(&stores, &name, Kind::ProcessManager, process).await?, &name, &key).await?;
    let state = state.with_context(|| format!("{name} has no state for the key {key:?}"))?;
    let state = serde_json::from_slice(&state).unwrap_or_else(|_| payload::to_json(&state, Binary::Text));
    Ok(Report::new(format!("{state:#}"), json!({ "state": state })))
}

pub(super) async fn events(Key { name, key, process, lattice }: Key) -> Result<Report> {
    let stores = stores(&lattice).await?;
    let events =
        stores.events(kind(&stores, &name, Kind::ProcessManager, process).await?, &name, &key).await?;
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let rows = events.iter().map(|(sequence, event)| {
        [sequence.to_string(), text(&event["time"]), text(&event["type"]), event["data"].to_string()]
    });
    let text = list(["SEQUENCE", "TIME", "TYPE", "DATA"], rows, "It has no events.");
    let events: Vec<Value> =
        events.into_iter().map(|(sequence, event)| json!({ "sequence": sequence, "event": event })).collect();
    Ok(Report::new(text, json!({ "events": events })))
}

pub(super) async fn lag(stores: &Stores) -> Result<Report> {
    let all = stores.lag().await?;
    let (letters, _) = stores.count_letters().await?;
    let queued = stores.queued().await?;
    let roles = stores.health().await?;
    for role in &roles {
        role.damage.iter().for_each(|damage| note(format!("warning: {} has stopped: {damage}", role.role)));
    }
    let rows = all.iter().map(|Lag { consumer, waiting, in_hand, .. }| {
        [consumer.clone(), waiting.to_string(), in_hand.to_string()]
    });
    let table = list(["CONSUMER", "WAITING", "IN HAND"], rows, "No actor has a role yet.");
    Ok(Report::new(
        format!("{table}\nCommands in the queue: {queued}\nDead letters: {letters}"),
        json!({ "consumers": all, "queued": queued, "dead_letters": letters, "roles": roles }),
    ))
}
