//! How much a guest may take, and the accounting that holds it to that.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytesize::ByteSize;
use espalier_protocol::limits::Limit;
use espalier_protocol::{CallError, CallErrorKind};

use crate::warm::Pools;
use crate::{Usage, machine};

/// The memory that is left to the host itself, for compiling, connections and bodies.
const HOSTS_OWN: usize = 512 << 20;

/// The limits of one [`Runtime`](crate::Runtime).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct InstanceLimits {
    /// The bytes of memory that one instance may have.
    pub instance_memory: usize,
    /// The bytes of memory that all instances together may have.
    pub host_memory: usize,
    /// How many instances may exist at once.
    pub instances: u32,
}

impl Default for InstanceLimits {
    /// 256 MiB for an instance, three quarters of the machine for all (less on a small one), and 1,000 instances.
    fn default() -> Self {
        let memory = machine::memory();
        let host_memory = (memory / 4 * 3).min(memory.saturating_sub(HOSTS_OWN)).max(memory / 2);
        Self { instance_memory: 256 << 20, host_memory, instances: 1000 }
    }
}

/// What all instances of a runtime share.
pub(crate) struct Budget {
    pub limits: InstanceLimits,
    table_elements: Limit,
    memory: AtomicUsize,
    instances: AtomicUsize,
    pub pools: Pools,
}

impl Budget {
    pub fn new(limits: InstanceLimits, table_elements: Limit) -> Arc<Self> {
        Arc::new(Self {
            limits,
            table_elements,
            memory: AtomicUsize::new(0),
            instances: AtomicUsize::new(0),
            pools: Pools::default(),
        })
    }

    /// Makes room for one instance, until the share is dropped.
    pub fn share(self: &Arc<Self>, usage: Option<Arc<Usage>>) -> Result<InstanceLimiter, CallError> {
        if !self.take(&self.instances, 1, self.limits.instances as usize) {
            return Err(self.no_free_instance());
        }
        usage.iter().for_each(|usage| usage.add_instance());
        Ok(InstanceLimiter { budget: self.clone(), usage, memory: 0, refusal: None })
    }

    /// Idle instances give way, so that they never turn a call away.
    fn take(&self, used: &AtomicUsize, amount: usize, limit: usize) -> bool {
        take(used, amount, limit) || {
            self.pools.empty();
            take(used, amount, limit)
        }
    }

    /// None, if little memory is left.
    pub fn free_instances(&self) -> usize {
        let is_short = self.memory.load(Ordering::Relaxed) > self.limits.host_memory / 8 * 7;
        if is_short {
            0
        } else {
            (self.limits.instances as usize).saturating_sub(self.instances.load(Ordering::Relaxed))
        }
    }

    /// Whether more than seven eighths of the instances or of the memory are taken by calls.
    pub fn is_scarce(&self) -> bool {
        let is_short = || self.free_instances() < (self.limits.instances as usize / 8).max(1);
        is_short() && {
            self.pools.empty();
            is_short()
        }
    }

    /// Whether no more than half is in use. Only then are instances kept.
    pub fn has_plenty(&self) -> bool {
        self.instances.load(Ordering::Relaxed) <= self.limits.instances as usize / 2
            && self.memory.load(Ordering::Relaxed) <= self.limits.host_memory / 2
    }

    pub fn no_free_instance(&self) -> CallError {
        CallErrorKind::Overloaded.because(format!(
            "the host already runs its limit of {} instances; add a host, or raise --max-instances",
            self.limits.instances
        ))
    }
}

fn take(used: &AtomicUsize, amount: usize, limit: usize) -> bool {
    let within = |used: usize| used.checked_add(amount).filter(|sum| *sum <= limit);
    used.fetch_update(Ordering::Relaxed, Ordering::Relaxed, within).is_ok()
}

/// One instance's part of the [`Budget`].
pub(crate) struct InstanceLimiter {
    pub budget: Arc<Budget>,
    usage: Option<Arc<Usage>>,
    memory: usize,
    /// Why growth was last denied. A guest only sees -1, and usually traps without saying why.
    pub refusal: Option<CallError>,
}

