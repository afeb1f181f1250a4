//! Typed calls out of an actor.

use espalier_contracts::{Operation, decode, encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result, abi};

/// Another actor, wherever on the lattice it runs.
#[derive(Debug, Clone, Copy)]
pub struct Actor<'a>(&'a str);

impl<'a> Actor<'a> {
    /// The actor with this call alias or public key.
    pub const fn new(alias_or_key: &'a str) -> Self {
        Self(alias_or_key)
    }

    /// Calls `operation` and waits for its result. The call runs at most once.
    pub fn call<A: Serialize, R: DeserializeOwned>(
        self,
        operation: Operation<A, R>,
        argument: &A,
    ) -> Result<R> {
        call("", self.0, operation, argument)
    }
}

pub(crate) fn call<A: Serialize, R: DeserializeOwned>(
    link_name: &str,
    namespace: &str,
    operation: Operation<A, R>,
    argument: &A,
) -> Result<R> {
    let name = operation.name();
    let reply = abi::host_call(link_name, namespace, name, &encode(argument)?)?;
    decode(&reply)
        .map_err(|error| Error::new(format!("{namespace} gave an unexpected reply to {name}: {error}")))
}

/// Declares the client of a contract, which calls over the link with a given name.
macro_rules! client {
    ($(#[$documentation:meta])* $client:ident for $contract:expr) => {
        $(#[$documentation])*
        #[derive(Debug, Clone, Copy)]
        pub struct $client<'a>(&'a str);

        impl<'a> $client<'a> {
            /// The client of the link called `default`.
            pub const fn new() -> Self {
                Self("default")
            }

            /// The client of the link called `link_name`.
            pub const fn named(link_name: &'a str) -> Self {
                Self(link_name)
            }

            /// Calls any operation of the contract.
            pub fn call<A: serde::Serialize, R: serde::de::DeserializeOwned>(
                self,
                operation: $crate::Operation<A, R>,
                argument: &A,
            ) -> $crate::Result<R> {
                $crate::call::call(self.0, $contract, operation, argument)
            }
        }

        impl Default for $client<'_> {
            fn default() -> Self {
                Self::new()
            }
        }
    };
}
pub(crate) use client;

/// The provider of a contract for which this crate has no client.
#[derive(Debug, Clone, Copy)]
pub struct Provider<'a> {
    contract: &'a str,
    link_name: &'a str,
}

impl<'a> Provider<'a> {
    /// Whichever provider this actor is linked to for `contract`, under `link_name`.
    pub const fn new(contract: &'a str, link_name: &'a str) -> Self {
        Self { contract, link_name }
    }

    /// Calls `operation` and waits for its result. The call runs at most once.
    pub fn call<A: Serialize, R: DeserializeOwned>(
        self,
        operation: Operation<A, R>,
        argument: &A,
    ) -> Result<R> {
        call(self.link_name, self.contract, operation, argument)
    }
}
