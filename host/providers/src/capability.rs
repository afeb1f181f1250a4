//! What a capability is made of, and the set of them that a host has.

use std::collections::BTreeSet;
use std::sync::Arc;

use espalier_protocol::StringMap;
use espalier_protocol::capability::ProviderInfo;
use espalier_runtime::extension::Extension;

use crate::{Environment, Provider};

/// Something that guests can use beside WASI. Hosts, manifests and commands know it only by this descriptor.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Capability {
    /// Its back ends, of which the first is the default. One that needs no link has none.
    pub providers: &'static [BuiltinProvider],
    /// The imports that it serves to guests, and the exports that it calls.
    pub guest: Option<&'static dyn Extension>,
    /// Its WIT package, for `wash wit fetch`.
    pub wit: Option<&'static str>,
    /// The values of the link that `wash dev` gives an actor that claims it, or `None` for no link.
    pub dev_link: fn(&DevActor<'_>) -> Option<StringMap>,
}

impl Capability {
    /// One that only classic actors can use, and that `wash dev` links with no values.
    pub const fn new(providers: &'static [BuiltinProvider]) -> Self {
        Self { providers, guest: None, wit: None, dev_link: |_| Some(StringMap::new()) }
    }

    /// The same, with a [`Self::guest`].
    pub const fn with_guest(self, guest: &'static dyn Extension) -> Self {
        Self { guest: Some(guest), ..self }
    }

    /// The same, with its [`Self::wit`].
    pub const fn with_wit(self, wit: &'static str) -> Self {
        Self { wit: Some(wit), ..self }
    }

    /// The same, with another [`Self::dev_link`].
    pub const fn with_dev_link(self, dev_link: fn(&DevActor<'_>) -> Option<StringMap>) -> Self {
        Self { dev_link, ..self }
    }
}

/// An actor that `wash dev` runs.
pub struct DevActor<'a> {
    /// The interfaces that it exports, if it is a component.
    pub exports: Option<&'a [String]>,
    /// Its configuration.
    pub config: &'a StringMap,
}

/// A provider that is compiled into the host.
#[derive(Debug, Clone, Copy)]
pub struct BuiltinProvider {
    /// What manifests and commands know of it.
    pub info: ProviderInfo,
    /// Makes a copy of it, with no links.
    pub new: fn(Environment) -> Arc<dyn Provider>,
}

impl BuiltinProvider {
    /// A new copy. It fails if the configuration cannot be read.
    pub fn start(&self, environment: Environment) -> Result<Arc<dyn Provider>, String> {
        environment.settings().map_err(|why| format!("its configuration is not valid: {why}"))?;
        Ok((self.new)(environment))
    }
}

/// The capabilities of a host.
#[derive(Clone)]
pub struct Capabilities(Vec<Capability>);

impl Capabilities {
    /// Those that `wash` has.
    pub fn builtin() -> Self {
        Self(crate::capabilities::ALL.to_vec())
    }

    /// None at all, for a host that is to have only what it lists.
    pub fn none() -> Self {
        Self(Vec::new())
    }

    /// These and one more. Where two have a name in common, the earlier serves it.
    pub fn with(mut self, capability: Capability) -> Self {
        self.0.push(capability);
        self
    }

    /// Each of them.
    pub fn iter(&self) -> impl Iterator<Item = &Capability> {
        self.0.iter()
    }

    /// Their guest sides, for a runtime.
    pub fn extensions(&self) -> Vec<&'static dyn Extension> {
        self.iter().filter_map(|capability| capability.guest).collect()
    }

    fn builtins(&self) -> impl Iterator<Item = &'static BuiltinProvider> {
        self.iter().flat_map(|capability| capability.providers)
    }

    /// The description of each provider.
    pub fn providers(&self) -> impl Iterator<Item = &'static ProviderInfo> {
        self.builtins().map(|builtin| &builtin.info)
    }

    /// The provider that has the public `key`.
    pub fn by_key(&self, key: &str) -> Option<&'static ProviderInfo> {
        self.providers().find(|provider| provider.key == key)
    }

    /// The provider whose own reference is `reference`, or that stands in for that image.
    pub fn find(&self, reference: &str) -> Option<&'static BuiltinProvider> {
        self.builtins()
            .find(|builtin| builtin.info.reference == reference || builtin.info.stands_in_for(reference))
    }

    /// Every provider's reference, for a message.
    pub fn references(&self) -> String {
        Vec::from_iter(self.providers().map(|provider| provider.reference)).join(", ")
    }

    /// The contract that a component needs a claim and a link for, if it imports or exports `interface`.
    pub fn contract_of(&self, interface: &str) -> Option<&'static str> {
        let mut contracts = self.providers().map(|provider| provider.contract);
        contracts
            .find(|contract| interface.contains('/') && contract.covers(interface))
            .map(|contract| contract.id)
    }

    /// The same for many, in order.
    pub fn contracts_of<'a>(
        &self,
        interfaces: impl IntoIterator<Item = &'a String>,
    ) -> BTreeSet<&'static str> {
        interfaces.into_iter().filter_map(|interface| self.contract_of(interface)).collect()
    }
}

#[test]
fn only_the_listed_repositories_have_stand_ins() {
    let stand_in = |reference| Capabilities::builtin().find(reference).map(|builtin| builtin.info.name);
    assert_eq!(stand_in("wasmcloud.azurecr.io/httpserver:0.19.1"), Some("httpserver"));
    assert_eq!(stand_in("oci://GHCR.io/wasmcloud/keyvalue-redis@sha256:00"), Some("redis"));
    assert_eq!(stand_in("ghcr.io/wasmcloud/keyvalue-nats"), Some("keyvalue"));
    assert_eq!(stand_in("wasmcloud.azurecr.io/httpserver2:1"), None);
    assert_eq!(stand_in("registry.test/wasmcloud.azurecr.io/httpserver:1"), None);
}
