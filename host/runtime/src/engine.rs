//! The Wasmtime engine, its settings, and the one compiled copy of each guest.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use espalier_claims::module::{Interfaces, code_hash};
use espalier_protocol::limits::Limits;
use espalier_protocol::text::{excerpt, printable};
use parking_lot::Mutex;
use wasmtime::component::Component;
use wasmtime::{Enabled, Engine, Linker, Module, PoolingAllocationConfig};

use crate::code_cache::{CodeCache, Compiled};
use crate::component::{self, ComponentGuest};
use crate::context::Settings;
use crate::extension::Extension;
use crate::guest::Code;
use crate::limits::{Budget, over_memory_limit};
use crate::module::{self, ModuleGuest};
use crate::ticker::Ticker;
use crate::{Guest, InstanceLimits, machine};

const PAGE: u64 = 64 << 10;
/// The niceness of compiler threads, so that calls go first.
const COMPILER_NICENESS: i32 = 10;
/// How much of a used memory is reset by copying, not given back to the kernel and faulted in again.
const KEEP_RESIDENT: usize = 2 << 20;
/// How far a memory can grow before it has to move, where address space is short.
const ROOM_TO_GROW: usize = 2 << 20;
/// The address space that such an instance takes beyond its memory: that room, and its stack.
const UNPOOLED_INSTANCE: usize = ROOM_TO_GROW + (2 << 20);

/// Why a runtime cannot start, or a module cannot be run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// This machine cannot run guests.
    #[error("cannot start the WebAssembly engine: {0}")]
    Engine(String),
    /// The module is invalid, or larger in some respect than an instance may be.
    #[error("it cannot be compiled: {0}")]
    Compile(String),
    /// The module imports something that hosts do not offer.
    #[error("{0}; an actor may import only from wasmbus, wapc and wasi_snapshot_preview1")]
    Import(String),
    /// The component imports something that neither hosts nor links can serve, or misdeclares an export.
    #[error("{0}")]
    Interface(String),
    /// The module lacks an export that actors need.
    #[error("it is not an actor: it must export {0}; build it as a cdylib with an actor SDK")]
    Export(&'static str),
    /// The module could never be instantiated.
    #[error("{0}")]
    Memory(String),
}

impl LoadError {
    /// The error for a component whose export has not the type that a trigger expects.
    pub fn misdeclared_export(error: wasmtime::Error) -> Self {
        Self::Interface(format!("an export is not of a version that hosts call: {}", describe(&error)))
    }
}

/// Wasmtime's message, which may quote the module, as one safe line.
pub(crate) fn describe(error: &wasmtime::Error) -> String {
    printable(&excerpt(&format!("{error:#}"), 600)).into_owned()
}

/// What a [`Runtime`] is made from.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// What it serves beside WASI.
    pub extensions: Vec<&'static dyn Extension>,
    /// The limits on instances and their memory.
    pub instances: InstanceLimits,
    /// The other limits.
    pub limits: Arc<Limits>,
    /// Where compiled code is kept for the next start, if that is safe to use.
    pub code_directory: Option<PathBuf>,
    /// Whether instances come from a pool. Without one it starts sooner, which suits a guest that runs once.
    pub is_pooled: bool,
}

impl Config {
    /// A pooled runtime with the default limits, which keeps no compiled code.
    pub fn new(extensions: Vec<&'static dyn Extension>) -> Self {
        Self {
            extensions,
            instances: InstanceLimits::default(),
            limits: Arc::default(),
            code_directory: None,
            is_pooled: true,
        }
    }
}

/// What every guest of a runtime refers to.
pub(crate) struct Shared {
    modules: Linker<module::State>,
    components: component::Linker,
    pub settings: Arc<Settings>,
    pub budget: Arc<Budget>,
    pub ticker: Ticker,
    cache: Option<CodeCache>,
}

/// Holds a digest's guest, and is locked while that digest compiles.
type Slot = Arc<tokio::sync::Mutex<Weak<Guest>>>;

