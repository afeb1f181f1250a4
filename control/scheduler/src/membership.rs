//! Which hosts are alive, and what each last said.
//!
//! Silence is counted in beats at which the leader could hear, and never in seconds. So a broker that is down,
//! or a leader that is frozen, makes nobody look dead.

use std::collections::BTreeMap;
use std::time::Duration;

use espalier_protocol::schedule::{HostReport, StatusReply, StatusRequest};

/// The time between surveys.
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);
/// A host that is silent for this many beats gets no new work, if another can take it.
const SUSPECT_AFTER: u32 = 2;
const DEAD: u32 = 6;
/// After a gap in its own hearing, the leader gives the others this many beats to find the broker again.
const SETTLING: u32 = 20;

#[derive(Debug, Default)]
struct Member {
    report: Option<HostReport>,
    fingerprint: String,
    /// The latest survey that it has answered.
    round: u64,
    /// Whether its report has become too large to send.
    is_mute: bool,
    /// Whether it has a later report than this one, which was lost on the way.
    is_missing: bool,
    /// Beats since it last answered.
    silence: u32,
}

/// A host that has reported, and is not dead.
#[derive(Clone, Copy)]
pub(crate) struct Host<'a> {
    pub id: &'a str,
    pub report: &'a HostReport,
    pub round: u64,
    pub is_suspect: bool,
}

impl<'a> Host<'a> {
    pub fn name(&self) -> &'a str {
        &self.report.inventory.friendly_name
    }
}

/// The leader's view of the hosts.
#[derive(Debug, Default)]
pub struct Membership {
    members: BTreeMap<String, Member>,
    round: u64,
    beats: u32,
    settling: u32,
    /// The latest survey before the latest gap.
    stale_round: u64,
}

impl Membership {
    /// How long a gap in hearing keeps hosts from being taken for dead.
    pub const SETTLING: Duration = HEARTBEAT_INTERVAL.saturating_mul(SETTLING);

    /// Waits for `host`, which has already been silent for this many beats, to report or to die.
    pub fn expect(&mut self, host: &str, silence: u32) {
        self.members.insert(host.to_owned(), Member { silence, ..Member::default() });
    }

    /// The leader has just shown that it can hear. Gives the name of each host that this leaves dead.
    pub fn beat(&mut self) -> Vec<String> {
        self.beats = self.beats.saturating_add(1);
        self.settling = self.settling.saturating_sub(1);
        let is_settled = self.settling == 0;
        let dead = self.members.extract_if(.., |_, member| {
            member.silence = member.silence.saturating_add(1);
            let is_leaving = member.report.as_ref().is_some_and(|report| report.is_leaving);
            is_settled && member.silence > if is_leaving { SUSPECT_AFTER } else { DEAD }
        });
        let name = |(id, member): (String, Member)| match member.report {
            Some(report) => (!report.is_leaving).then_some(report.inventory.friendly_name),
            None => Some(id),
        };
        dead.filter_map(name).collect()
    }

    /// The leader could not hear.
    pub fn gap(&mut self) {
        self.settling = SETTLING;
        self.stale_round = self.round;
    }

    /// The next survey, which lets the `released` hosts go.
    pub fn survey(&mut self, released: Vec<String>) -> StatusRequest {
        self.round += 1;
        let missing = self.members.iter().filter(|(_, member)| member.is_missing).map(|(id, _)| id.clone());
        StatusRequest { round: self.round, missing: missing.collect(), released }
    }

    /// The number of the latest survey.
    pub fn round(&self) -> u64 {
        self.round
    }

