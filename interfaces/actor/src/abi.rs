//! The `wasmbus` guest ABI, and what stands in its place when the crate is built natively.

#[cfg(not(target_family = "wasm"))]
pub(crate) use crate::testing::host_call;

#[cfg(target_family = "wasm")]
pub use wasm::{guest_call, host_call};

#[cfg(target_family = "wasm")]
#[allow(unsafe_code)]
mod wasm {
    use crate::{Error, Result};

    #[link(wasm_import_module = "wasmbus")]
    unsafe extern "C" {
        fn __guest_request(operation: *mut u8, body: *mut u8);
        fn __host_response(into: *mut u8);
        fn __host_error(into: *mut u8);
        // The host only reads through the pointers of the rest, and checks their bounds.
        safe fn __guest_response(start: *const u8, length: usize);
        safe fn __guest_error(start: *const u8, length: usize);
        safe fn __console_log(start: *const u8, length: usize);
        safe fn __host_response_len() -> usize;
        safe fn __host_error_len() -> usize;
        safe fn __host_call(
            binding: *const u8,
            binding_length: usize,
            namespace: *const u8,
            namespace_length: usize,
            operation: *const u8,
            operation_length: usize,
            body: *const u8,
            body_length: usize,
        ) -> i32;
    }

    pub fn host_call(binding: &str, namespace: &str, operation: &str, body: &[u8]) -> Result<Vec<u8>> {
        let status = __host_call(
            binding.as_ptr(),
            binding.len(),
            namespace.as_ptr(),
            namespace.len(),
            operation.as_ptr(),
            operation.len(),
            body.as_ptr(),
            body.len(),
        );
        if status == 1 {
            let mut response = vec![0; __host_response_len()];
            // SAFETY: the host writes exactly the length that it has just given.
            unsafe { __host_response(response.as_mut_ptr()) };
            return Ok(response);
        }
        let mut error = vec![0; __host_error_len()];
        // SAFETY: the host writes exactly the length that it has just given.
        unsafe { __host_error(error.as_mut_ptr()) };
        Err(Error::new(String::from_utf8_lossy(&error)))
    }

    /// Serves the host's current call with `dispatch`.
    ///
    /// # Safety
    ///
    /// The lengths must be those that the host passed to `__guest_call`.
    pub unsafe fn guest_call(
        operation_length: usize,
        body_length: usize,
        dispatch: fn(&str, &[u8]) -> Result<Vec<u8>>,
    ) -> i32 {
        // Without this, all that a panic leaves behind is "unreachable".
        std::panic::set_hook(Box::new(|panic| {
            let text = panic.to_string();
            __console_log(text.as_ptr(), text.len());
        }));
        let mut operation = vec![0; operation_length];
        let mut body = vec![0; body_length];
        // SAFETY: the caller promises that these are the lengths that the host will write.
        unsafe { __guest_request(operation.as_mut_ptr(), body.as_mut_ptr()) };
        match dispatch(&String::from_utf8_lossy(&operation), &body) {
            Ok(response) => {
                __guest_response(response.as_ptr(), response.len());
                1
            }
            Err(error) => {
                let text = error.to_string();
                __guest_error(text.as_ptr(), text.len());
                0
            }
        }
    }
}