/// Compiles guests, and holds the pool that their instances come from.
pub struct Runtime {
    shared: Arc<Shared>,
    guests: Mutex<HashMap<String, Slot>>,
}

impl Runtime {
    /// Fails if this machine cannot run guests.
    pub fn start(config: Config) -> Result<Self, LoadError> {
        let Config { extensions, mut instances, limits, code_directory, is_pooled } = config;
        let engine = match is_pooled {
            true => {
                Engine::new(engine_config().allocation_strategy(pool(instances, &limits))).or_else(|error| {
                    let cause = describe(&error);
                    tracing::warn!(
                        "calls will be slower, because the instance pool cannot be reserved: {cause}"
                    );
                    let most =
                        machine::address_space().map_or(usize::MAX, |space| space / 8 / UNPOOLED_INSTANCE);
                    instances.instances = instances.instances.min(most.try_into().unwrap_or(u32::MAX)).max(1);
                    Engine::new(&frugal_config())
                })
            }
            false if machine::address_space().is_some() => Engine::new(&frugal_config()),
            false => Engine::new(&engine_config()),
        };
        let failed = |error: wasmtime::Error| LoadError::Engine(describe(&error));
        let engine = engine.map_err(failed)?;
        let cache = code_directory.and_then(|directory| {
            CodeCache::open(&directory, engine.precompile_compatibility_hash())
                .inspect_err(|error| {
                    tracing::warn!("not keeping compiled code in {}: {error}", directory.display())
                })
                .ok()
        });
        let modules = module::linker(&engine).map_err(failed)?;
        let components = component::linker(&engine).map_err(failed)?;
        let ticker = Ticker::start(engine).map_err(|error| LoadError::Engine(error.to_string()))?;
        let budget = Budget::new(instances, limits.table_elements.clone());
        let settings = Arc::new(Settings { limits, extensions });
        let shared = Arc::new(Shared { modules, components, settings, budget, ticker, cache });
        Ok(Self { shared, guests: Mutex::default() })
    }

    /// The guest for `wasm`. All who have the same code share one compiled copy, however it is signed.
    pub async fn load(&self, wasm: Bytes) -> Result<Arc<Guest>, LoadError> {
        let bytes = wasm.clone();
        let digest =
            off_thread(move || code_hash(&bytes).map_err(|error| LoadError::Compile(error.to_string())))
                .await?;
        let slot = self.slot(&digest);
        let mut slot = slot.lock().await;
        if let Some(guest) = slot.upgrade() {
            return Ok(guest);
        }
        let shared = self.shared.clone();
        let guest =
            Arc::new(off_thread(move || Ok(Guest::new(prepare(&shared, &digest, &wasm)?, shared))).await?);
        *slot = Arc::downgrade(&guest);
        Ok(guest)
    }

    fn slot(&self, digest: &str) -> Slot {
        let mut guests = self.guests.lock();
        // Sweeping only when the map would grow keeps the cost per load constant.
        if guests.len() == guests.capacity() {
            let unused = |slot: &Slot| slot.try_lock().is_ok_and(|guest| guest.strong_count() == 0);
            guests.retain(|_, slot| Arc::strong_count(slot) > 1 || !unused(slot));
        }
        guests.entry(digest.to_owned()).or_default().clone()
    }
}

async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, LoadError> + Send + 'static,
) -> Result<T, LoadError> {
    tokio::task::spawn_blocking(work).await.map_err(|error| LoadError::Compile(error.to_string()))?
}

