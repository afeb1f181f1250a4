//! The limits that a host is given. `wash` makes a flag of each.
//!
//! ```
//! let limits = espalier_protocol::limits::Limits::default();
//! limits.body.set(4 << 20)?;
//! assert_eq!(format!("the limit is {}", limits.body), "the limit is 4 MiB (--max-body)");
//! # Ok::<(), String>(())
//! ```

use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

pub use crate::compat::limits::*;

/// What a limit is measured in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unit {
    /// A size.
    Bytes,
    /// A number of things.
    Count,
    /// A time.
    Milliseconds,
}

impl Unit {
    /// `amount` of this unit, for people.
    pub fn show(self, amount: usize) -> String {
        let steps: &[(usize, &str)] = match self {
            Self::Bytes => &[(1 << 30, " GiB"), (1 << 20, " MiB"), (1 << 10, " KiB"), (1, " bytes")],
            Self::Milliseconds => &[(1000, " s"), (1, " ms")],
            Self::Count => &[],
        };
        let (step, name) = steps.iter().find(|(step, _)| amount.is_multiple_of(*step)).unwrap_or(&(1, ""));
        format!("{}{name}", amount / step)
    }
}

/// The most that there may be of something. It is shown with its flag, so that a refusal names the fix.
#[derive(Debug)]
pub struct Limit {
    /// Without its dashes.
    pub flag: &'static str,
    /// What it limits.
    pub what: &'static str,
    /// What it is measured in.
    pub unit: Unit,
    bounds: [usize; 2],
    value: AtomicUsize,
    is_chosen: AtomicBool,
}

/// A copy does not follow later changes.
impl Clone for Limit {
    fn clone(&self) -> Self {
        Self { value: self.get().into(), is_chosen: self.is_chosen.load(Relaxed).into(), ..*self }
    }
}

impl Limit {
    pub(crate) const fn new(
        flag: &'static str,
        unit: Unit,
        value: usize,
        bounds: [usize; 2],
        what: &'static str,
    ) -> Self {
        Self { flag, what, unit, bounds, value: AtomicUsize::new(value), is_chosen: AtomicBool::new(false) }
    }

    /// Its present value.
    pub fn get(&self) -> usize {
        self.value.load(Relaxed)
    }

    /// The same, for a limit in milliseconds.
    pub fn time(&self) -> Duration {
        Duration::from_millis(self.get() as u64)
    }

    /// Fails if `value` is out of its bounds. A host copies its limits when it starts.
    pub fn set(&self, value: u64) -> Result<(), String> {
        let [least, most] = self.bounds;
        let Some(value) = usize::try_from(value).ok().filter(|value| (least..=most).contains(value)) else {
            let least = self.unit.show(least);
            let most = self.unit.show(most);
            return Err(format!("--{} must be from {least} to {most}", self.flag));
        };
        self.value.store(value, Relaxed);
        self.is_chosen.store(true, Relaxed);
        Ok(())
    }

    /// Lowers it to what the machine can bear, unless it has been [`set`](Self::set).
    pub fn fit(&self, most: usize) {
        if !self.is_chosen.load(Relaxed) {
            self.value.fetch_min(most.max(self.bounds[0]), Relaxed);
        }
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (--{})", self.unit.show(self.get()), self.flag)
    }
}

/// Lengths cross the guest's interface, and permits are counted, in 32 bits.
pub(crate) const ANY: [usize; 2] = [1, 3 << 30];

macro_rules! define {
    ($($field:ident, $name:ident, $flag:literal, $unit:ident, $default:expr, $bounds:expr, $what:literal;)*) => {
        /// Every limit of one host, or of one command.
        #[derive(Debug, Clone)]
        #[non_exhaustive]
        pub struct Limits {
            $(#[doc = concat!($what, ".")] pub $field: Limit,)*
        }

        impl Limits {
            /// The defaults of this process. A program sets them at its start, as `wash` does from its flags.
            #[expect(deprecated)]
            pub fn defaults() -> &'static [&'static Limit] {
                ALL
            }
        }

        /// A copy of the [defaults](Self::defaults).
        impl Default for Limits {
            #[expect(deprecated)]
            fn default() -> Self {
                Self { $($field: $name.clone(),)* }
            }
        }
    };
}

