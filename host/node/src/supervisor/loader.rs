//! From a reference to an actor that may run: fetch, verify, trust, compile, register.

use std::sync::Arc;
use std::time::Duration;

use espalier_claims::{ActorClaims, Claims, module, unix_now};
use espalier_protocol::text::with_causes;
use espalier_protocol::{ClaimsRecord, hex_sha256};
use espalier_registry::{Registries, Source};
use espalier_runtime::{Guest, Runtime};

use crate::Trust;
use crate::lattice::{Lattice, UNSIGNED};

/// Later commands for an actor wait behind its fetch, so one that trickles must end too.
const FETCH_TIMEOUT: Duration = Duration::from_secs(600);

pub(crate) struct Loader {
    pub registries: Arc<Registries>,
    pub runtime: Runtime,
    pub lattice: Arc<Lattice>,
    pub trust: Trust,
}

/// Who a module is.
pub(super) struct Module {
    pub record: ClaimsRecord,
    /// `None` if it is unsigned.
    pub claims: Option<Claims<ActorClaims>>,
    /// Covers the code and its token.
    pub digest: String,
    bytes: bytes::Bytes,
}

impl Loader {
    /// The module at `reference`, if it may run here and has the key `expected` (unless that is empty).
    pub(super) async fn fetch(&self, reference: &str, expected: &str) -> Result<Module, String> {
        let source: Source = reference.parse().map_err(|error| with_causes(&error))?;
        let fetched = tokio::time::timeout(FETCH_TIMEOUT, self.registries.fetch(&source, None)).await;
        let fetched = fetched.map_err(|_| format!("it was not fetched within {FETCH_TIMEOUT:?}"))?;
        let bytes = fetched.map_err(|error| with_causes(&error))?.bytes;
        let module =
            tokio::task::spawn_blocking(|| identify(bytes)).await.map_err(|error| error.to_string())??;
        let ClaimsRecord { subject, issuer, .. } = &module.record;
        if module.claims.is_none() && !self.trust.allow_unsigned {
            return Err(
                "it is not signed; sign it with `wash claims sign`, or start the host with --allow-unsigned"
                    .into(),
            );
        }
        if module.claims.is_some() && !self.trust.accepts(issuer) {
            return Err(format!(
                "it is signed by the account {issuer}, which is not among this host's --trusted-issuers"
            ));
        }
        if !expected.is_empty() && expected != subject {
            return Err(format!("it is the actor {subject}, not {expected} as the request says"));
        }
        Ok(module)
    }

    /// Compiles `module` and then records it on the lattice, so that what cannot run owns nothing.
    pub(super) async fn prepare(&self, module: &mut Module) -> Result<Arc<Guest>, String> {
        let guest = self
            .runtime
            .load(std::mem::take(&mut module.bytes))
            .await
            .map_err(|error| with_causes(&error))?;
        self.lattice.register(&module.record, &self.trust).await.map_err(|error| with_causes(&error))?;
        Ok(guest)
    }
}

fn identify(bytes: bytes::Bytes) -> Result<Module, String> {
    let claims = module::verify(&bytes).map_err(|error| with_causes(&error))?;
    let record = match &claims {
        Some(claims) => {
            claims.check_time(unix_now()).map_err(|error| with_causes(&error))?;
            claims.record()
        }
        None => ClaimsRecord {
            subject: module::unsigned_key(&bytes),
            issuer: UNSIGNED.to_owned(),
            ..ClaimsRecord::default()
        },
    };
    Ok(Module { record, claims, digest: hex_sha256(&[&bytes]), bytes })
}
