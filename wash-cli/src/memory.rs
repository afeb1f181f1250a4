//! The allocator.

use std::time::Duration;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const INTERVAL: Duration = Duration::from_secs(10);

/// The allocator returns free memory to the system only in the course of its work, so an idle host would keep all
/// that a compile or a burst has left behind.
#[allow(unsafe_code)]
pub async fn keep_trimming() {
    loop {
        tokio::time::sleep(INTERVAL).await;
        // SAFETY: it has no preconditions, and touches only memory that has been freed.
        unsafe { libmimalloc_sys::mi_collect(true) };
    }
}

/// The C library's own allocator reserves 64 MiB for each thread, though almost nothing uses it.
#[allow(unsafe_code)]
pub fn spare_address_space() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if espalier_runtime::machine::address_space().is_some() {
        // SAFETY: it only sets a number, under that allocator's lock.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
}
