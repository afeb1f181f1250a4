//! A compiled module, and one call in a fresh instance of it.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use espalier_protocol::CallErrorKind::{Failed, TimedOut, TooLarge, Trapped};
use espalier_protocol::text::{excerpt, printable};
use espalier_protocol::{Call, CallError, CallResult};
use wasmtime::{
    Extern, ExternType, Instance, InstancePre, Module, ModuleExport, PoolConcurrencyLimitError, Store, Trap,
    UpdateDeadline, WasmBacktrace, WasmParams, WasmResults,
};
use wasmtime_wasi::I32Exit;

use crate::engine::{Shared, describe};
use crate::limits::over_memory_limit;
use crate::state::State;
use crate::{Host, LoadError, MAX_BODY};

/// The exports that prepare an instance, in the order that they run.
const INITIALISERS: [&str; 4] = ["_initialize", "start", "wapc_init", "_start"];
const PAGE: u64 = 64 << 10;
/// How much of what a guest says goes into an error.
const MAX_DETAIL: usize = 4 << 10;

/// A module that is ready to be instantiated.
pub struct Guest {
    shared: Arc<Shared>,
    pre: InstancePre<State>,
    memory: ModuleExport,
    initialisers: Vec<ModuleExport>,
    /// `__guest_call`. A module without it is a command, whose `_start` serves the call.
    entry: Option<ModuleExport>,
}

impl Guest {
    pub(crate) fn new(module: &Module, shared: Arc<Shared>) -> Result<Self, LoadError> {
        // The export `name`, if it is a function with these numbers of i32 parameters and results.
        let function = |name: &str, parameters: usize, results: usize| {
            let ExternType::Func(signature) = module.get_export(name)? else { return None };
            let fits = (signature.params().len(), signature.results().len()) == (parameters, results)
                && signature.params().chain(signature.results()).all(|kind| kind.is_i32());
            module.get_export_index(name).filter(|_| fits)
        };
        let entry = function("__guest_call", 2, 1);
        let is_command = module.get_export("__guest_call").is_none() && function("_start", 0, 0).is_some();
        if entry.is_none() && !is_command {
            return Err(LoadError::Export("the function __guest_call(i32, i32) -> i32"));
        }
        let is_memory = matches!(module.get_export("memory"), Some(ExternType::Memory(_)));
        let memory =
            module.get_export_index("memory").filter(|_| is_memory).ok_or(LoadError::Export("its memory"))?;

        let needed = module.resources_required().max_initial_memory_size.unwrap_or(0).saturating_mul(PAGE);
        let limit = shared.budget.limits.instance_memory;
        if needed > limit as u64 {
            return Err(LoadError::Memory(over_memory_limit(needed, limit)));
        }
        let pre =
            shared.linker.instantiate_pre(module).map_err(|error| LoadError::Import(describe(&error)))?;
        let initialisers = INITIALISERS.iter().filter_map(|name| function(name, 0, 0)).collect();
        Ok(Self { shared, pre, memory, initialisers, entry })
    }

    /// Serves `call` in a fresh instance. Dropping the future stops the guest.
    pub async fn call(&self, call: Call, host: Arc<dyn Host>) -> CallResult {
        if call.body.len() > MAX_BODY {
            let size = call.body.len();
            return Err(
                TooLarge.because(format!("the body has {size} bytes, and an actor takes at most {MAX_BODY}"))
            );
        }
        let deadline = call.deadline;
        let state = State::new(call, host, self.shared.budget.share()?, self.memory);
        let mut store = Store::new(self.shared.linker.engine(), state);
        store.limiter(|state| &mut state.share);
        store.set_epoch_deadline(1);
        store.epoch_deadline_callback(|store| {
            if Instant::now() >= store.data().call.deadline {
                return Ok(UpdateDeadline::Interrupt);
            }
            // Tokio's own yield also lets the thread look at its sockets and timers.
            Ok(UpdateDeadline::YieldCustom(1, Box::pin(tokio::task::yield_now())))
        });
        let _running = self.shared.ticker.enter();
        // Epochs end a guest that computes; the timer ends one that waits.
        match tokio::time::timeout_at(deadline.into(), self.run(&mut store)).await {
            Ok(Ok(Some(response))) => Ok(response),
            Ok(Ok(None)) => Err(reported(store.data())),
            Ok(Err(error)) if error.is::<PoolConcurrencyLimitError>() => {
                Err(self.shared.budget.no_free_instance())
            }
            Ok(Err(error)) => Err(trapped(store.data(), &error)),
            Err(_) => Err(timed_out(&store.data().call)),
        }
    }