    /// Takes an answer, and says whether it holds news.
    pub fn hear(
        &mut self,
        StatusReply { host_id, round, fingerprint, report, is_too_large }: StatusReply,
    ) -> bool {
        let member = self.members.entry(host_id).or_default();
        let was_suspect = std::mem::take(&mut member.silence) > SUSPECT_AFTER;
        if round < member.round.max(1) {
            return was_suspect;
        }
        let is_news = report.is_some() && member.fingerprint != fingerprint;
        if report.is_some() {
            member.report = report;
            member.fingerprint = fingerprint.clone();
        }
        // Without its report, an answer vouches only for the one that is here.
        let is_current = member.fingerprint == fingerprint;
        member.is_mute = !is_current && is_too_large;
        member.is_missing = !is_current && !is_too_large;
        if is_current {
            member.round = round;
        }
        is_news || was_suspect
    }

    /// Whether enough is known to plan: every host has had time to answer, and each that is expected has.
    pub fn is_known(&self) -> bool {
        let is_fresh = |member: &Member| member.round > self.stale_round || member.silence > SUSPECT_AFTER;
        self.beats > 1
            && self
                .members
                .values()
                .all(|member| member.is_mute || member.report.is_some() && is_fresh(member))
    }

    /// Whether every host that is likely to has answered the latest survey.
    pub fn has_answered(&self) -> bool {
        self.members
            .values()
            .all(|member| member.round == self.round || member.is_mute || member.silence > SUSPECT_AFTER)
    }

    /// Whether any host has let the time since the last beat go by without a word.
    pub fn has_silence(&self) -> bool {
        self.members.values().any(|member| member.silence > 0)
    }

    /// The hosts that a later leader should wait for, each with the beats for which it has been silent.
    pub fn staying(&self) -> BTreeMap<String, u32> {
        let stays = |member: &Member| member.report.as_ref().is_none_or(|report| !report.is_leaving);
        self.members
            .iter()
            .filter(|(_, member)| stays(member))
            .map(|(id, member)| (id.clone(), if self.settling > 0 { 0 } else { member.silence }))
            .collect()
    }

    pub(crate) fn hosts(&self) -> impl Iterator<Item = Host<'_>> {
        self.members.iter().filter_map(|(id, member)| {
            Some(Host {
                id,
                report: member.report.as_ref()?,
                round: member.round,
                is_suspect: member.silence > SUSPECT_AFTER,
            })
        })
    }
}

#[test]
fn silence_counts_only_while_the_leader_can_hear() {
    let beats_until_dead =
        |membership: &mut Membership| (1..).find(|_| !membership.beat().is_empty()).unwrap();
    let mut membership = Membership::default();
    membership.expect("a", 0);
    assert_eq!(beats_until_dead(&mut membership), DEAD + 1);

    membership.expect("a", DEAD);
    assert!(!membership.is_known());
    membership.gap();
    assert_eq!(beats_until_dead(&mut membership), SETTLING);
    assert!(membership.is_known());
}

#[test]
fn a_survey_names_only_the_hosts_whose_reports_were_lost() {
    let answer = |host: &str, round, fingerprint: &str, has_report: bool| StatusReply {
        host_id: host.to_owned(),
        round,
        fingerprint: fingerprint.to_owned(),
        report: has_report.then(HostReport::default),
        is_too_large: false,
    };
    let mut membership = Membership::default();
    (0..2).for_each(|_| drop((membership.beat(), membership.survey(Vec::new()))));
    (0..100).for_each(|host| _ = membership.hear(answer(&host.to_string(), 2, "old", true)));
    assert!(membership.survey(Vec::new()).missing.is_empty() && membership.is_known());

    assert!(
        !membership.hear(answer("8", 0, "", false)) && membership.is_known(),
        "a host may be too busy to say more"
    );
    membership.hear(answer("7", 3, "new", false));
    membership.hear(answer("newcomer", 3, "new", false));
    assert!(!membership.is_known());
    assert_eq!(Vec::from_iter(membership.survey(Vec::new()).missing), ["7", "newcomer"]);
    assert!(
        membership.hear(answer("7", 4, "new", true)) && membership.hear(answer("newcomer", 4, "new", true))
    );
    assert!(membership.survey(Vec::new()).missing.is_empty() && membership.is_known());
}
