//! Components: their exports serve calls, and their imports make them.

mod bindings;
mod blobstore;
mod exports;
mod imports;
mod incoming;
mod keyvalue;
mod outgoing;
mod services;
mod state;
mod types;
mod values;
mod wave;

use bytes::Bytes;
use espalier_contracts::httpserver::HANDLE_REQUEST;
use espalier_contracts::messaging::HANDLE_MESSAGE;
use espalier_protocol::limits;
use espalier_protocol::shape::Shape;
use espalier_protocol::stream::{RequestHead, Streams};
use espalier_protocol::{CallError, CallResult};
use wasmtime::Store;
use wasmtime::component::{Component, Instance, InstancePre};
use wasmtime_wasi::p2::bindings::CommandIndices;
use wasmtime_wasi::{I32Exit, WasiCtxBuilder};
use wasmtime_wasi_http::p2::bindings::ProxyIndices;

use self::exports::Exports;
pub(crate) use self::imports::{Linker, check_import, linker};
use self::state::State;
use crate::context::{Common, limited_store};
use crate::engine::describe;
use crate::{Ending, Launch, LoadError, launch};

type Lease = crate::warm::Lease<State, Instance>;

pub(crate) struct ComponentGuest {
    pub shape: Shape,
    pre: InstancePre<State>,
    exports: Exports,
    handler: Option<ProxyIndices>,
    command: Option<CommandIndices>,
    uses_fetch_event: bool,
}

/// Whether StarlingMonkey's own handler serves HTTP in `wasm`, by way of a `fetch` event that an instance has only one of.
/// A script that exports a handler itself gets a function that cleans up after that, and the engine's handler has none.
fn uses_fetch_event(wasm: &[u8]) -> bool {
    let has = |text: &str| memchr::memmem::find(wasm, text.as_bytes()).is_some();
    has("FetchEvent#respondWith can't be called twice") && !has("cabi_post_wasi:http/incoming-handler")
}

impl ComponentGuest {
    /// `wasm` is what `component` was compiled from.
    pub fn new(component: &Component, wasm: &[u8], linker: &Linker) -> Result<Self, LoadError> {
        let mut shape = Shape::default();
        let pre = imports::link(component, linker, &mut shape)?;
        let exports = Exports::of(component, &mut shape);
        let misdeclared = |error: wasmtime::Error| {
            LoadError::Interface(format!(
                "an export is not of a version that hosts call: {}",
                describe(&error)
            ))
        };
        let has = |interface: &str| shape.export(interface).is_some();
        let handler = has("wasi:http/incoming-handler").then(|| ProxyIndices::new(&pre)).transpose();
        let command = has("wasi:cli/run").then(|| CommandIndices::new(&pre)).transpose();
        Ok(Self {
            uses_fetch_event: has("wasi:http/incoming-handler") && uses_fetch_event(wasm),
            handler: handler.map_err(misdeclared)?,
            command: command.map_err(misdeclared)?,
            shape,
            pre,
            exports,
        })
    }

    pub fn is_command(&self) -> bool {
        self.command.is_some()
    }

    /// Without `wasi`, the instance gets the usual sandbox.
    fn store(&self, common: Common, wasi: Option<WasiCtxBuilder>) -> Store<State> {
        let wasi = wasi.unwrap_or_else(|| launch::sandbox(&common.context));
        let mut store = limited_store(self.pre.engine(), State::new(common, wasi));
        store.set_hostcall_fuel(limits::GUEST_VALUES.get());
        store
    }

    fn lease(&self, common: Common) -> Box<Lease> {
        if self.uses_fetch_event
            && let Some((warm, _)) = common.context.host.warm()
        {
            let reason = "JavaScript's `fetch` event serves only one request in an instance; export `incomingHandler`, as the template of `wash new` does";
            warm.give_up(&common.context, reason);
        }
        Lease::take(common, |common| self.store(common, None))
    }

    /// The instance of `lease`, which is made now unless it is warm.
    async fn instance(&self, lease: &mut Lease) -> wasmtime::Result<Instance> {
        match lease.instance {
            Some(instance) => Ok(instance),
            None => Ok(*lease.instance.insert(Box::pin(self.pre.instantiate_async(&mut lease.store)).await?)),
        }
    }

    pub async fn call(&self, common: Common, streamed: Option<(Box<RequestHead>, Streams)>) -> CallResult {
        let context = common.context.clone();
        let operation = &*context.call.operation;
        // The rest are boxed, so that a streamed call does not carry the room that they need.
        match streamed {
            Some((head, streams)) => self.serve(common, head, streams, true).await.map(|()| Bytes::new()),
            None if operation == HANDLE_REQUEST.name() && self.handler.is_some() => {
                Box::pin(self.serve_whole(common)).await
            }
            None if operation == HANDLE_MESSAGE.name() => Box::pin(self.take_message(common)).await,
            None => match self.exports.find(operation) {
                Err(_) if self.is_command() && self.shape.exports.len() == 1 => {
                    Box::pin(self.serve_as_command(common)).await
                }
                function => Box::pin(self.call_export(common, function?)).await,
            },
        }
    }

    async fn serve_as_command(&self, common: Common) -> CallResult {
        let (wasi, printed) = launch::for_call(&common.context);
        let mut store = self.store(common, Some(wasi));
        match self.main(&mut store).await {
            Err(error) if !matches!(error.downcast_ref(), Some(I32Exit(0))) => {
                Err(store.data().common.trapped(&error))
            }
            _ => Ok(printed.contents()),
        }
    }

    pub async fn run(&self, common: Common, launch: &Launch) -> Result<Ending, CallError> {
        let wasi = launch.wasi(&common.context)?;
        let mut store = self.store(common, Some(wasi));
        let outcome = match launch.invocation() {
            Some((name, arguments)) => {
                let function = self.exports.find(name)?;
                let arguments = wave::read(function, &arguments)?;
                let call = async {
                    function.call(self.pre.instantiate_async(&mut store).await?, &mut store, &arguments).await
                };
                call.await.map(|result| wave::write(result.as_ref()))
            }
            None => self.main(&mut store).await.map(|()| String::new()),
        };
        match outcome {
            Ok(text) => Ok(Ending { status: 0, results: Vec::from_iter((!text.is_empty()).then_some(text)) }),
            Err(error) => store.data().common.exit_status(&error).map(Ending::with_status),
        }
    }

    /// A command that fails has the status 1.
    async fn main(&self, store: &mut Store<State>) -> wasmtime::Result<()> {
        let Some(command) = &self.command else { wasmtime::bail!("it is not a command") };
        let instance = self.pre.instantiate_async(&mut *store).await?;
        let outcome = command.load(&mut *store, &instance)?.wasi_cli_run().call_run(store).await?;
        outcome.map_err(|()| I32Exit(1).into())
    }
}
