//! Findings about hosts and their NATS servers.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use espalier_protocol::{Checkup, HostSummary};

use super::Finding;
use super::Severity::{Problem, Warning};

const OLDEST_NATS: [u64; 2] = [2, 10];
/// A clock that is off by more milliseconds than the first is not being kept. By the second, two that err in
/// opposite directions refuse each other's calls.
const SKEWS: [u64; 2] = [2_000, 60_000];

pub(super) struct HostCheck<'a> {
    pub host: &'a HostSummary,
    pub checkup: Result<Checkup, String>,
    /// This machine's clock before and after.
    pub between: RangeInclusive<u64>,
}

fn name(host: &HostSummary) -> String {
    format!("the host {}", if host.friendly_name.is_empty() { &host.id } else { &host.friendly_name })
}

pub(super) fn version(server: &str, version: &str) -> Option<Finding> {
    let numbers: Vec<u64> = version.split('.').take(2).map_while(|number| number.parse().ok()).collect();
    let what = format!("the NATS server of {server} has the version {version:?}");
    (numbers[..] < OLDEST_NATS[..]).then(|| Problem.found("nats", what, "upgrade it to 2.10 or later"))
}

pub(super) fn examine(visits: &[HostCheck<'_>]) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut domains = BTreeSet::new();
    let mut shortfall = None;
    for HostCheck { host, checkup, between } in visits {
        let name = name(host);
        let checkup = match checkup {
            Ok(checkup) => checkup,
            Err(why) => {
                findings.push(Problem.found(
                    "hosts",
                    format!("{name} does not answer: {why}"),
                    "see its log",
                ));
                continue;
            }
        };
        findings.extend(version(&name, &checkup.nats_version));
        findings.extend(clock(&name, checkup.time_ms, between));
        findings.extend(host_findings(&name, checkup));
        match &checkup.jetstream_error {
            Some(why) => findings.push(Problem.found(
                "jetstream",
                format!("{name} cannot write: {why}"),
                "check that its leaf node reaches the hub, and that most JetStream servers run; one whose disk was full needs room, and then a restart",
            )),
            None => {
                domains.insert(checkup.js_domain.clone().unwrap_or_default());
                shortfall = shortfall.or((checkup.replicas < checkup.wanted_replicas).then_some((checkup, host)));
            }
        }
    }
    if visits.iter().any(|visit| visit.checkup.as_ref().is_ok_and(|checkup| checkup.is_full)) {
        let what =
            "JetStream is full, so guests' writes are refused, and only the lattice's own records have room";
        findings.push(Problem.found(
            "jetstream",
            what,
            "delete data, or raise max_file_store on its servers",
        ));
    }
    if domains.len() > 1 {
        let what = format!("hosts keep the lattice's data in different domains: {domains:?}");
        findings.push(Problem.found("jetstream", what, "give every host the same --js-domain"));
    }
    findings.extend(shortfall.map(|(Checkup { replicas, wanted_replicas, .. }, host)| {
        Warning.found(
            "jetstream",
            format!(
                "the lattice's links have {replicas} of the {wanted_replicas} replicas that {} asks for",
                name(host)
            ),
            format!("run `nats stream edit --replicas {wanted_replicas}` for each of the lattice's streams, and then restart the hosts"),
        )
    }));
    findings
}

/// What the host `name` has found for itself.
fn host_findings(name: &str, checkup: &Checkup) -> impl Iterator<Item = Finding> {
    let stalled = checkup.scheduler_error.as_ref().map(|why| {
        Problem.found(
            "hosts",
            format!("on {name}, {why}"),
            "mend what it names; the scheduler then goes on by itself",
        )
    });
    let denied = (!checkup.denied.is_empty()).then(|| {
        let fix = "give its NATS user the permissions of a host in deploy/permissions.conf, and restart it";
        Problem.found("nats", format!("NATS does not let {name} {}", checkup.denied.join(", ")), fix)
    });
    let oversized = checkup.has_oversized_leaf.then(|| {
        let what = format!("the leaf node of {name} takes larger messages than its hub, which cuts the link of one that sends them");
        Warning.found("nats", what, "give every NATS server the same max_payload, and restart the host")
    });
    let warnings = checkup
        .warnings
        .iter()
        .map(move |warning| Warning.found("hosts", format!("on {name}, {}", warning.what), &warning.fix));
    [stalled, denied, oversized].into_iter().flatten().chain(warnings)
}

fn clock(name: &str, time: u64, between: &RangeInclusive<u64>) -> Option<Finding> {
    let (skew, side) = (time.saturating_sub(*between.end()), "ahead of")
        .max((between.start().saturating_sub(time), "behind"));
    let what = format!("the clock of {name} is {} s {side} this machine's", skew / 1000);
    let fix =
        "keep both clocks with NTP; hosts refuse calls that are signed more than 120 s from their own time";
    (skew > SKEWS[0]).then(|| if skew > SKEWS[1] { Problem } else { Warning }.found("clocks", what, fix))
}

/// One finding for each key that any host refuses.
pub(super) fn keys(hosts: &[HostSummary]) -> Vec<Finding> {
    let mut seen = BTreeSet::new();
    let refusal = |signer: &HostSummary| {
        let refuses = |host: &&HostSummary| {
            !host.cluster_issuers.is_empty()
                && !host.cluster_issuers.split(',').any(|key| key.trim() == signer.issuer)
        };
        Some(Problem.found(
            "keys",
            format!("{} refuses the calls of {}", name(hosts.iter().find(refuses)?), name(signer)),
            format!("give all hosts one --cluster-seed, or add {} to their --cluster-issuers", signer.issuer),
        ))
    };
    hosts
        .iter()
        .filter(|host| !host.issuer.is_empty() && seen.insert(&host.issuer))
        .filter_map(refusal)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_compared_as_numbers() {
        let is_old = |text| version("a", text).is_some();
        assert_eq!(
            ["2.9.25", "1.40.0", "", "2.10.0", "2.15.1-rc", "3.0.0"].map(is_old),
            [true, true, true, false, false, false]
        );
    }

    #[test]
    fn a_slow_reply_is_not_a_wrong_clock() {
        let found =
            |time| clock("a", time, &(100_000..=104_000)).map(|finding| (finding.severity, finding.what));
        assert_eq!(found(103_900), None);
        assert_eq!(found(110_000), Some((Warning, "the clock of a is 6 s ahead of this machine's".into())));
        assert_eq!(found(10_000), Some((Problem, "the clock of a is 90 s behind this machine's".into())));
    }
}
