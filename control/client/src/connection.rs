//! A connection to NATS that comes back by itself.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_nats::connection::State;
use async_nats::{ConnectErrorKind, Event, ServerError};
use espalier_concurrency::Backoff;
use espalier_protocol::limits::Limits;
use espalier_protocol::text::with_causes;
use tokio::sync::{Notify, watch};
use tokio_util::task::AbortOnDropHandle;

use crate::Assembly;
use crate::request::Replies;
use crate::{Denials, NatsOptions};

/// Where the replies to hosts and to `wash` go, apart from any that an actor may send.
pub const PRIVATE_INBOX: &str = "_INBOX.espalier";

const NO_GREETING: &str =
    "it did not answer, something else has that port, or it wants TLS first (--tls-first)";

/// Why there is no connection.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    /// The host is not a plain name or address.
    #[error(
        "the NATS host must be a name or an address alone, such as 127.0.0.1; the port and credentials have flags of their own"
    )]
    Host,
    /// The credentials cannot be read.
    #[error("cannot log in to NATS: {0}")]
    Credentials(String),
    /// The server wants other credentials.
    #[error(
        "the NATS server at {0} refused the login; give a user and password, a token, a user's JWT and seed, a credentials file, or a client certificate"
    )]
    Refused(String),
    /// The server does not answer.
    #[error(
        "cannot reach a NATS server at {address}: {cause}; start one with `wash up`, or give another host and port"
    )]
    Unreachable {
        /// Its host and port.
        address: String,
        /// What went wrong.
        cause: String,
    },
    /// The connection cannot be secured.
    #[error("cannot set up TLS with the NATS server at {address}: {cause}")]
    Tls {
        /// Its host and port.
        address: String,
        /// What went wrong.
        cause: String,
    },
}

/// An open connection. Clones share it.
#[derive(Clone)]
pub struct Connection {
    pub(crate) nats: async_nats::Client,
    pub(crate) replies: Arc<Replies>,
    address: Arc<str>,
    reserved: Arc<[String]>,
    reconnects: watch::Receiver<()>,
    max_payload: usize,
    limits: Arc<Limits>,
    _migration: Arc<AbortOnDropHandle<()>>,
}

impl Connection {
    /// The limits that it was opened with.
    pub fn limits(&self) -> &Arc<Limits> {
        &self.limits
    }

