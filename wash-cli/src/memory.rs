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
