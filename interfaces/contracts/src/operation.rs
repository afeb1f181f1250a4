//! The name of an operation, tied to the types that it takes and gives.

use std::fmt;
use std::marker::PhantomData;

/// An operation that takes an `A` and gives an `R`. A caller and a handler that share one cannot
/// disagree about either type.
pub struct Operation<A, R> {
    name: &'static str,
    types: PhantomData<fn(A) -> R>,
}

impl<A, R> Operation<A, R> {
    /// The operation called `name`, by convention `Service.Method`.
    pub const fn new(name: &'static str) -> Self {
        Self { name, types: PhantomData }
    }

    /// The name that travels with a call.
    pub const fn name(self) -> &'static str {
        self.name
    }
}

// Deriving these would demand the same of `A` and `R`.
impl<A, R> Clone for Operation<A, R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<A, R> Copy for Operation<A, R> {}

impl<A, R> fmt::Debug for Operation<A, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}