    /// Connects once, and from then on reconnects for ever. The server shows `name` to operators.
    pub async fn open(options: &NatsOptions, name: &str) -> Result<Self, ConnectError> {
        let address = options.address();
        let mut servers = options.servers.clone();
        if servers.is_empty() {
            let is_address = options.host.parse::<std::net::IpAddr>().is_ok();
            let is_plain =
                is_address || !options.host.is_empty() && !options.host.contains([':', '@', '/', ' ']);
            servers.push(
                format!("nats://{address}").parse().ok().filter(|_| is_plain).ok_or(ConnectError::Host)?,
            );
        }

        let inbox = if options.is_for_guests {
            format!("_INBOX.{}", uuid::Uuid::new_v4().simple())
        } else {
            options.inbox.as_ref().map_or(PRIVATE_INBOX.to_owned(), |name| format!("{PRIVATE_INBOX}.{name}"))
        };
        let (reconnected, reconnects) = watch::channel(());
        let denials = Arc::<Denials>::default();
        let lame_duck = Arc::new(Notify::new());
        let events = EventHandler {
            address: address.clone(),
            is_lost: false.into(),
            reconnected,
            denials: denials.clone(),
            lame_duck: lame_duck.clone(),
        };
        let login = options.login().map_err(ConnectError::Credentials)?;
        let settings =
            (options.secure(login).map_err(|cause| ConnectError::Tls { address: address.clone(), cause })?)
                .name(name)
                .custom_inbox_prefix(inbox)
                .ping_interval(options.ping_interval.unwrap_or(Duration::from_secs(5)))
                .max_reconnects(None)
                // The first attempt is made at once.
                .reconnect_delay_callback(|attempt| {
                    attempt
                        .checked_sub(2)
                        .map_or(Duration::ZERO, |earlier| Backoff::new(100, 1000).delay(earlier as u32))
                })
                .event_callback(move |event| {
                    events.handle(event);
                    std::future::ready(())
                });
        let has_several = servers.len() > 1;
        let nats = settings.connect(servers).await.map_err(|error| {
            let address = address.clone();
            let cause = with_causes(&error);
            match error.kind() {
                ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
                    ConnectError::Refused(address)
                }
                ConnectErrorKind::ServerParse => ConnectError::Host,
                ConnectErrorKind::Tls => ConnectError::Tls { address, cause },
                _ if cause.to_lowercase().contains("certificate") => ConnectError::Tls { address, cause },
                ConnectErrorKind::TimedOut => {
                    ConnectError::Unreachable { address, cause: NO_GREETING.into() }
                }
                _ if cause.contains("expected INFO") => {
                    ConnectError::Unreachable { address, cause: NO_GREETING.into() }
                }
                _ => ConnectError::Unreachable { address, cause },
            }
        })?;
        let replies =
            Replies::listen(&nats, denials, Assembly::new(&options.limits)).await.map_err(|error| {
                ConnectError::Unreachable { address: address.clone(), cause: error.to_string() }
            })?;
        let reserved = ["wasmbus", "wadm"]
            .map(str::to_owned)
            .into_iter()
            .chain(options.reserved_subjects.clone())
            .collect();
        let migration = AbortOnDropHandle::new(tokio::spawn(migrate(nats.clone(), lame_duck, has_several)));
        let max_payload = options.max_payload.unwrap_or(usize::MAX);
        Ok(Self {
            nats,
            replies,
            address: address.into(),
            reserved,
            reconnects,
            max_payload,
            limits: options.limits.clone(),
            _migration: migration.into(),
        })
    }

    /// The largest message that it sends.
    pub fn max_payload(&self) -> usize {
        self.nats.max_payload().min(self.max_payload)
    }

    /// What the server's permissions have refused it.
    pub fn denials(&self) -> &Denials {
        &self.replies.denials
    }

    /// The underlying client.
    pub fn nats(&self) -> &async_nats::Client {
        &self.nats
    }

    /// The server's host and port, as they were given.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Whether a message to `subject` could be taken for a command or a write.
    pub(crate) fn is_reserved(&self, subject: &str) -> bool {
        let is_under = |start: &String| {
            let mut tokens = subject.split('.');
            start
                .split('.')
                .all(|part| tokens.next().is_some_and(|token| token == part || matches!(part, "*" | ">")))
        };
        subject.starts_with('$') || self.reserved.iter().any(is_under)
    }

    /// Whether the server is connected at this moment.
    pub fn is_up(&self) -> bool {
        self.nats.connection_state() == State::Connected
    }

    /// Changes each time, from now on, that a lost connection comes back.
    pub fn reconnects(&self) -> watch::Receiver<()> {
        let mut reconnects = self.reconnects.clone();
        reconnects.mark_unchanged();
        reconnects
    }
}

/// Moves to another server whenever the present one enters lame-duck mode, which is its notice that it will shut down.
async fn migrate(nats: async_nats::Client, lame_duck: Arc<Notify>, has_several: bool) {
    loop {
        lame_duck.notified().await;
        let server = nats.server_info();
        // Such a server takes no new connection, so with no other to go to, it is best to stay to the end.
        if has_several || !server.connect_urls.is_empty() {
            tracing::info!(
                "the NATS server {} is shutting down, so this connection moves to another",
                server.server_name
            );
            let _ = nats.flush().await;
            let _ = nats.force_reconnect().await;
        } else {
            tracing::warn!("the NATS server {} is shutting down, and no other is known", server.server_name);
        }
    }
}

/// Logs what happens to a connection, and tells those who depend on it.
struct EventHandler {
    address: String,
    is_lost: AtomicBool,
    reconnected: watch::Sender<()>,
    denials: Arc<Denials>,
    lame_duck: Arc<Notify>,
}

impl EventHandler {
    fn handle(&self, event: Event) {
        let address = &self.address;
        match event {
            Event::Disconnected if !self.is_lost.swap(true, Relaxed) => {
                // The next server may permit more, and says so again if it does not.
                self.denials.clear();
                tracing::warn!("lost the NATS server at {address}; trying again until it is back");
            }
            Event::Connected if self.is_lost.swap(false, Relaxed) => {
                tracing::info!("the NATS server at {address} is back");
                self.reconnected.send_replace(());
            }
            Event::LameDuckMode => self.lame_duck.notify_one(),
            Event::ServerError(error) => {
                tracing::warn!("the NATS server at {address} says: {error}");
                if let ServerError::Other(words) = &error {
                    self.denials.record(words);
                }
            }
            other => tracing::debug!("NATS at {address}: {other}"),
        }
    }
}
