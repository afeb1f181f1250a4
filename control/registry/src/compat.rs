//! The public items of earlier releases, which keep working.

// Its lock no longer implies this. Nothing that is done under that lock can panic half-way.
impl std::panic::RefUnwindSafe for crate::Registries {}
