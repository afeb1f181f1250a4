//! Bodies that are too large for a NATS message, on their way through the lattice's object store.
//!
//! The sender stores a body before it sends the envelope, and the receiver removes it once it is
//! read. The sender removes it too, when it is no longer wanted, in case no receiver did. If both
//! are gone, the store's age limit does.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::jetstream::object_store::{Config, ObjectMetadata, ObjectStore};
use async_nats::jetstream::{self, Context};
use bytes::Bytes;
use espalier_protocol::CallErrorKind::{Failed, Overloaded, TimedOut, TooLarge, Unreachable};
use espalier_protocol::text::with_causes;
use espalier_protocol::{CallError, CallResult, INLINE_BODY, InvocationResponse, Subjects};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio_util::task::TaskTracker;

use crate::pool::{Permit, Pool, Share};
use crate::{Connection, read_object};

const MAX_AGE: Duration = Duration::from_secs(600);
const CHUNK: usize = 512 << 10;
/// Room in a message for an envelope and its token.
const ENVELOPE: usize = 8 << 10;
const STEP_TIMEOUT: Duration = Duration::from_secs(5);

/// Asked before a body is stored. An error is the reason why JetStream has no room for it.
pub type Admission = Arc<dyn Fn() -> BoxFuture<'static, Result<(), String>> + Send + Sync>;

/// The object store of one lattice.
#[derive(Clone)]
pub struct Bodies {
    connection: Connection,
    jetstream: Context,
    bucket: Arc<str>,
    replicas: usize,
    max_bytes: Option<u64>,
    admission: Option<Admission>,
    /// The bytes of the fetched bodies that are in use.
    held: Arc<Pool>,
    /// By the key of an actor or provider, what its bodies hold of those.
    shares: Arc<Mutex<HashMap<String, Arc<Share>>>>,
    removals: TaskTracker,
}

/// A body in the store, or on its way there. It is removed when this is dropped.
pub struct Stored {
    bodies: Bodies,
    name: String,
    /// It runs to its end even if the call is dropped, as half an object could not be found again.
    upload: Option<JoinHandle<Result<(), CallError>>>,
}

