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
