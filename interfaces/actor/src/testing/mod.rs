//! A host in memory, so that an actor's functions can be tested with plain `cargo test`.
//!
//! ```
//! use espalier_actor::keyvalue::KeyValue;
//! use espalier_actor::{Result, testing};
//!
//! fn visit(page: String) -> Result<i32> {
//!     KeyValue::new().increment(&page, 1)
//! }
//!
//! let host = testing::Host::new();
//! assert_eq!((visit("/".into())?, visit("/".into())?), (1, 2));
//!
//! host.fail(espalier_actor::keyvalue::CONTRACT, "the store is down");
//! assert!(visit("/".into()).is_err());
//! # Ok::<(), espalier_actor::Error>(())
//! ```

mod blobstore;
pub mod given;
mod keyvalue;

use std::cell::RefCell;
use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;
use std::time::Duration;

use espalier_contracts::httpclient::{self, HttpResponse};
use espalier_contracts::logging::{self, LogEntry};
use espalier_contracts::messaging::{self, Message};
use espalier_contracts::{blobstore::Chunk, numbergen};

use crate::serve::handle;
use crate::{Error, Operation, Result};

type Handler = Rc<dyn Fn(&str, &[u8]) -> Result<Vec<u8>>>;

#[derive(Default)]
struct State {
    /// What serves a namespace, or one operation of it, in place of the built-in behaviour.
    handlers: HashMap<(String, Option<&'static str>), Handler>,
    /// By link name.
    stores: HashMap<String, keyvalue::Store>,
    blobs: HashMap<String, blobstore::Store>,
    published: Vec<Message>,
    logs: Vec<LogEntry>,
    now: Duration,
    draws: u64,
}

thread_local! {
    static CURRENT: RefCell<Option<Rc<RefCell<State>>>> = const { RefCell::new(None) };
}

/// Serves the calls that this thread makes, until it is dropped.
///
/// Every link name of the key-value and blob contracts has an empty store. Time stands still, and
/// random values are the same in every run.
#[must_use = "it serves calls only until it is dropped"]
pub struct Host {
    state: Rc<RefCell<State>>,
    outer: Option<Rc<RefCell<State>>>,
}

impl Host {
    /// A host with nothing stored, and no other actors.
    pub fn new() -> Self {
        let state = Rc::<RefCell<State>>::default();
        Self { outer: CURRENT.replace(Some(state.clone())), state }
    }

    /// Sends the calls to an alias, key or contract to `dispatch`, such as another actor's.
    pub fn add(&self, name: &str, dispatch: impl Fn(&str, &[u8]) -> Result<Vec<u8>> + 'static) {
        self.state.borrow_mut().handlers.insert((name.to_owned(), None), Rc::new(dispatch));
    }

    /// Serves one operation of an alias, key or contract with `handler`.
    pub fn on<A, R>(&self, name: &str, operation: Operation<A, R>, handler: impl Fn(A) -> Result<R> + 'static)
    where
        A: serde::de::DeserializeOwned + 'static,
        R: serde::Serialize + 'static,
    {
        let handler = Rc::new(move |_: &str, payload: &[u8]| handle(operation, &handler, payload));
        self.state.borrow_mut().handlers.insert((name.to_owned(), Some(operation.name())), handler);
    }

    /// Answers the HTTP client's requests with `server`.
    pub fn on_http(&self, server: impl Fn(httpclient::Request) -> Result<HttpResponse> + 'static) {
        self.on(httpclient::CONTRACT, httpclient::REQUEST, server);
    }

    /// Makes every call to an alias, key or contract fail with `message`.
    pub fn fail(&self, name: &str, message: &str) {
        let error = Error::new(message);
        self.state.borrow_mut().handlers.retain(|(handled, _), _| handled != name);
        self.add(name, move |_, _| Err(error.clone()));
    }

    /// Moves the clock by which keys expire.
    pub fn advance(&self, time: Duration) {
        self.state.borrow_mut().now += time;
    }

    /// Every message that has been published.
    pub fn published(&self) -> Vec<Message> {
        self.state.borrow().published.clone()
    }

    /// Every line that has been logged, as `level: text`.
    pub fn logs(&self) -> Vec<String> {
        self.state.borrow().logs.iter().map(|entry| format!("{}: {}", entry.level, entry.text)).collect()
    }

    /// Takes the chunks that downloads have still to deliver, for the test to pass to the actor.
    pub fn take_chunks(&self) -> Vec<Chunk> {
        self.state
            .borrow_mut()
            .blobs
            .values_mut()
            .flat_map(|store| std::mem::take(&mut store.undelivered))
            .collect()
    }
}

impl Default for Host {
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        CURRENT.set(self.outer.take());
    }
}

pub(crate) fn host_call(
    link_name: &str,
    namespace: &str,
    operation: &str,
    payload: &[u8],
) -> Result<Vec<u8>> {
    let no_host =
        || Error::new(format!("cannot call {operation}: in a native test, make a testing::Host first"));
    let state = CURRENT.with_borrow(Clone::clone).ok_or_else(no_host)?;
    let handler = {
        let handlers = &state.borrow().handlers;
        let find = |wanted: Option<&str>| {
            handlers.iter().find(|((name, only), _)| name == namespace && *only == wanted)
        };
        find(Some(operation)).or_else(|| find(None)).map(|(_, handler)| handler.clone())
    };
    // The state is not borrowed while a handler runs, as it may make calls of its own.
    match handler {
        Some(handler) => handler(operation, payload),
        None => state.borrow_mut().serve(link_name, namespace, operation, payload),
    }
}

/// Returns from the function if `$operation` is one of these, with the outcome of its handler.
macro_rules! serve {
    ($operation:expr, $payload:expr; $($served:expr => $handler:expr),+ $(,)?) => {
        $(if $operation == $served.name() {
            return $crate::serve::handle($served, $handler, $payload);
        })+
    };
}
use serve;

impl State {
    fn serve(
        &mut self,
        link_name: &str,
        namespace: &str,
        operation: &str,
        payload: &[u8],
    ) -> Result<Vec<u8>> {
        let link_name = if link_name.is_empty() { "default" } else { link_name }.to_owned();
        match namespace {
            crate::keyvalue::CONTRACT => {
                return self.stores.entry(link_name).or_default().serve(self.now, operation, payload);
            }
            crate::blobstore::CONTRACT => {
                return self.blobs.entry(link_name).or_default().serve(operation, payload);
            }
            messaging::CONTRACT | logging::CONTRACT | numbergen::CONTRACT => {
                serve! { operation, payload;
                    messaging::PUBLISH => |message| {
                        self.published.push(message);
                        Ok(())
                    },
                    logging::WRITE_LOG => |entry| {
                        self.logs.push(entry);
                        Ok(())
                    },
                    numbergen::RANDOM_32 => |()| Ok(self.draw() as u32),
                    numbergen::RANDOM_IN_RANGE => |range| {
                        let span = range.max.checked_sub(range.min).ok_or(Error::new("min must be at most max"))?;
                        Ok(range.min + (self.draw() % (u64::from(span) + 1)) as u32)
                    },
                    numbergen::GENERATE_GUID => |()| {
                        Ok(format!("{:08x}-0000-4000-8000-{:012x}", self.draw() as u32, self.draws))
                    },
                }
            }
            _ => {}
        }
        Err(Error::new(format!(
            "nothing serves {operation} for {namespace}; see testing::Host::add and ::on"
        )))
    }

    fn draw(&mut self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.draws += 1;
        self.draws.hash(&mut hasher);
        hasher.finish()
    }
}
