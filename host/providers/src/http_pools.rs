//! The memory and connections that all HTTP links of a host draw on.

use espalier_client::pool::Pool;
pub(crate) use espalier_client::pool::{Permit, Share, Shortage};
use espalier_protocol::limits;

/// The bytes of the requests that the process is reading or serving.
pub(crate) static REQUEST_BODIES: Pool = Pool::new(&limits::HELD_BODIES);
/// The bytes of large responses that clients or actors have yet to read.
pub(crate) static RESPONSES: Pool = Pool::new(&limits::HELD_BODIES);
/// Incoming and outgoing connections, which use the same file descriptors.
pub(crate) static CONNECTIONS: Pool = Pool::new(&limits::CONNECTIONS);

pub(crate) const SMALL_RESPONSE: usize = 4 << 10;
