//! The public items of earlier releases, which keep working.

/// What a planner assumed before its facts could tell it.
#[expect(deprecated)]
pub(crate) fn contract_of(interface: &str) -> Option<&'static str> {
    espalier_protocol::shape::Name::new(interface).contract()
}
