//! Findings about streams that are near a limit, and about event-sourced roles.

use espalier_protocol::limits::Unit;
use espalier_providers::eventsourcing::{Health, Stores};
use espalier_store::{JetStream, StoreError, Usage};

use super::Finding;
use super::Severity::{Problem, Warning};

/// A role whose oldest unfinished message is older than this is not keeping up.
const LAG_SECONDS: u64 = 60;

pub(super) async fn examine(jetstream: JetStream, lattice: &str) -> Vec<Finding> {
    read(jetstream, lattice).await.unwrap_or_else(|error| {
        let fix = "run this as a NATS user who may use JetStream's API, to have streams and event sourcing checked too";
        vec![Warning.found("jetstream", format!("its streams cannot be read: {error}"), fix)]
    })
}

async fn read(jetstream: JetStream, lattice: &str) -> Result<Vec<Finding>, StoreError> {
    let usage = jetstream.usage().await?;
    let stores = Stores::new(jetstream);
    let has_roles = stores.owner().await?.is_some_and(|owner| owner == lattice);
    let is_ours = |usage: &&Usage| {
        usage.stream.ends_with(&format!("_{lattice}"))
            || has_roles && usage.stream.trim_start_matches("KV_").starts_with("CC_")
    };
    let mut findings: Vec<Finding> =
        usage.iter().filter(is_ours).flat_map(|usage| [size(usage), consumers(usage)]).flatten().collect();
    if has_roles {
        findings.extend(stores.health().await?.iter().flat_map(role));
    }
    Ok(findings)
}

fn size(Usage { stream, bytes, max_bytes, .. }: &Usage) -> Option<Finding> {
    let limit = max_bytes.filter(|limit| *bytes >= limit / 10 * 9)?;
    Some(Warning.found(
        "jetstream",
        format!(
            "the stream {stream} holds {}% of its limit of {}, and refuses what does not fit",
            bytes * 100 / limit,
            Unit::Bytes.show(limit as usize)
        ),
        format!("delete data, or run `nats stream edit {stream} --max-bytes SIZE`"),
    ))
}

fn consumers(Usage { stream, consumers, max_consumers, .. }: &Usage) -> Option<Finding> {
    let severity = if consumers >= max_consumers { Problem } else { Warning };
    (consumers * 10 >= max_consumers * 8).then(|| {
        severity.found(
            "jetstream",
            format!("the stream {stream} has {consumers} of the {max_consumers} consumers that it may have, and each host needs one"),
            format!("run `nats stream edit {stream} --max-consumers COUNT`"),
        )
    })
}

fn role(Health { role, damage, dead_letters, stuck_keys, lag, lag_seconds, .. }: &Health) -> Vec<Finding> {
    if let Some(damage) = damage {
        let fix = "run `wash es recover`, or restore a backup that was taken while no host ran";
        return vec![Problem.found("events", format!("{role} has stopped: {damage}"), fix)];
    }
    let stuck = (*stuck_keys > 0).then(|| {
        let what = format!(
            "{stuck_keys} keys of {role} take no commands, because it has failed to apply an event to each"
        );
        Problem.found(
            "events",
            what,
            "deploy a version that can apply them, and run `wash es dead retry --all`",
        )
    });
    let dead = (*dead_letters > 0).then(|| {
        let fix = "`wash es dead list` says why; then use `wash es dead retry` or `wash es dead drop`";
        Warning.found("events", format!("{role} has {dead_letters} dead letters"), fix)
    });
    let late = (*lag > 0 && *lag_seconds > LAG_SECONDS).then(|| {
        let what = format!("{role} is {lag} messages behind, and the oldest has waited for {lag_seconds} s");
        Warning.found(
            "events",
            what,
            "`wash get links` says what it waits for, or that no actor has the role",
        )
    });
    [stuck, dead, late].into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_role_is_late_once_a_message_has_waited_for_over_a_minute() {
        let found = |lag, lag_seconds| {
            let mut health = Health::default();
            health.role = "PM_transfer".into();
            health.lag = lag;
            health.lag_seconds = lag_seconds;
            role(&health).into_iter().map(|finding| (finding.severity, finding.what)).collect::<Vec<_>>()
        };
        assert_eq!(found(5000, 60), []);
        assert_eq!(found(0, 61), []);
        let late = "PM_transfer is 4 messages behind, and the oldest has waited for 61 s";
        assert_eq!(found(4, 61), [(Warning, late.to_owned())]);
    }
}
