//! The public items of earlier releases, which keep working.

/// What a planner assumed before its facts could tell it.
#[expect(deprecated)]
pub(crate) fn contract_of(interface: &str) -> Option<&'static str> {
    espalier_protocol::shape::Name::new(interface).contract()
}

/// The former name of [`crate::Membership`].
#[deprecated = "renamed to `Membership`"]
pub type Roster = crate::Membership;

/// The former name of [`crate::HEARTBEAT_INTERVAL`].
#[deprecated = "renamed to `HEARTBEAT_INTERVAL`"]
pub const BEAT: std::time::Duration = crate::HEARTBEAT_INTERVAL;