fn prepare(shared: &Shared, digest: &str, wasm: &[u8]) -> Result<Code, LoadError> {
    let interfaces = Interfaces::of(wasm);
    let extensions = &shared.settings.extensions;
    // Compiling may take long, or fail on an interface without naming it.
    interfaces
        .iter()
        .flat_map(|names| &names.imports)
        .try_for_each(|name| component::check_import(name, extensions))?;
    let compiled = compile(shared, digest, wasm, interfaces.is_some())?;
    let needs = match &compiled {
        Compiled::Module(module) => Some(module.resources_required()),
        Compiled::Component(component) => component.resources_required(),
    };
    let needed = needs.and_then(|needs| needs.max_initial_memory_size).unwrap_or(0).saturating_mul(PAGE);
    let limit = shared.budget.limits.instance_memory;
    if needed > limit as u64 {
        return Err(LoadError::Memory(over_memory_limit(needed, limit)));
    }
    Ok(match compiled {
        Compiled::Module(module) => Code::Module(ModuleGuest::new(&module, &shared.modules)?),
        Compiled::Component(component) => {
            Code::Component(ComponentGuest::new(&component, wasm, &shared.components, extensions)?.into())
        }
    })
}

fn compile(shared: &Shared, digest: &str, wasm: &[u8], is_component: bool) -> Result<Compiled, LoadError> {
    let engine = shared.modules.engine();
    if let Some(compiled) = shared.cache.as_ref().and_then(|cache| cache.get(engine, digest)) {
        return Ok(compiled);
    }
    // Each guest has threads of its own, so that a small one does not wait for a large one.
    let threads = rayon::ThreadPoolBuilder::new().thread_name(|_| "compiler".to_owned()).stack_size(8 << 20);
    let threads = threads.start_handler(|_| lower_priority()).build();
    let compiled =
        threads.map_err(|error| LoadError::Compile(error.to_string()))?.install(|| match is_component {
            true => Component::from_binary(engine, wasm).map(Compiled::Component),
            false => Module::from_binary(engine, wasm).map(Compiled::Module),
        });
    let compiled = compiled.map_err(|error| LoadError::Compile(describe(&error)))?;
    let Some(cache) = &shared.cache else { return Ok(compiled) };
    if let Err(error) = cache.put(digest, &compiled) {
        tracing::warn!("cannot keep compiled code for the next start: {error}");
    }
    // The copy in the file takes memory only while it is used.
    Ok(cache.get(engine, digest).unwrap_or(compiled))
}

/// Only on Linux is niceness a thread's own.
fn lower_priority() {
    if cfg!(target_os = "linux") {
        let _ = rustix::process::nice(COMPILER_NICENESS);
    }
}

fn engine_config() -> wasmtime::Config {
    let mut config = wasmtime::Config::new();
    config.epoch_interruption(true);
    config
}

/// For where address space is short. Each access to memory is checked, in place of being caught by a guard.
fn frugal_config() -> wasmtime::Config {
    let mut config = engine_config();
    config.memory_reservation(0).memory_reservation_for_growth(ROOM_TO_GROW as u64).memory_guard_size(PAGE);
    config
        .gc_heap_reservation(0)
        .gc_heap_reservation_for_growth(ROOM_TO_GROW as u64)
        .gc_heap_guard_size(PAGE);
    config
}

fn pool(InstanceLimits { instances, .. }: InstanceLimits, limits: &Limits) -> PoolingAllocationConfig {
    let mut pool = PoolingAllocationConfig::new();
    // A component is many core instances and a few tables, around one memory as a rule.
    pool.total_component_instances(instances)
        .total_core_instances(u32::MAX)
        .max_component_instance_size(16 << 20)
        .max_core_instance_size(16 << 20)
        .total_memories(instances)
        .total_tables(instances.saturating_mul(4))
        .max_tables_per_module(4)
        .total_stacks(instances)
        .total_gc_heaps(instances)
        .table_elements(limits.table_elements.get())
        // Slots take any 32-bit memory, so that it is our own limiter that refuses, in its own words.
        .max_memory_size(4 << 30)
        .linear_memory_keep_resident(KEEP_RESIDENT)
        .table_keep_resident(64 << 10)
        // A batch would hold on to the pages of ended calls, which the memory limit no longer counts.
        .decommit_batch_size(1)
        .pagemap_scan(Enabled::Auto);
    pool
}
