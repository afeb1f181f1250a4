//! The public items of earlier releases, which keep working.

use std::path::Path;

use crate::{Config, InstanceLimits, LoadError, Runtime};

// These runtimes served capabilities by themselves. The crate that has those depends on this one, so it cannot be
// asked for them, and their guest sides are compiled here a second time.
#[path = "../../providers/src/capabilities/blobstore/guest/mod.rs"]
mod blobstore;
#[path = "../../providers/src/capabilities/config/guest.rs"]
mod config;
#[path = "../../providers/src/capabilities/httpclient/guest.rs"]
mod httpclient;
#[path = "../../providers/src/capabilities/httpserver/guest/mod.rs"]
mod httpserver;
#[path = "../../providers/src/capabilities/keyvalue/guest.rs"]
mod keyvalue;
#[path = "../../providers/src/capabilities/logging/guest.rs"]
mod logging;
#[path = "../../providers/src/capabilities/messaging/guest.rs"]
mod messaging;
#[path = "../../providers/src/capabilities/numbergen/guest.rs"]
mod numbergen;

/// The limits of one [`Runtime`].
#[deprecated = "renamed to `InstanceLimits`"]
pub type Limits = InstanceLimits;

impl Runtime {
    /// A runtime that keeps compiled code in `code_directory`, if one is given and is safe to use.
    #[deprecated = "use `Runtime::start`, with the extensions of espalier-providers' `Capabilities`"]
    pub fn new(limits: InstanceLimits, code_directory: Option<&Path>) -> Result<Self, LoadError> {
        Self::start(config(limits, code_directory))
    }

    /// Like [`Self::new`], with no pool of instances.
    #[deprecated = "use `Runtime::start`, with the extensions of espalier-providers' `Capabilities`"]
    pub fn unpooled(limits: InstanceLimits, code_directory: Option<&Path>) -> Result<Self, LoadError> {
        Self::start(Config { is_pooled: false, ..config(limits, code_directory) })
    }
}

fn config(instances: InstanceLimits, code_directory: Option<&Path>) -> Config {
    let config = Config::new(vec![
        &blobstore::GuestSide,
        &config::GuestSide,
        &httpclient::GuestSide,
        &httpserver::GuestSide,
        &keyvalue::GuestSide,
        &logging::GuestSide,
        &messaging::GuestSide,
        &numbergen::GuestSide,
    ]);
    Config { instances, code_directory: code_directory.map(Path::to_owned), ..config }
}

/// The former name of [`crate::Exit`].
#[deprecated = "renamed to `Exit`"]
pub type Ending = crate::Exit;

// Its lock no longer implies this. Nothing that is done under that lock can panic half-way.
impl std::panic::RefUnwindSafe for crate::Warm {}
impl std::panic::UnwindSafe for crate::Warm {}
