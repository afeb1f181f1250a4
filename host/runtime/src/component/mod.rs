//! Components: their exports serve calls, and their imports make them.

mod exports;
mod imports;
mod invocation;
mod state;
mod types;
mod values;
mod wave;

use espalier_protocol::shape::InterfaceTypes;
use espalier_protocol::stream::{RequestHead, Streams};
use espalier_protocol::{CallError, CallResult};
use wasmtime::Store;
use wasmtime::component::{Component, InstancePre};
use wasmtime_wasi::p2::bindings::CommandIndices;
use wasmtime_wasi::{I32Exit, WasiCtxBuilder};

use self::exports::Exports;
pub(crate) use self::imports::{Linker, check_import, linker};
pub use self::invocation::{Instance, Invocation};
pub use self::state::State;
use crate::context::{InstanceData, limited_store};
use crate::extension::{self, Extension, Trigger};
use crate::{Exit, Launch, LoadError, launch};

type Checkout = crate::warm::Checkout<State, wasmtime::component::Instance>;

pub(crate) struct ComponentGuest {
    pub shape: InterfaceTypes,
    pre: InstancePre<State>,
    exports: Exports,
    triggers: Vec<Box<dyn Trigger>>,
    command: Option<CommandIndices>,
}

impl ComponentGuest {
    /// `wasm` is what `component` was compiled from.
    pub fn new(
        component: &Component,
        wasm: &[u8],
        linker: &Linker,
        extensions: &[&dyn Extension],
    ) -> Result<Self, LoadError> {
        let mut shape = InterfaceTypes::default();
        let pre = imports::link(component, linker, extensions, &mut shape)?;
        let exports = Exports::of(component, &mut shape);
        let loaded = extension::Component { wasm, shape: &shape, pre: &pre };
        let triggers = extensions.iter().filter_map(|extension| extension.trigger(&loaded).transpose());
        let triggers = triggers.collect::<Result<_, _>>()?;
        let command = shape.export("wasi:cli/run").map(|_| CommandIndices::new(&pre));
        Ok(Self {
            command: command.transpose().map_err(LoadError::misdeclared_export)?,
            shape,
            pre,
            exports,
            triggers,
        })
    }

    pub fn is_command(&self) -> bool {
        self.command.is_some()
    }

    /// Without `wasi`, the instance gets the usual sandbox.
    fn store(&self, common: InstanceData, wasi: Option<WasiCtxBuilder>) -> Store<State> {
        let wasi = wasi.unwrap_or_else(|| launch::sandbox(&common.context));
        let fuel = common.context.limits().guest_values.get();
        let mut store = limited_store(self.pre.engine(), State::new(common, wasi));
        store.set_hostcall_fuel(fuel);
        store
    }

    fn checkout(&self, common: InstanceData) -> Box<Checkout> {
        Checkout::take(common, |common| self.store(common, None))
    }

    /// The instance of `checkout`, which is made now unless it is warm.
    async fn instance(&self, checkout: &mut Checkout) -> wasmtime::Result<wasmtime::component::Instance> {
        match checkout.instance {
            Some(instance) => Ok(instance),
            None => Ok(*checkout
                .instance
                .insert(Box::pin(self.pre.instantiate_async(&mut checkout.store)).await?)),
        }
    }

    pub async fn call(
        &self,
        common: InstanceData,
        streamed: Option<(Box<RequestHead>, Streams)>,
    ) -> CallResult {
        let context = common.context.clone();
        let operation = &*context.call.operation;
        if let Some(trigger) = self.triggers.iter().find(|trigger| trigger.serves(operation)) {
            return trigger.call(Invocation { guest: self, common, streamed }).await;
        }
        // These are boxed, so that a trigger's call does not carry the space that they need.
        match self.exports.find(operation) {
            Err(_) if self.is_command() && self.shape.exports.len() == 1 => {
                Box::pin(self.serve_as_command(common)).await
            }
            function => Box::pin(self.call_export(common, function?)).await,
        }
    }

    async fn serve_as_command(&self, common: InstanceData) -> CallResult {
        let (wasi, printed) = launch::for_call(&common.context);
        let mut store = self.store(common, Some(wasi));
        match self.main(&mut store).await {
            Err(error) if !matches!(error.downcast_ref(), Some(I32Exit(0))) => {
                Err(store.data().common.trapped(&error))
            }
            _ => Ok(printed.contents()),
        }
    }

    pub async fn run(&self, common: InstanceData, launch: &Launch) -> Result<Exit, CallError> {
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
            Ok(text) => Ok(Exit { status: 0, results: Vec::from_iter((!text.is_empty()).then_some(text)) }),
            Err(error) => store.data().common.exit_status(&error).map(Exit::with_status),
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
