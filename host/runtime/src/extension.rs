//! How a capability reaches guests. The runtime serves WASI and typed links itself, and all else through an [`Extension`].

use std::sync::Arc;

use espalier_protocol::shape::InterfaceTypes;
use espalier_protocol::stream::{RequestHead, Streams};
use espalier_protocol::{Call, CallResult};
use futures::future::BoxFuture;
use wasmtime::component::{InstancePre, LinkerInstance};
use wasmtime_wasi_http::WasiHttpHooks;

pub use crate::component::{Instance, Invocation, State};
pub use crate::context::Context;
pub use crate::limits::{HostBuffers, Reservation};
use crate::{Guest, Host, HostCall, LoadError};

/// The guest's side of a capability. Each method has a default that adds nothing.
pub trait Extension: Sync {
    /// The interfaces that it serves to components. [`imports!`](crate::imports) makes the list.
    fn imports(&self) -> &[Import] {
        &[]
    }

    /// What calls the exports of `component` for it. This is asked once, when the component is loaded.
    fn trigger(&self, _component: &Component<'_>) -> Result<Option<Box<dyn Trigger>>, LoadError> {
        Ok(None)
    }

    /// What sends the `wasi:http` requests that a component makes during one call. Without any, they are denied.
    fn http_hooks(&self, _context: &Arc<Context>) -> Option<Box<dyn HttpHooks>> {
        None
    }

    /// The result of a classic module's `request`, if it is served in place and needs no link.
    fn serve_module(&self, _request: &HostCall, _context: &Context) -> Option<CallResult> {
        None
    }

    /// What turns a streamed call into a whole one, which is all that a classic module takes.
    fn stream_adapter(&self) -> Option<StreamAdapter> {
        None
    }
}

/// One WIT interface that an extension serves.
#[derive(Clone, Copy)]
pub struct Import {
    /// With its version, such as `wasi:keyvalue/store@0.2.0-draft`.
    pub name: &'static str,
    /// Defines its functions. They get the very name that a component imports them by, because drafts do not
    /// count as compatible by their versions. The types of the functions that it uses decide.
    pub define: fn(&mut LinkerInstance<'_, State>) -> wasmtime::Result<()>,
}

/// A list of [`Import`](crate::extension::Import)s, from each interface's name and the module that Wasmtime's
/// `bindgen!` has made for it.
#[macro_export]
macro_rules! imports {
    ($($name:literal => $($module:ident)::+),+ $(,)?) => {
        &[$($crate::extension::Import {
            name: $name,
            define: |instance| {
                use $crate::extension::State;
                $($module)::+::add_to_linker_instance::<State, $crate::wasmtime::component::HasSelf<State>>(instance, |state| state)
            },
        }),+]
    };
}

/// A component that is being loaded.
#[non_exhaustive]
pub struct Component<'a> {
    /// Its bytes.
    pub wasm: &'a [u8],
    /// What it imports and exports.
    pub shape: &'a InterfaceTypes,
    /// Its compiled code, with every import linked.
    pub pre: &'a InstancePre<State>,
}

/// Turns a provider's call into a call of a component's export.
pub trait Trigger: Send + Sync {
    /// Whether calls for `operation` are its to serve.
    fn serves(&self, operation: &str) -> bool;

    /// Serves one of those.
    fn call<'a>(&'a self, invocation: Invocation<'a>) -> BoxFuture<'a, CallResult>;
}

/// Sends the HTTP requests of one call.
pub trait HttpHooks: WasiHttpHooks {
    /// Whether a request is still open. If so, the instance is not reused.
    fn is_busy(&self) -> bool;
}

/// Serves a streamed call by making a whole one to the guest.
pub type StreamAdapter = fn(&Guest, Arc<dyn Host>, Call, RequestHead, Streams) -> BoxFuture<'_, CallResult>;
