//! The memory and connections that all links of a host draw on.

use std::sync::Arc;

use espalier_client::pool::Pool;
pub(crate) use espalier_client::pool::{Permit, Share, Shortage};
use espalier_protocol::limits::Limits;

/// A response of up to this size is not counted.
pub(crate) const SMALL_RESPONSE: usize = 4 << 10;

#[derive(Clone)]
pub(crate) struct Pools {
    /// The bytes of the requests that the host is reading or serving.
    pub request_bodies: Arc<Pool>,
    /// The bytes of large responses that clients or actors have yet to read.
    pub responses: Arc<Pool>,
    /// The bytes of the large bodies that have come from other hosts.
    pub fetched_bodies: Arc<Pool>,
    /// Incoming and outgoing connections, which use the same file descriptors.
    pub connections: Arc<Pool>,
}

impl Pools {
    pub fn new(limits: &Limits) -> Self {
        Self {
            request_bodies: Pool::new(&limits.held_bodies),
            responses: Pool::new(&limits.held_bodies),
            fetched_bodies: Pool::new(&limits.held_bodies),
            connections: Pool::new(&limits.connections),
        }
    }
}
