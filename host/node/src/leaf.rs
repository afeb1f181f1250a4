//! Finding out whether a leaf node takes larger messages than its hub.
//!
//! A hub cuts the link of a leaf node that sends it too large a message, and a client learns only its own server's limit.
//! So if that limit has been raised, a host tries one message of that size when it starts. A lost link costs less then
//! than it would at every large call.

use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_client::{Connection, RequestError};

/// NATS's default for `max_payload`.
pub(crate) const USUAL_PAYLOAD: usize = 1 << 20;
/// A link that has not been cut within this time is only slow.
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(50);

/// Whether the hub that has the JetStream `domain` refuses the largest message that `connection` may send. If so, this
/// returns once the link is back.
pub(crate) async fn is_oversized(connection: &Connection, domain: Option<&str>) -> bool {
    let server = connection.nats().server_info();
    let is_on_hub = server.jetstream && (domain.is_none() || domain == server.domain.as_deref());
    let size = connection.max_payload();
    if is_on_hub || size <= USUAL_PAYLOAD {
        return false;
    }
    let subject = domain.map_or("$JS.API.INFO".to_owned(), |domain| format!("$JS.{domain}.API.INFO"));
    let ask = |size: usize, time: Duration| {
        connection.request(subject.clone(), Bytes::from(vec![b' '; size]), Instant::now() + time)
    };
    if ask(0, PROBE_TIMEOUT).await.is_err() {
        return false;
    }
    let is_cut = async {
        while ask(0, POLL).await != Err(RequestError::NoResponders) {
            tokio::time::sleep(POLL).await;
        }
    };
    tokio::select! {
        _ = ask(size, PROBE_TIMEOUT) => return false,
        () = is_cut => {}
    }
    tracing::warn!(
        "the leaf node at {} takes messages of {size} bytes, and its hub does not, so this host sends none over 1 MiB; \
         give every NATS server the same max_payload",
        connection.address()
    );
    let deadline = Instant::now() + 2 * PROBE_TIMEOUT;
    while ask(0, PROBE_TIMEOUT).await.is_err() && Instant::now() < deadline {
        tokio::time::sleep(POLL).await;
    }
    true
}
