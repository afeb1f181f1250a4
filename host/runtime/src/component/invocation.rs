//! A component as a [`Trigger`](crate::extension::Trigger) calls it.

use std::sync::Arc;

use espalier_protocol::CallError;
use espalier_protocol::stream::{RequestHead, Streams};
use wasmtime::Store;
use wasmtime::component::ComponentExportIndex;

use super::{Checkout, ComponentGuest, State};
use crate::context::{Context, InstanceData};

/// A call that has been admitted, and has no instance yet.
pub struct Invocation<'a> {
    pub(super) guest: &'a ComponentGuest,
    pub(super) common: InstanceData,
    /// The head and bodies of a streamed call.
    pub streamed: Option<(Box<RequestHead>, Streams)>,
}

impl<'a> Invocation<'a> {
    /// The call, and the way to its host.
    pub fn context(&self) -> &Arc<Context> {
        &self.common.context
    }

    /// The exported function `name`, such as `example:shop/prices.quote@0.1.0`.
    pub fn export(&self, name: &str) -> Result<ComponentExportIndex, CallError> {
        Ok(self.guest.exports.find(name)?.index)
    }

    /// A warm instance if the actor has one, and otherwise a fresh one.
    pub fn instance(self) -> Instance<'a> {
        Instance { guest: self.guest, checkout: self.guest.checkout(self.common) }
    }
}

/// The instance for one call. It ends when it is dropped.
pub struct Instance<'a> {
    guest: &'a ComponentGuest,
    checkout: Box<Checkout>,
}

impl Instance<'_> {
    /// Instantiates it, unless it is warm.
    pub async fn enter(&mut self) -> wasmtime::Result<(wasmtime::component::Instance, &mut Store<State>)> {
        Ok((self.guest.instance(&mut self.checkout).await?, &mut self.checkout.store))
    }

    /// The error for a guest that said it failed, with the words `error`.
    pub fn reported(&self, error: &str) -> CallError {
        self.checkout.store.data().common.reported(error)
    }

    /// The error for a guest that did not return.
    pub fn trapped(self, error: &wasmtime::Error) -> CallError {
        self.checkout.store.data().common.trapped(error)
    }

    /// Keeps it for another call, if its actor is warm. It must have returned, and not trapped.
    pub fn finish(self) {
        self.checkout.give_back();
    }
}
