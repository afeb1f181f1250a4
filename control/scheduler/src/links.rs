//! How the links of a goal fare.

use std::collections::BTreeMap;

use espalier_protocol::capability::Contract;
use espalier_protocol::schedule::fingerprint;
use espalier_protocol::values::{SetName, overlay};
use espalier_protocol::{Link, LinkKey};

use crate::membership::Host;
use crate::pass::Pass;
use crate::unit::Slot;

/// A link for this contract lets requests in, so it comes last and goes first.
pub(crate) const HTTP_SERVER: &str = "wasmcloud:httpserver";

pub(crate) const MESSAGING: &str = "wasmcloud:messaging";

/// What the lattice has stored.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Facts {
    /// Every link, as it is stored.
    pub links: BTreeMap<LinkKey, Link>,
    /// The key of the actor that each call alias stands for.
    pub aliases: BTreeMap<String, String>,
    /// For each named set, a text that changes with its values.
    pub sets: BTreeMap<SetName, String>,
    /// Those that the built-in providers serve.
    pub contracts: Vec<Contract>,
}

impl Facts {
    /// Whether a component needs a link for `contract` because it imports or exports `interface`.
    pub(crate) fn needs(&self, interface: &str, contract: &str) -> bool {
        match self.contracts.iter().find(|known| known.id == contract) {
            Some(known) => known.covers(interface),
            None => crate::compat::contract_of(interface) == Some(contract),
        }
    }
}

/// How one wanted link fares.
#[derive(Debug, Default)]
pub(crate) struct LinkHealth {
    /// Whether the lattice has it as it is wanted.
    pub is_stored: bool,
    /// Whether any copy of its provider serves it.
    pub is_served: bool,
    /// Whether any copy has yet to try it.
    pub is_pending: bool,
    pub failure: Option<String>,
}

impl Slot {
    pub(crate) fn of_provider(link: &Link) -> Self {
        Self::Provider { key: link.provider_id.clone(), link_name: link.link_name.clone() }
    }
}

/// Whether `stored` does the work of `wanted`, whoever put it.
pub(crate) fn is_same(stored: &Link, wanted: &Link) -> bool {
    // One that wadm or a person put lacks the values by which a manifest chooses its defaults.
    let values = |link: &'_ Link| {
        let counts = |name: &String| {
            !stored.application.is_empty() || !name.to_ascii_uppercase().starts_with("DEFAULT")
        };
        link.values.clone().into_iter().filter(|(name, _)| counts(name)).collect::<Vec<_>>()
    };
    stored.provider_id == wanted.provider_id
        && stored.sources == wanted.sources
        && values(stored) == values(wanted)
}

/// A messaging link over which its actor can still publish, and gets nothing more.
pub(crate) fn muted(link: &Link) -> Link {
    let mut link = link.clone();
    overlay(&mut link.values, ["SUBSCRIPTION", "SUBSCRIPTIONS"].map(|name| (name.to_owned(), String::new())));
    link
}

impl Pass<'_> {
    pub fn link_health(&self, link: &Link) -> LinkHealth {
        let Some(stored) = self.facts.links.get(&link.key()).filter(|stored| is_same(stored, link)) else {
            return LinkHealth::default();
        };
        let mut link_health = LinkHealth { is_stored: true, ..LinkHealth::default() };
        let fingerprint = fingerprint(stored);
        let slot = Slot::of_provider(link);
        let copies = || self.staying().filter(|host| self.found(host.id, &slot).is_some());
        let serves = |host: &Host<'_>| host.report.links.get(&fingerprint).is_some_and(|status| status.ready);
        for host in copies() {
            match host.report.links.get(&fingerprint) {
                None => link_health.is_pending = true,
                Some(status) if status.ready => link_health.is_served = true,
                // Of the hosts on one machine, only one can have a port. The others stand by.
                Some(_)
                    if link.contract_id == HTTP_SERVER
                        && copies()
                            .any(|other| other.report.machine == host.report.machine && serves(&other)) => {}
                Some(status) => {
                    link_health.failure = Some(format!(
                        "its link for {} fails on {}: {}",
                        link.contract_id,
                        host.name(),
                        status.detail
                    ))
                }
            }
        }
        link_health
    }
}
