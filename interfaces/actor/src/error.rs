//! The one error type of an actor.

use std::fmt;

/// The result of a handler, or of a call that it makes.
pub type Result<T> = std::result::Result<T, Error>;

/// Why an operation failed. Only its text reaches the caller.
///
/// `?` makes one from any standard error, so it is not one itself.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error(String);

impl Error {
    /// An error that says `message`.
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl<E: std::error::Error> From<E> for Error {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}
