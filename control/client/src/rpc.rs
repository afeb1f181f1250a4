//! The sending end of a call that crosses NATS.

use std::sync::Arc;

use espalier_claims::Cluster;
use espalier_protocol::CallErrorKind::{Failed, NobodyRunning, TimedOut, TooLarge, Unreachable};
use espalier_protocol::{Call, CallError, CallResult, InvocationResponse, Subjects};

use crate::{Connection, RequestError};

/// Signs calls and sends them to whichever host runs their target.
#[derive(Clone)]
pub struct Caller {
    connection: Connection,
    subjects: Subjects,
    cluster: Arc<Cluster>,
    host_id: String,
}

impl Caller {
    /// Calls are signed by `cluster`, and say that they come from `host_id`.
    pub fn new(connection: Connection, subjects: Subjects, cluster: Arc<Cluster>, host_id: String) -> Self {
        Self { connection, subjects, cluster, host_id }
    }

    /// Sends `call` once, and waits for its result until its deadline.
    pub async fn call(&self, call: &Call) -> CallResult {
        let limit = self.connection.nats().max_payload();
        if call.body.len() > limit {
            return Err(self.explain(call, RequestError::TooLarge(limit)));
        }
        let invocation = (self.cluster.sign(call, &self.host_id))
            .map_err(|error| Failed.because(format!("cannot sign the call: {error}")))?;
        let request =
            self.connection.request(self.subjects.rpc(&call.target), invocation.encode(), call.deadline);
        let reply = request.await.map_err(|error| self.explain(call, error))?;
        match InvocationResponse::decode(&reply) {
            // A host that could not read the call cannot name it in its refusal.
            Ok(response) if response.invocation_id == invocation.id || response.error.is_some() => {
                response.into_result()
            }
            _ => {
                Err(Failed
                    .because(format!("{} sent a reply that is not the answer to this call", call.target)))
            }
        }
    }

    fn explain(&self, call: &Call, error: RequestError) -> CallError {
        let target = &call.target;
        match error {
            RequestError::NoResponders => {
                let kind = if target.is_actor() { "actor" } else { "provider" };
                NobodyRunning.because(format!("no host runs {target}; start it with `wash start {kind}`"))
            }
            RequestError::TimedOut => TimedOut.because(format!("{target} timed out: no reply came before the deadline")),
            RequestError::TooLarge(limit) => TooLarge.because(format!(
                "a body of {} bytes cannot reach {target} on another host, because NATS carries at most {limit} bytes \
                 with the envelope; raise max_payload on the NATS servers",
                call.body.len()
            )),
            RequestError::Disconnected => {
                Unreachable.because(format!("{target} is not on this host, and the connection to NATS is down"))
            }
        }
    }
}
