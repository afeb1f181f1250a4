//! The bodies of a streamed call, on their way between two hosts.
//!
//! The caller offers a subject in the call's token. The target's host makes three kinds of request under it,
//! one of each at a time, so neither end holds more than two batches and a slow reader slows the writer.
//! The response's last batch travels in the call's own reply, so a small and quick one needs no request at all.

mod caller;
mod target;

use std::time::Duration;

use espalier_protocol::stream::{MAX_PART, Part, Reader};

pub(crate) use self::caller::{Offers, finish};
use crate::Connection;

/// Carries a batch of the response. It is answered once the caller has taken that.
const PUSH: &str = "push";
/// Asks for the next batch of the request's body.
const PULL: &str = "pull";
/// Shows that the target's host is there. It is answered after a [`KEEPALIVE_INTERVAL`], or when the caller goes.
const WATCH: &str = "watch";
/// The answer to a push or a watch from a caller who still listens.
const CONTINUE: &[u8] = b"+";
/// The header in which a batch of the request's body has its proof.
const PROOF: &str = "Espalier-Proof";

const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// After this long without a sign of it, the other end counts as lost.
const PEER_TIMEOUT: Duration = Duration::from_secs(5);
const BATCH: usize = 512 << 10;

/// The parts that go into one message.
struct Batch {
    parts: Vec<Part>,
    room: usize,
}

impl Batch {
    fn new(connection: &Connection) -> Self {
        let room = BATCH.min(connection.max_payload().saturating_sub(2 * MAX_PART)).max(1);
        Self { parts: Vec::new(), room }
    }

    fn add(&mut self, part: Part) {
        self.room = self.room.saturating_sub(part.size());
        self.parts.push(part);
    }

    /// Takes the parts that are waiting, while there is room.
    fn take_waiting(&mut self, reader: &mut Reader) {
        while self.room > 0
            && let Ok(part) = reader.try_recv()
        {
            self.add(part);
        }
    }

    /// Takes parts as they come. It never returns.
    async fn fill(&mut self, reader: &mut Reader) -> ! {
        while self.room > 0
            && let Some(part) = reader.recv().await
        {
            self.add(part);
        }
        loop {
            std::future::pending::<()>().await;
        }
    }
}
