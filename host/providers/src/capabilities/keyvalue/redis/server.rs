//! A link's connection to its Redis server, kept working through outages and failovers.
//!
//! The library's own manager gives up for good after one refused login, and keeps a silent socket or a replica.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use espalier_protocol::CallError;
use espalier_protocol::CallErrorKind::{BadRequest, Unreachable};
use espalier_protocol::text::{excerpt, printable};
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ErrorKind, FromRedisValue, Pipeline, RedisError, RedisResult, cmd,
};
use tokio::sync::Mutex;

use super::settings::Settings;
use crate::LinkError;
use crate::capabilities::keyvalue::{Result, not_a_number, wrong_kind};

const TIMEOUT: Duration = Duration::from_secs(3);
/// How often a connection is tried, so that it is mended before an actor needs it.
const PING: Duration = Duration::from_secs(1);
/// For how long a refused write counts against a link whose actor has tried none since. It may be meant for reading only.
const REFUSAL_LASTS: Duration = Duration::from_secs(60);
const READ_ONLY: &str = "READONLY";
/// The codes with which a server refuses every write while it still serves reads, and what each means.
const WRITE_REFUSALS: [(&str, &str); 4] = [
    (READ_ONLY, "it is a replica; give the link a URL that leads to the primary"),
    ("MISCONF", "it cannot save to its disk; free space there, or let it write to its directory"),
    ("OOM", "its memory is full; raise its maxmemory, or delete keys"),
    ("NOREPLICAS", "it has fewer replicas than its min-replicas-to-write; start one, or lower that"),
];

/// Why a write was refused.
#[derive(Clone)]
struct Refusal {
    problem: CallError,
    is_replica: bool,
}

impl Refusal {
    fn new(address: &str, error: &RedisError) -> Self {
        Self { problem: explain(address, error), is_replica: has_code(error, READ_ONLY) }
    }
}

struct State {
    /// A server that is known to be down costs an actor no wait.
    connection: Result<MultiplexedConnection>,
    /// That of the latest write, until one would be taken again.
    refusal: Option<Refusal>,
}

pub(super) struct Server {
    settings: Settings,
    address: String,
    state: ArcSwap<State>,
    /// Whoever changes the state holds this.
    changing: Mutex<()>,
    /// When a write of the actor was last refused.
    refused: ArcSwap<Instant>,
}

impl Server {
    pub async fn connect(settings: Settings) -> std::result::Result<Arc<Self>, LinkError> {
        let client = settings.client().await?;
        let address = client.get_connection_info().addr().to_string();
        let first =
            open(&client).await.map_err(|error| LinkError::Unavailable(explain(&address, &error).message))?;
        let state = ArcSwap::from_pointee(State { connection: Ok(first), refusal: None });
        let server = Arc::new(Self {
            settings,
            address,
            state,
            changing: Mutex::new(()),
            refused: ArcSwap::from_pointee(Instant::now()),
        });
        tokio::spawn(watch(Arc::downgrade(&server)));
        Ok(server)
    }

    pub fn status(&self) -> std::result::Result<String, String> {
        let state = self.state.load();
        match state.connection.as_ref().err().or(state.refusal.as_ref().map(|refusal| &refusal.problem)) {
            Some(problem) => Err(problem.message.clone()),
            None => Ok(format!("Redis at {}", self.address)),
        }
    }

    /// A command is sent again only if Redis has refused it, so after any other error it may have been carried out.
    pub async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Result<T> {
        let state = self.state.load_full();
        let mut outcome = command.query_async(&mut state.connection.clone()?).await;
        if outcome.as_ref().is_err_and(|error| write_refusal(error).is_some()) {
            self.refused.store(Instant::now().into());
        }
        if let Err(error) = &outcome
            && state.refusal.is_none()
            && write_refusal(error).is_some()
        {
            let refusal = Refusal::new(&self.address, error);
            self.reconnect_if_needed(&state, Some(refusal.clone())).await;
            if refusal.is_replica {
                let mut connection = self.state.load().connection.clone()?;
                outcome = command.query_async(&mut connection).await;
            }
        }
        outcome.map_err(|error| explain(&self.address, &error))
    }

    pub async fn read_together<T: FromRedisValue>(&self, commands: &Pipeline) -> Result<T> {
        let mut connection = self.state.load().connection.clone()?;
        commands.query_async(&mut connection).await.map_err(|error| explain(&self.address, &error))
    }