/// A fetched body, which counts against the limit on held bodies for as long as any part of it is in use.
struct Held(Vec<u8>, #[expect(dead_code, reason = "it is held for its drop")] Permit);

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Bodies {
    /// The store is made when it is first needed, in the JetStream `domain`.
    pub fn new(connection: Connection, subjects: &Subjects, domain: Option<&str>) -> Self {
        let nats = connection.nats().clone();
        let mut jetstream = match domain {
            Some(domain) => jetstream::with_domain(nats, domain),
            None => jetstream::new(nats),
        };
        jetstream.set_timeout(STEP_TIMEOUT);
        let removals = TaskTracker::new();
        removals.close();
        Self {
            held: Pool::new(&connection.limits().held_bodies),
            connection,
            jetstream,
            bucket: subjects.lattice().into(),
            replicas: 1,
            max_bytes: None,
            admission: None,
            shares: Arc::default(),
            removals,
        }
    }

    /// The same, where a store that it makes is kept by `replicas` servers.
    pub fn with_replicas(self, replicas: usize) -> Self {
        Self { replicas, ..self }
    }

    /// The same, where a store that it makes holds at most `max_bytes`.
    pub fn with_max_bytes(self, max_bytes: Option<u64>) -> Self {
        Self { max_bytes, ..self }
    }

    /// The same, where a body is stored only if `admission` agrees.
    pub fn with_admission(self, admission: Admission) -> Self {
        Self { admission: Some(admission), ..self }
    }

    /// The same, where fetched bodies count in `held`, so that they share one limit with others.
    pub fn with_pool(self, held: Arc<Pool>) -> Self {
        Self { held, ..self }
    }

    /// Waits a little for the removals that have begun. A program that is about to exit should.
    pub async fn settled(&self) {
        let _ = tokio::time::timeout(Duration::from_secs(1), self.removals.wait()).await;
    }

    /// The name under which the reply to the call `id` is stored.
    pub fn reply_name(id: &str) -> String {
        format!("{id}-r")
    }

    /// Whether `body` has to go through the store.
    pub fn must_store(&self, body: &[u8]) -> bool {
        body.len() > INLINE_BODY.min(self.connection.max_payload().saturating_sub(ENVELOPE))
    }

    /// Returns once all of `body` is in the store.
    pub async fn put(&self, name: String, body: Bytes, deadline: Instant) -> Result<Stored, CallError> {
        self.check(body.len() as u64)?;
        if let Some(admission) = &self.admission {
            admission()
                .await
                .map_err(|why| Overloaded.because(format!("a large body cannot travel: {why}")))?;
        }
        let bodies = self.clone();
        let size = body.len();
        let chunk_size = Some(CHUNK.min(self.connection.max_payload()));
        let object = ObjectMetadata { name: name.clone(), chunk_size, ..ObjectMetadata::default() };
        let mut stored = self.stored(name);
        let upload = stored.upload.insert(tokio::spawn(async move {
            let store = bodies.open().await?;
            store.put(object, &mut &body[..]).await.map(drop).map_err(|error| bodies.failed(&error))
        }));
        let outcome =
            tokio::time::timeout_at(deadline.into(), upload).await.map_err(|_| late(size as u64))?;
        stored.upload = None;
        outcome.map_err(|error| self.failed(&error))?.map(|()| stored)
    }

    /// Reads the body `name`, which must have `size` bytes and its own digest, and removes it.
    pub async fn take(&self, name: &str, size: u64, deadline: Instant) -> CallResult {
        self.take_for("", name, size, deadline).await
    }

    /// The same, for a call to the actor or provider `target`, whose share of memory the body counts in.
    pub(crate) async fn take_for(
        &self,
        target: &str,
        name: &str,
        size: u64,
        deadline: Instant,
    ) -> CallResult {
        let _removal = self.stored(name.to_owned());
        self.check(size)?;
        let room = self.share_of(target).take(size as usize).map_err(|shortage| {
            Overloaded.because(format!(
                "the host is overloaded: the large bodies that it holds would pass {shortage}"
            ))
        })?;
        let read = async {
            let store =
                self.jetstream.get_object_store(&self.bucket).await.map_err(|error| self.failed(&error))?;
            let object = store.info(name).await.map_err(|error| self.failed(&error))?;
            if object.deleted || object.size as u64 != size {
                return Err(Failed.because(format!(
                    "the stored body does not have the {size} bytes that its envelope says"
                )));
            }
            let body =
                read_object(&self.connection, &self.jetstream, &self.bucket, &object, object.size).await;
            let body = body.map_err(|error| self.failed(&*error))?;
            Ok(Bytes::from_owner(Held(body, room)))
        };
        tokio::time::timeout_at(deadline.into(), read).await.map_err(|_| late(size))?
    }

    /// Removes the body of a `reply` that nobody waits for, if it has one in the store.
    pub fn discard_reply(&self, reply: &[u8]) {
        if let Some(response) = InvocationResponse::decode(reply).ok().filter(InvocationResponse::is_stored) {
            drop(self.stored(Self::reply_name(&response.invocation_id)));
        }
    }

    /// Makes the store now, before a classic peer makes it with no limit on age.
    pub async fn prepare(&self) -> Result<(), CallError> {
        self.open().await.map(drop)
    }

    fn share_of(&self, target: &str) -> Arc<Share> {
        let mut shares = self.shares.lock();
        shares.retain(|_, share| Arc::strong_count(share) > 1);
        shares.entry(target.to_owned()).or_insert_with(|| self.held.share("target")).clone()
    }

    fn stored(&self, name: String) -> Stored {
        Stored { bodies: self.clone(), name, upload: None }
    }

    fn check(&self, size: u64) -> Result<(), CallError> {
        let limit = &self.connection.limits().body;
        if size > limit.get() as u64 {
            return Err(TooLarge.because(format!("a body of {size} bytes is over the limit of {limit}")));
        }
        if !self.connection.is_up() {
            return Err(
                Unreachable.because("a large body cannot travel, because the connection to NATS is down")
            );
        }
        Ok(())
    }

    /// The store as it is, or a new one.
    async fn open(&self) -> Result<ObjectStore, CallError> {
        let existing = || self.jetstream.get_object_store(&self.bucket);
        if let Ok(store) = existing().await {
            return Ok(store);
        }
        let config = Config {
            bucket: self.bucket.to_string(),
            max_age: MAX_AGE,
            num_replicas: self.replicas,
            max_bytes: self.max_bytes.map_or(0, |bytes| bytes as i64),
            ..Config::default()
        };
        match self.jetstream.create_object_store(config).await {
            Ok(store) => Ok(store),
            // Someone else may have made it in the meantime.
            Err(error) => existing().await.map_err(|_| self.failed(&error)),
        }
    }

    /// The store's own removal would leave a marker behind for every call, for ever.
    async fn purge(&self, name: &str) -> Result<(), async_nats::Error> {
        let bucket = &self.bucket;
        let nuid = self.jetstream.get_object_store(bucket).await?.info(name).await?.nuid;
        espalier_protocol::check_token("nuid", &nuid)?;
        let stream = self.jetstream.get_stream_no_info(format!("OBJ_{bucket}")).await?;
        stream.purge().filter(format!("$O.{bucket}.C.{nuid}")).await?;
        stream
            .purge()
            .filter(format!("$O.{bucket}.M.{}", data_encoding::BASE64URL.encode(name.as_bytes())))
            .await?;
        Ok(())
    }

    fn failed(&self, error: &(dyn std::error::Error + 'static)) -> CallError {
        Unreachable.because(format!(
            "a large body cannot travel through the object store {:?}: {}; the NATS server that carries calls must \
             offer JetStream with room for it, in the same --js-domain at both ends",
            self.bucket,
            with_causes(error)
        ))
    }
}

fn late(size: u64) -> CallError {
    TimedOut.because(format!("a call timed out moving a body of {size} bytes through the object store"))
}

impl Drop for Stored {
    fn drop(&mut self) {
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let bodies = self.bodies.clone();
        let name = std::mem::take(&mut self.name);
        let upload = self.upload.take();
        let removal = async move {
            futures::future::OptionFuture::from(upload).await;
            // Usually the other end has been first.
            if let Err(error) = bodies.purge(&name).await {
                tracing::trace!("the body {name:?} was not removed: {error}");
            }
        };
        self.bodies.removals.spawn_on(removal, &runtime);
    }
}
