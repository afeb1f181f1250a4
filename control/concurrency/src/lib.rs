//! Small mechanisms that many parts share. They need no runtime, and read no clock.

mod backoff;
mod keyed_queue;

pub use backoff::Backoff;
pub use keyed_queue::KeyedQueue;