impl wasmtime::ResourceLimiter for InstanceLimiter {
    fn memory_growing(
        &mut self,
        current: usize,
        desired: usize,
        max: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let InstanceLimits { instance_memory, host_memory, .. } = self.budget.limits;
        let growth = desired.saturating_sub(current);
        let total = self.memory.saturating_add(growth);
        if total > instance_memory {
            self.refusal =
                Some(CallErrorKind::Trapped.because(over_memory_limit(total as u64, instance_memory)));
            return Ok(false);
        }
        if max.is_some_and(|max| desired > max) {
            return Ok(false);
        }
        if !self.budget.take(&self.budget.memory, growth, host_memory) {
            self.refusal = Some(CallErrorKind::Overloaded.because(format!(
                "the host's guests have used up their {} of memory; add a host, or raise --max-host-memory",
                ByteSize(host_memory as u64)
            )));
            return Ok(false);
        }
        self.usage.iter().for_each(|usage| usage.grow(growth, total));
        self.memory = total;
        Ok(true)
    }

    fn memory_grow_failed(&mut self, error: wasmtime::Error) -> wasmtime::Result<()> {
        self.refusal = system_refusal(&error).or(self.refusal.take());
        Ok(())
    }

    fn table_growing(
        &mut self,
        _current: usize,
        desired: usize,
        _max: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let limit = &self.budget.table_elements;
        if desired > limit.get() {
            let reason = format!("it asked for a table of {desired} elements, and the limit is {limit}");
            self.refusal = Some(CallErrorKind::Trapped.because(reason));
        }
        Ok(desired <= limit.get())
    }
}

impl Drop for InstanceLimiter {
    fn drop(&mut self) {
        self.budget.memory.fetch_sub(self.memory, Ordering::Relaxed);
        self.budget.instances.fetch_sub(1, Ordering::Relaxed);
        self.usage.iter().for_each(|usage| usage.remove_instance(self.memory));
    }
}

/// Memory that the host holds for one instance, outside it. It may be as much again as the instance's own.
pub struct HostBuffers {
    budget: Arc<Budget>,
    used: AtomicUsize,
}

impl HostBuffers {
    pub(crate) fn new(share: &InstanceLimiter) -> Self {
        Self { budget: share.budget.clone(), used: AtomicUsize::new(0) }
    }

    /// `None` if `amount` more bytes cannot be held.
    pub fn hold(self: Arc<Self>, amount: usize) -> Option<Reservation> {
        let mut held = Reservation::nothing(self);
        held.grow(amount).then_some(held)
    }
}

/// A part of a [`HostBuffers`], until it is dropped.
pub struct Reservation {
    buffers: Arc<HostBuffers>,
    amount: usize,
}

impl Reservation {
    /// A reservation of no bytes yet.
    pub fn nothing(buffers: Arc<HostBuffers>) -> Self {
        Self { buffers, amount: 0 }
    }

    /// Reserves `amount` more bytes, and says whether they were free.
    pub fn grow(&mut self, amount: usize) -> bool {
        let HostBuffers { budget, used } = &*self.buffers;
        if !take(used, amount, budget.limits.instance_memory) {
            return false;
        }
        let is_free = budget.take(&budget.memory, amount, budget.limits.host_memory);
        match is_free {
            true => self.amount += amount,
            false => drop(used.fetch_sub(amount, Ordering::Relaxed)),
        }
        is_free
    }

    /// Gives `amount` bytes back.
    pub fn shrink(&mut self, amount: usize) {
        self.amount -= amount;
        self.buffers.used.fetch_sub(amount, Ordering::Relaxed);
        self.buffers.budget.memory.fetch_sub(amount, Ordering::Relaxed);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink(self.amount);
    }
}

/// The error for a call, if `error` is that the system has no memory or address space left.
pub(crate) fn system_refusal(error: &wasmtime::Error) -> Option<CallError> {
    (error.root_cause().downcast_ref() == Some(&rustix::io::Errno::NOMEM)).then(|| {
        CallErrorKind::Overloaded
            .because("the system has no more memory for the host; add a host, or lower --max-host-memory")
    })
}

pub(crate) fn over_memory_limit(wanted: u64, limit: usize) -> String {
    let wanted = ByteSize(wanted);
    let limit = ByteSize(limit as u64);
    format!(
        "it asked for {wanted} of memory, and an instance may have {limit}; raise --max-memory to allow more"
    )
}
