//! Why a guest's call failed, in words.

use espalier_protocol::CallErrorKind::{Failed, TimedOut, Trapped};
use espalier_protocol::logs::Channel;
use espalier_protocol::text::{excerpt, printable};
use espalier_protocol::{Call, CallError};
use wasmtime::{PoolConcurrencyLimitError, Trap, WasmBacktrace};
use wasmtime_wasi::I32Exit;

use crate::context::{Context, InstanceData};
use crate::limits::system_refusal;

/// How much of what a guest says goes into an error.
const MAX_DETAIL: usize = 4 << 10;

pub(crate) fn operation(call: &Call) -> String {
    printable(&excerpt(&call.operation, 100)).into_owned()
}

pub(crate) fn timed_out(call: &Call) -> CallError {
    let actor = &call.target;
    let operation = operation(call);
    TimedOut
        .because(format!("{actor} timed out in {operation}; --call-timeout-ms sets how long a call may take"))
}

/// A guest that throws, or panics, prints why and then traps or leaves its work undone. The former says more, so it is
/// logged as an error before the host's own words. It is no part of `error`, which may go to another application.
pub(crate) fn log_exception(error: &CallError, context: &Context) {
    if let Some(exception) = context.take_exception().filter(|_| error.kind == Trapped) {
        context.say(Channel::Error, format!("uncaught: {exception}").as_bytes());
    }
}

impl InstanceData {
    /// The error for a guest that said it failed, with the words `error`.
    pub fn reported(&self, error: &str) -> CallError {
        let said = excerpt(error, MAX_DETAIL);
        let actor = &self.context.call.target;
        match (self.context.last_failure(), &self.share.refusal) {
            // A guest that passes on a refusal keeps its kind, so the first caller learns the cause.
            (Some(cause), _) if cause.kind != Failed && error.contains(&cause.message) => {
                if error == cause.message {
                    return cause;
                }
                let first_line = cause.message.lines().next().unwrap_or_default();
                cause.kind.because(format!("{first_line}\n{actor} said: {said}"))
            }
            (_, Some(refusal)) => self.failure(refusal, Some(said)),
            _ if said.is_empty() => Failed.because(format!("{actor} failed and gave no reason")),
            _ => Failed.because(said),
        }
    }

    /// The error for a guest that did not return.
    pub fn trapped(&self, error: &wasmtime::Error) -> CallError {
        if let Some(refusal) = system_refusal(error) {
            return refusal;
        }
        let cause =
            match (error.downcast_ref::<CallError>(), error.downcast_ref::<Trap>(), &self.share.refusal) {
                _ if error.is::<PoolConcurrencyLimitError>() => return self.share.budget.no_free_instance(),
                (_, Some(Trap::Interrupt), _) => return timed_out(&self.context.call),
                (Some(cause), ..) | (.., Some(cause)) => cause.clone(),
                (_, Some(trap), _) => Trapped.because(trap.to_string()),
                _ => match error.downcast_ref::<I32Exit>() {
                    Some(I32Exit(status)) => Trapped.because(format!("it exited with status {status}")),
                    None => Trapped.because(printable(&excerpt(&error.root_cause().to_string(), 300))),
                },
            };
        let last_call = self.context.last_failure().filter(|last| *last != cause);
        let last_call = last_call.map(|error| format!("its last call failed: {error}"));
        let backtrace = error.downcast_ref::<WasmBacktrace>().map(ToString::to_string);
        self.failure(&cause, last_call.into_iter().chain(backtrace))
    }

    /// The status of a program that did not return.
    pub fn exit_status(&self, error: &wasmtime::Error) -> Result<i32, CallError> {
        error.downcast_ref().map(|I32Exit(status)| *status).ok_or_else(|| self.trapped(error))
    }

    fn failure(&self, cause: &CallError, details: impl IntoIterator<Item = String>) -> CallError {
        let call = &self.context.call;
        let verb = if cause.kind == Trapped { "trapped" } else { "was stopped" };
        let mut message = match cause.kind {
            // Its words are another guest's, which the first line never holds.
            Failed => {
                format!("{} {verb} in {}: a call of its own failed\n{cause}", call.target, operation(call))
            }
            _ => format!("{} {verb} in {}: {cause}", call.target, operation(call)),
        };
        for detail in details.into_iter().filter(|detail| !detail.is_empty()) {
            message = format!("{message}\n{}", excerpt(&detail, MAX_DETAIL));
        }
        cause.kind.because(message)
    }
}
