//! Findings about the JetStream account, for when no host is up to tell of it.

use espalier_protocol::limits::Unit;
use espalier_store::{AccountUsage, JetStream};

use super::Finding;
use super::Severity::{Problem, Warning};

/// A user who may not ask is told so by the check of the streams.
pub(super) async fn examine(jetstream: &JetStream) -> Vec<Finding> {
    let tiers = jetstream.account_usage().await.unwrap_or_default();
    let demand = tiers.iter().any(|tier| tier.requires_max_bytes).then(|| {
        Warning.found(
            "jetstream",
            "the account takes only streams that have max_bytes, so a host that sets none cannot start",
            "give hosts --js-max-bytes",
        )
    });
    // This is all that shows of a server's own limit.
    let mark = jetstream.is_marked_full().await.unwrap_or(false).then(|| {
        Problem.found(
            "jetstream",
            "JetStream was full when it was last written to",
            "delete data, or raise max_file_store on its servers, and then start a host",
        )
    });
    demand.into_iter().chain(mark).chain(tiers.iter().filter_map(size)).collect()
}

fn size(AccountUsage { bytes, max_bytes, .. }: &AccountUsage) -> Option<Finding> {
    let limit = max_bytes.filter(|limit| *bytes >= limit / 10 * 9)?;
    Some(Warning.found(
        "jetstream",
        format!(
            "the account is {}% full, and refuses what does not fit in its limit of {}",
            bytes * 100 / limit,
            Unit::Bytes.show(limit as usize)
        ),
        "delete data, or raise the account's max_file",
    ))
}
