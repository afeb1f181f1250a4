//! The public items of earlier releases, which keep working.

#![expect(deprecated)]

use crate::shape::Name;

const CONTRACTS: [(&str, &str); 9] = [
    ("wasi:http/incoming-handler", "wasmcloud:httpserver"),
    ("wasi:http/outgoing-handler", "wasmcloud:httpclient"),
    ("wasi:keyvalue/store", "wasmcloud:keyvalue"),
    ("wasi:keyvalue/atomics", "wasmcloud:keyvalue"),
    ("wasi:keyvalue/batch", "wasmcloud:keyvalue"),
    ("wasi:blobstore/blobstore", "wasmcloud:blobstore"),
    ("wasi:blobstore/container", "wasmcloud:blobstore"),
    ("wasmcloud:messaging/consumer", "wasmcloud:messaging"),
    ("wasmcloud:messaging/handler", "wasmcloud:messaging"),
];

impl Name<'_> {
    /// The contract of the providers that serve it.
    #[deprecated = "use `Capabilities::contract_of` of espalier-providers, which knows every capability"]
    pub fn contract(self) -> Option<&'static str> {
        CONTRACTS.iter().find(|(path, _)| *path == self.path).map(|(_, contract)| *contract)
    }
}

/// The contracts that a component with these imports and exports uses, in order.
#[deprecated = "use `Capabilities::contracts_of` of espalier-providers, which knows every capability"]
pub fn contracts<'a>(interfaces: impl IntoIterator<Item = &'a String>) -> Vec<&'static str> {
    let contracts = interfaces.into_iter().filter_map(|name| Name::new(name).contract());
    std::collections::BTreeSet::from_iter(contracts).into_iter().collect()
}

/// A static for each limit. They hold the defaults that a host's own `Limits` start from.
pub(crate) mod limits {
    use crate::limits::{ANY, Limit, Unit, table};

    macro_rules! statics {
        ($($field:ident, $name:ident, $flag:literal, $unit:ident, $default:expr, $bounds:expr, $what:literal;)*) => {
            $(
                #[doc = concat!($what, ".")]
                #[deprecated = "use the field of `Limits`, which each host has its own of"]
                pub static $name: Limit = Limit::new($flag, Unit::$unit, $default, $bounds, $what);
            )*

            /// Every limit.
            #[deprecated = "use `Limits::defaults`"]
            pub static ALL: &[&Limit] = &[$(&$name),*];
        };
    }

    table!(statics);
}

/// The former name of [`crate::shape::InterfaceTypes`].
#[deprecated = "renamed to `InterfaceTypes`"]
pub type Shape = crate::shape::InterfaceTypes;

/// The former name of [`crate::shape::InterfaceTypesQuery`].
#[deprecated = "renamed to `InterfaceTypesQuery`"]
pub type ShapeQuery = crate::shape::InterfaceTypesQuery;

/// The former name of [`crate::schedule::StatusRequest`].
#[deprecated = "renamed to `StatusRequest`"]
pub type Survey = crate::schedule::StatusRequest;

/// The former name of [`crate::schedule::StatusReply`].
#[deprecated = "renamed to `StatusReply`"]
pub type Answer = crate::schedule::StatusReply;

/// The former name of [`crate::spy::CapturedCall`].
#[deprecated = "renamed to `CapturedCall`"]
pub type Seen = crate::spy::CapturedCall;