    /// Finds out what has become of `seen`, unless somebody else just has. After a `refusal` it tries a write too.
    async fn reconnect_if_needed(&self, seen: &Arc<State>, refusal: Option<Refusal>) {
        let _changing = self.changing.lock().await;
        if !Arc::ptr_eq(seen, &self.state.load_full()) {
            return;
        }
        let refusal = refusal.filter(|_| self.refused.load().elapsed() < REFUSAL_LASTS);
        let mut next = State { connection: seen.connection.clone(), refusal: None };
        match &mut next.connection {
            Ok(connection) => match ping(connection).await {
                Ok(()) if refusal.is_none() && seen.refusal.is_none() => return,
                Ok(()) => {}
                Err(error) => next.connection = Err(explain(&self.address, &error)),
            },
            Err(_) => next.connection = self.reopen().await,
        }
        if let Some(Refusal { is_replica, .. }) = refusal {
            // After a failover, the same address leads a new connection to the new primary.
            if is_replica && let Ok(fresh) = self.reopen().await {
                next.connection = Ok(fresh);
            }
            next.refusal =
                try_writing(&next.connection).await.map(|error| Refusal::new(&self.address, &error));
        }
        let before = self.status();
        self.state.store(next.into());
        match (before, self.status()) {
            (Ok(_), Err(problem)) => tracing::warn!("{problem}"),
            (Err(_), Ok(server)) => tracing::info!("{server} is back"),
            _ => {}
        }
    }

    async fn reopen(&self) -> Result<MultiplexedConnection> {
        let client = self.settings.client().await.map_err(|error| Unreachable.because(error.to_string()))?;
        open(&client).await.map_err(|error| explain(&self.address, &error))
    }
}

async fn watch(server: Weak<Server>) {
    while let Some(server) = server.upgrade() {
        let state = server.state.load_full();
        server.reconnect_if_needed(&state, state.refusal.clone()).await;
        let pause = if server.state.load().connection.is_ok() { PING } else { PING / 5 };
        drop((server, state));
        tokio::time::sleep(pause).await;
    }
}

async fn open(client: &Client) -> RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(TIMEOUT))
        .set_response_timeout(Some(TIMEOUT));
    let mut connection = client.get_multiplexed_async_connection_with_config(&config).await?;
    ping(&mut connection).await.map(|()| connection)
}

/// Redis refuses a ping while it cannot save, or if the user's ACL lacks it. It serves reads all the same.
async fn ping(connection: &mut MultiplexedConnection) -> RedisResult<()> {
    match cmd("PING").exec_async(connection).await {
        Err(error) if has_code(&error, "MISCONF") || has_code(&error, "NOPERM") => Ok(()),
        outcome => outcome,
    }
}

/// Why writes are refused, if they are. Writing no bytes to a key neither makes nor changes it.
async fn try_writing(connection: &Result<MultiplexedConnection>) -> Option<RedisError> {
    let mut connection = connection.clone().ok()?;
    let outcome = cmd("SETRANGE").arg("espalier:probe").arg(0).arg("").exec_async(&mut connection).await;
    outcome.err().filter(|error| write_refusal(error).is_some())
}

fn has_code(error: &RedisError, code: &str) -> bool {
    // Before Redis 7, a script's error has the command's inside it.
    error.code() == Some(code) || error.detail().is_some_and(|detail| detail.contains(&format!("-{code} ")))
}

fn write_refusal(error: &RedisError) -> Option<(&'static str, &'static str)> {
    WRITE_REFUSALS.into_iter().find(|(code, _)| has_code(error, code))
}

fn explain(address: &str, error: &RedisError) -> CallError {
    let text = printable(&excerpt(&error.to_string(), 300)).into_owned();
    if let Some((code, meaning)) = write_refusal(error) {
        Unreachable.because(format!("Redis at {address} refuses writes ({code}): {meaning}"))
    } else if text.contains("WRONGTYPE") {
        wrong_kind()
    } else if text.contains("not an integer") || text.contains("overflow") {
        not_a_number()
    } else if matches!(error.kind(), ErrorKind::UnexpectedReturnType | ErrorKind::Parse) {
        BadRequest.because("Redis holds a value there that is not UTF-8 text")
    } else if text.contains("CertificateRequired") {
        Unreachable.because(format!(
            "Redis at {address} wants a client certificate; give the link TLS_CERT_FILE and TLS_PRIV_KEY_FILE"
        ))
    } else {
        Unreachable.because(format!("cannot use Redis at {address}: {text}"))
    }
}