    /// The guest's response, or `None` if it reported an error.
    async fn run(&self, store: &mut Store<State>) -> wasmtime::Result<Option<Bytes>> {
        let printed = self.entry.is_none().then(|| store.data_mut().as_command());
        let instance = self.pre.instantiate_async(&mut *store).await?;
        for initialiser in &self.initialisers {
            match invoke::<(), ()>(store, instance, initialiser, ()).await {
                Err(error) if !matches!(error.downcast_ref(), Some(I32Exit(0))) => return Err(error),
                _ => {}
            }
        }
        let Some(entry) = &self.entry else { return Ok(printed.map(|output| output.contents())) };
        let call = &store.data().call;
        let lengths = (u32::try_from(call.operation.len())?, u32::try_from(call.body.len())?);
        let status: i32 = invoke(store, instance, entry, lengths).await?;
        Ok((status == 1).then(|| std::mem::take(&mut store.data_mut().response)))
    }
}

async fn invoke<P: WasmParams + Sync, R: WasmResults + Sync>(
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

fn operation(call: &Call) -> String {
    printable(&excerpt(&call.operation, 100)).into_owned()
}

fn timed_out(call: &Call) -> CallError {
    let (actor, operation) = (&call.target, operation(call));
    TimedOut
        .because(format!("{actor} timed out in {operation}; --call-timeout-ms sets how long a call may take"))
}

/// The error for a guest that said it failed.
fn reported(state: &State) -> CallError {
    let said = excerpt(&state.error, MAX_DETAIL);
    match (&state.host_result, &state.share.refusal) {
        // A guest that passes on a refusal keeps its kind, so the first caller learns the cause.
        (Err(cause), _) if cause.kind != Failed && state.error.contains(&cause.message) => {
            if state.error == cause.message {
                return cause.clone();
            }
            let first_line = cause.message.lines().next().unwrap_or_default();
            cause.kind.because(format!("{first_line}\n{} said: {said}", state.call.target))
        }
        (_, Some(refusal)) => failure(state, refusal, Some(said)),
        _ if said.is_empty() => Failed.because(format!("{} failed and gave no reason", state.call.target)),
        _ => Failed.because(said),
    }
}

/// The error for a guest that did not return.
fn trapped(state: &State, error: &wasmtime::Error) -> CallError {
    let cause = match (error.downcast_ref::<CallError>(), error.downcast_ref::<Trap>(), &state.share.refusal)
    {
        (_, Some(Trap::Interrupt), _) => return timed_out(&state.call),
        (Some(cause), ..) | (.., Some(cause)) => cause.clone(),
        (_, Some(trap), _) => Trapped.because(trap.to_string()),
        _ => match error.downcast_ref::<I32Exit>() {
            Some(I32Exit(status)) => Trapped.because(format!("it exited with status {status}")),
            None => Trapped.because(printable(&excerpt(&error.root_cause().to_string(), 300))),
        },
    };
    let last_call = state.host_result.as_ref().err().map(|error| format!("its last call failed: {error}"));
    let backtrace = error.downcast_ref::<WasmBacktrace>().map(ToString::to_string);
    failure(state, &cause, last_call.into_iter().chain(backtrace))
}

fn failure(state: &State, cause: &CallError, details: impl IntoIterator<Item = String>) -> CallError {
    let verb = if cause.kind == Trapped { "trapped" } else { "was stopped" };
    let mut message = format!("{} {verb} in {}: {cause}", state.call.target, operation(&state.call));
    for detail in details.into_iter().filter(|detail| !detail.is_empty()) {
        message = format!("{message}\n{}", excerpt(&detail, MAX_DETAIL));
    }
    cause.kind.because(message)
}
