//! The numbergen contract, for classic modules.

use espalier_contracts::numbergen::{CONTRACT, GENERATE_GUID, RANDOM_32, RANDOM_IN_RANGE, RangeLimit};
use espalier_protocol::CallErrorKind::BadRequest;
use espalier_protocol::CallResult;
use espalier_runtime::HostCall;
use espalier_runtime::extension::{Context, Extension};
use espalier_runtime::operations;
use espalier_runtime::operations::Msgpack;

pub struct GuestSide;

impl Extension for GuestSide {
    fn serve_module(&self, request: &HostCall, _: &Context) -> Option<CallResult> {
        (request.namespace == CONTRACT).then(|| generate(request))
    }
}

fn generate(request: &HostCall) -> CallResult {
    // These take no argument, so their body is not read.
    if request.operation == GENERATE_GUID.name() {
        return Msgpack.result(GENERATE_GUID, &uuid::Uuid::new_v4().to_string());
    } else if request.operation == RANDOM_32.name() {
        return Msgpack.result(RANDOM_32, &rand::random());
    }
    operations! { request, Msgpack;
        RANDOM_IN_RANGE => |RangeLimit { min, max }| {
            if min > max {
                let operation = &request.operation;
                return Err(BadRequest.because(format!("{operation} needs min ({min}) to be at most max ({max})")));
            }
            rand::random_range(min..=max)
        }
    }
}
