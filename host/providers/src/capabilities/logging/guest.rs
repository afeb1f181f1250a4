//! `wasi:logging` for components, and the logging contract for classic modules.

use espalier_contracts::logging::{CONTRACT, LogEntry, WRITE_LOG};
use espalier_protocol::CallResult;
use espalier_protocol::logs::Channel;
use espalier_runtime::HostCall;
use espalier_runtime::extension::{Context, Extension, Import, State};
use espalier_runtime::operations;
use espalier_runtime::operations::Msgpack;
use wasmtime::Result;

use self::bindings::wasi::logging::logging::{self, Level};

mod bindings {
    wasmtime::component::bindgen!({
        path: "../providers/src/capabilities/logging/logging.wit",
        world: "wasi:logging/imports",
        imports: { default: async | trappable },
    });
}

pub struct GuestSide;

impl Extension for GuestSide {
    fn imports(&self) -> &[Import] {
        espalier_runtime::imports! {
            "wasi:logging/logging@0.1.0-draft" => logging,
        }
    }

    fn serve_module(&self, request: &HostCall, context: &Context) -> Option<CallResult> {
        (request.namespace == CONTRACT).then(|| write_log(request, context))
    }
}

impl logging::Host for State {
    async fn log(&mut self, level: Level, context: String, message: String) -> Result<()> {
        let channel = match level {
            Level::Trace => Channel::Trace,
            Level::Debug => Channel::Debug,
            Level::Info => Channel::Info,
            Level::Warn => Channel::Warn,
            Level::Error | Level::Critical => Channel::Error,
        };
        let text = if context.is_empty() { message } else { format!("{context}: {message}") };
        self.context().say(channel, text.as_bytes());
        Ok(())
    }
}

fn write_log(request: &HostCall, context: &Context) -> CallResult {
    operations! { request, Msgpack;
        WRITE_LOG => |LogEntry { level, text }| context.say(channel(&level), text.as_bytes()),
    }
}

fn channel(level: &str) -> Channel {
    match level.to_ascii_lowercase().as_str() {
        "trace" => Channel::Trace,
        "debug" => Channel::Debug,
        "warn" => Channel::Warn,
        "error" | "critical" => Channel::Error,
        _ => Channel::Info,
    }
}
