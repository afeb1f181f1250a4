//! The logging and numbergen contracts, which every guest has without a link or a claim.

use espalier_contracts::logging::{self, LogEntry, WRITE_LOG};
use espalier_contracts::numbergen::{self, GENERATE_GUID, RANDOM_32, RANDOM_IN_RANGE, RangeLimit};
use espalier_contracts::{PayloadError, decode, encode};
use espalier_protocol::CallErrorKind::BadRequest;
use espalier_protocol::logs::Channel;
use espalier_protocol::{CallError, CallResult};

use crate::HostCall;
use crate::context::Context;

/// The result of `request`, or `None` if it is not for a builtin.
pub(crate) fn call(request: &HostCall, context: &Context) -> Option<CallResult> {
    let result = match request.namespace.as_str() {
        logging::CONTRACT => write_log(request, context),
        numbergen::CONTRACT => generate(request),
        _ => return None,
    };
    Some(result.map(Into::into))
}

fn write_log(request: &HostCall, context: &Context) -> Result<Vec<u8>, CallError> {
    if request.operation != WRITE_LOG.name() {
        return Err(no_such_operation(request));
    }
    let LogEntry { level, text } = decode(&request.body).map_err(|error| bad_payload(request, &error))?;
    let level = match level.to_ascii_lowercase().as_str() {
        "trace" => Channel::Trace,
        "debug" => Channel::Debug,
        "warn" => Channel::Warn,
        "error" | "critical" => Channel::Error,
        _ => Channel::Info,
    };
    context.say(level, text.as_bytes());
    Ok(Vec::new())
}

fn generate(request: &HostCall) -> Result<Vec<u8>, CallError> {
    let operation = request.operation.as_str();
    let reply = if operation == GENERATE_GUID.name() {
        encode(&uuid::Uuid::new_v4().to_string())
    } else if operation == RANDOM_32.name() {
        encode(&rand::random::<u32>())
    } else if operation == RANDOM_IN_RANGE.name() {
        let RangeLimit { min, max } = decode(&request.body).map_err(|error| bad_payload(request, &error))?;
        if min > max {
            return Err(
                BadRequest.because(format!("{operation} needs min ({min}) to be at most max ({max})"))
            );
        }
        encode(&rand::random_range(min..=max))
    } else {
        return Err(no_such_operation(request));
    };
    reply.map_err(|error| bad_payload(request, &error))
}

fn no_such_operation(request: &HostCall) -> CallError {
    BadRequest.because(format!("{} has no operation {:?}", request.namespace, request.operation))
}

fn bad_payload(request: &HostCall, error: &PayloadError) -> CallError {
    let detail = espalier_protocol::text::excerpt(&error.to_string(), 200);
    BadRequest.because(format!("the argument of {} is not valid\n{detail}", request.operation))
}
