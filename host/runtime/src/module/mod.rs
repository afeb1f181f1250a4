//! Core modules: classic actors, and WASI preview 1 commands.

mod abi;
mod invoke;
mod state;

use bytes::Bytes;
use espalier_protocol::{CallError, CallResult};
use wasmtime::{
    Engine, Extern, ExternType, Instance, InstancePre, Linker, Module, ModuleExport, Store, WasmParams,
    WasmResults,
};
use wasmtime_wasi::{I32Exit, WasiCtxBuilder};

pub(crate) use self::state::State;
use crate::context::{InstanceData, limited_store};
use crate::engine::describe;
use crate::warm::Checkout;
use crate::{Exit, Launch, LoadError, launch};

/// The exports that prepare an instance, in the order that they run.
const INITIALISERS: [&str; 4] = ["_initialize", "start", "wapc_init", "_start"];

pub(crate) fn linker(engine: &Engine) -> wasmtime::Result<Linker<State>> {
    let mut linker = Linker::new(engine);
    abi::add_to_linker(&mut linker)?;
    wasmtime_wasi::p1::add_to_linker_async(&mut linker, State::wasi)?;
    Ok(linker)
}

pub(crate) struct ModuleGuest {
    pre: InstancePre<State>,
    memory: Option<ModuleExport>,
    initialisers: Vec<ModuleExport>,
    /// `__guest_call`. A module without it may be a command, whose `_start` serves the call.
    entry: Option<ModuleExport>,
    /// `_start`, if the module is a command.
    main: Option<ModuleExport>,
}

/// The export `name`, if it is a function with these numbers of i32 parameters and results.
fn function(module: &Module, name: &str, parameters: usize, results: usize) -> Option<ModuleExport> {
    let ExternType::Func(signature) = module.get_export(name)? else { return None };
    let fits = (signature.params().len(), signature.results().len()) == (parameters, results)
        && signature.params().chain(signature.results()).all(|kind| kind.is_i32());
    module.get_export_index(name).filter(|_| fits)
}

impl ModuleGuest {
    pub fn new(module: &Module, linker: &Linker<State>) -> Result<Self, LoadError> {
        let is_memory = matches!(module.get_export("memory"), Some(ExternType::Memory(_)));
        Ok(Self {
            pre: linker.instantiate_pre(module).map_err(|error| LoadError::Import(describe(&error)))?,
            memory: module.get_export_index("memory").filter(|_| is_memory),
            initialisers: INITIALISERS.iter().filter_map(|name| function(module, name, 0, 0)).collect(),
            entry: function(module, "__guest_call", 2, 1),
            main: function(module, "_start", 0, 0).filter(|_| module.get_export("__guest_call").is_none()),
        })
    }

    pub fn is_command(&self) -> bool {
        self.main.is_some()
    }

    pub fn check_actor(&self) -> Result<(), LoadError> {
        self.entry.or(self.main).ok_or(LoadError::Export("the function __guest_call(i32, i32) -> i32"))?;
        self.memory.map(drop).ok_or(LoadError::Export("its memory"))
    }

    fn store(&self, common: InstanceData, wasi: Option<WasiCtxBuilder>) -> Store<State> {
        limited_store(self.pre.module().engine(), State::new(common, self.memory, wasi))
    }

    pub async fn call(&self, common: InstanceData) -> CallResult {
        let (wasi, printed) = self.entry.is_none().then(|| launch::for_call(&common.context)).unzip();
        let mut checkout = Checkout::take(common, |common| self.store(common, wasi));
        let outcome = match self.serve(&mut checkout).await {
            Ok(Some(response)) => Ok(printed.map_or(response, |output| output.contents())),
            Ok(None) => Err(checkout.store.data().common.reported(&checkout.store.data().error)),
            Err(error) => return Err(checkout.store.data().common.trapped(&error)),
        };
        // A command has run to its end.
        if self.entry.is_some() {
            checkout.give_back();
        }
        outcome
    }

    /// The guest's response, or `None` if it reported an error.
    async fn serve(
        &self,
        Checkout { store, instance, .. }: &mut Checkout<State, Instance>,
    ) -> wasmtime::Result<Option<Bytes>> {
        let instance = match *instance {
            Some(instance) => instance,
            None => *instance.insert(Box::pin(self.instantiate(store)).await?),
        };
        let Some(entry) = &self.entry else { return Ok(Some(Bytes::new())) };
        let served = &store.data().common.context.call;
        let lengths = (u32::try_from(served.operation.len())?, u32::try_from(served.body.len())?);
        let status: i32 = call(store, instance, entry, lengths).await?;
        Ok((status == 1).then(|| std::mem::take(&mut store.data_mut().response)))
    }

    async fn instantiate(&self, store: &mut Store<State>) -> wasmtime::Result<Instance> {
        let instance = self.pre.instantiate_async(&mut *store).await?;
        for initialiser in &self.initialisers {
            match call::<(), ()>(store, instance, initialiser, ()).await {
                Err(error) if !matches!(error.downcast_ref(), Some(I32Exit(0))) => return Err(error),
                _ => {}
            }
        }
        Ok(instance)
    }

    pub async fn run(&self, common: InstanceData, launch: &Launch) -> Result<Exit, CallError> {
        let module = self.pre.module();
        let wasi = launch.wasi(&common.context)?;
        let (name, arguments) = launch.invocation().unwrap_or(("_start", String::new()));
        let arguments = invoke::arguments(module, name, &arguments)?;
        let mut store = self.store(common, Some(wasi));
        let work = async {
            let instance = self.pre.instantiate_async(&mut store).await?;
            if let Some(initialiser) = function(module, "_initialize", 0, 0).filter(|_| name != "_initialize")
            {
                call::<(), ()>(&mut store, instance, &initialiser, ()).await?;
            }
            invoke::call(&mut store, instance, name, &arguments).await
        };
        match work.await {
            Ok(results) => Ok(Exit { status: 0, results }),
            Err(error) => store.data().common.exit_status(&error).map(Exit::with_status),
        }
    }
}

async fn call<P: WasmParams + Sync, R: WasmResults + Sync>(
    store: &mut Store<State>,
    instance: Instance,
    export: &ModuleExport,
    parameters: P,
) -> wasmtime::Result<R> {
    let Some(Extern::Func(function)) = instance.get_module_export(&mut *store, export) else {
        wasmtime::bail!("an export of the module is missing from its instance");
    };
    function.typed::<P, R>(&*store)?.call_async(store, parameters).await
}