/// Hands `$then` a row for each limit: its field, its static, its flag, unit, default, bounds and meaning.
macro_rules! table {
    ($then:ident) => { $then! {
        body, BODY, "max-body", Bytes, 128 << 20, ANY, "The body of a call or reply that is not streamed";
        queue, QUEUE, "max-queue", Count, 1024, ANY, "Calls that wait for one actor to have room";
        inbound_calls, INBOUND_CALLS, "max-inbound-calls", Count, 8192, ANY, "Calls from other hosts at once";
        provider_calls, PROVIDER_CALLS, "max-provider-calls", Count, 8192, ANY, "Calls from one native provider at once";
        held_bodies, HELD_BODIES, "max-held-bodies", Bytes, 512 << 20, ANY, "Each of three pools of bodies in memory: HTTP requests, unread responses, and large calls from other hosts";

        connections, CONNECTIONS, "max-connections", Count, 20_000, ANY, "Open HTTP connections of a host, incoming and outgoing";
        streams, STREAMS, "max-streams", Count, 256, ANY, "Requests at once on one HTTP/2 connection";
        request_head, REQUEST_HEAD, "max-request-head", Bytes, 64 << 10, [8 << 10, 16 << 20], "A request's line and headers";
        request_headers, REQUEST_HEADERS, "max-request-headers", Count, 100, [1, 20_000], "Headers of an HTTP/1 request";
        idle, IDLE, "max-idle-ms", Milliseconds, 75_000, ANY, "A connection's handshake, its wait for a request, or that request's head";
        slow_client, SLOW_CLIENT, "max-slow-client-ms", Milliseconds, 60_000, ANY, "A client sending a body that is not streamed, or not reading its response";
        redirects, REDIRECTS, "max-redirects", Count, 10, ANY, "Redirects that the HTTP client follows";
        outgoing_headers, OUTGOING_HEADERS, "max-outgoing-headers", Count, 1000, [1, 20_000], "Headers of a classic actor's outgoing request";
        message_backlog, MESSAGE_BACKLOG, "max-message-backlog", Bytes, 64 << 20, ANY, "Messages that wait for the actor of one link";
        message_calls, MESSAGE_CALLS, "max-message-calls", Count, 16, ANY, "Messages that one link delivers at once";
        downloads, DOWNLOADS, "max-downloads", Count, 64, ANY, "Downloads of blobs on one link at once";

        event_calls, EVENT_CALLS, "max-event-calls", Count, 64, [1, 100_000], "Commands, and events, that one event-sourcing link hands its actor at once";

        table_elements, TABLE_ELEMENTS, "max-table-elements", Count, 100_000, [1, 10_000_000], "Elements of a table";
        handles, HANDLES, "max-handles", Count, 4096, ANY, "A component's handles, such as streams and headers";
        guest_headers, GUEST_HEADERS, "max-guest-headers", Bytes, 64 << 10, ANY, "One set of headers that a component makes";
        guest_requests, GUEST_REQUESTS, "max-guest-requests", Count, 256, ANY, "Outgoing requests of one instance at once";
        guest_values, GUEST_VALUES, "max-guest-values", Bytes, 256 << 20, ANY, "The values of one call between a component and its host";
        guest_lines, GUEST_LINES, "max-guest-lines", Count, 1000, ANY, "Lines of one instance in the host's log, in ten seconds";
        provider_lines, PROVIDER_LINES, "max-provider-lines", Count, 200, ANY, "Lines of one native provider in the host's log, in a second";
        guest_log, GUEST_LOG, "max-guest-log", Bytes, 1 << 20, ANY, "What `wash logs` can show of one guest";
        guest_logs, GUEST_LOGS, "max-guest-logs", Bytes, 32 << 20, ANY, "What `wash logs` can show of all guests of a host";
        programs, PROGRAMS, "max-programs", Count, 500, ANY, "Programs on one host";
        subscriptions, SUBSCRIPTIONS, "max-subscriptions", Count, 4096, ANY, "Subscriptions of one native provider";

        control_requests, CONTROL_REQUESTS, "max-control-requests", Count, 4096, ANY, "Control requests in progress on a host";
        commands, COMMANDS, "max-commands", Count, 1024, ANY, "Unfinished commands";
        app_requests, APP_REQUESTS, "max-app-requests", Count, 256, ANY, "Requests about applications in progress on a host";
        reply, REPLY, "max-reply", Bytes, 32 << 20, ANY, "A control reply, such as an inventory or all links";
        labels, LABELS, "max-labels", Bytes, 32 << 10, ANY, "A host's labels";
        annotations, ANNOTATIONS, "max-annotations", Bytes, 8 << 10, ANY, "The annotations of one command";
        versions, VERSIONS, "max-versions", Count, 1000, ANY, "Stored versions of one application";
        set, SET, "max-set", Bytes, 256 << 10, ANY, "A named configuration or secret";

        listed_actors, LISTED_ACTORS, "max-listed-actors", Count, 2000, ANY, "Actors that one host's metrics list";
        edges, EDGES, "max-edges", Count, 10_000, ANY, "Pairs of caller and target that one host counts calls for";
        spies, SPIES, "max-spies", Count, 16, ANY, "Watches of `wash spy` on one host";
        spied_body, SPIED_BODY, "max-spied-body", Bytes, 64 << 10, [1, 1 << 20], "A request or reply that `wash spy` shows";

        image, IMAGE, "max-image", Bytes, 512 << 20, ANY, "An image, a module or a provider archive";
        fetch, FETCH, "max-fetch-ms", Milliseconds, 600_000, ANY, "The fetch of one image";
        credential_helper, CREDENTIAL_HELPER, "max-credential-helper-ms", Milliseconds, 20_000, ANY, "The wait for a Docker credential helper";
        unpacked, UNPACKED, "max-unpacked", Bytes, 1 << 30, ANY, "A provider archive, unpacked";
        archive_entries, ARCHIVE_ENTRIES, "max-archive-entries", Count, 64, ANY, "Entries of a provider archive";
        token, TOKEN, "max-token", Bytes, 256 << 10, ANY, "A signed token";
        manifest, MANIFEST, "max-manifest", Bytes, 512 << 10, ANY, "A manifest, with its variables and aliases expanded";
        manifest_depth, MANIFEST_DEPTH, "max-manifest-depth", Count, 64, [8, 120], "Nesting in a manifest";
        application, APPLICATION, "max-application", Bytes, 256 << 10, ANY, "An application as it is stored";
        spreads, SPREADS, "max-spreads", Count, 64, ANY, "Spreads of one scaler";
        text_file, TEXT_FILE, "max-text-file", Bytes, 16 << 20, ANY, "A file of settings or JSON that `wash` reads";
        link_file, LINK_FILE, "max-link-file", Bytes, 4 << 20, ANY, "A file that a link names, such as a certificate";
    } };
}
pub(crate) use table;

table!(define);
