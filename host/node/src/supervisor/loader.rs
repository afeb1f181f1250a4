//! From a reference to an actor or provider that may run: fetch, verify, trust, ask, make ready.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use espalier_claims::archive::{Archive, this_target};
use espalier_claims::{ActorClaims, Claims, ProviderClaims, module, unix_now};
use espalier_protocol::capability::{self, ProviderInfo};
use espalier_protocol::limits::Limits;
use espalier_protocol::schedule::{self, Assignment, Prepare, Prepared};
use espalier_protocol::text::with_causes;
use espalier_protocol::{ClaimsRecord, StringMap, hex_sha256};
use espalier_providers::native::Executable;
use espalier_providers::{BuiltinProvider, Capabilities, Environment};
use espalier_registry::{Artifact, Registries, Source};
use espalier_runtime::{Guest, Runtime};
use espalier_scheduler::is_tag;
use espalier_store::Artifacts;
use tokio::sync::Semaphore;

use crate::Trust;
use crate::lattice::{Alias, Lattice, Opened, UNSIGNED};
use crate::policy::Policy;

/// What stands for the account of a provider that is part of the host.
pub(super) const BUILTIN_ISSUER: &str = "builtin";

/// How long a registry has to say what a tag stands for while a client waits.
pub(super) const LOOKUP: Duration = Duration::from_secs(3);

pub(crate) struct Loader {
    pub registries: Registries,
    pub artifacts: Artifacts,
    /// For a built-in provider that only checks links.
    pub environment: Environment,
    pub runtime: Runtime,
    pub lattice: Arc<Lattice>,
    pub trust: Trust,
    pub policy: Option<Arc<Policy>>,
    pub capabilities: Capabilities,
    pub stand_ins: bool,
    /// Where the executables of native providers go.
    pub executables: PathBuf,
    /// Limits how many images are made ready ahead of a start at once.
    pub prepares: Semaphore,
}

/// Which code a reference stands for.
#[derive(Clone, PartialEq, Eq)]
pub(super) enum Freshness {
    /// What it names now or, if its registry is unreachable, what it named last.
    OrCached,
    Current,
    /// What it named when it had this digest.
    Pinned(String),
}

impl Freshness {
    pub fn of(digest: &str) -> Self {
        if digest.is_empty() { Self::OrCached } else { Self::Pinned(digest.to_owned()) }
    }
}

/// What a guest is started for.
#[derive(Clone, Copy)]
pub(super) enum Role {
    Actor,
    Program,
}

/// A provider that may run.
pub(super) struct ProviderCode {
    pub record: ClaimsRecord,
    pub kind: ProviderKind,
    /// That of its image or file, or empty.
    digest: String,
}

pub(super) enum ProviderKind {
    Builtin(&'static BuiltinProvider),
    Native(Box<Claims<ProviderClaims>>, Executable),
}

/// Who a module is.
pub(super) struct Module {
    pub record: ClaimsRecord,
    /// `None` if it is unsigned.
    pub claims: Option<Claims<ActorClaims>>,
    /// Covers the code and its token.
    pub digest: String,
    /// That of the image or file that it came from.
    pub source_digest: String,
    /// Known once it has been prepared.
    pub is_command: bool,
    bytes: Bytes,
}

impl Module {
    pub fn revision(&self) -> i32 {
        self.claims.as_ref().and_then(|claims| claims.details.rev).unwrap_or_default()
    }
}

impl Loader {
    /// The module at `reference`, if it may run here and has the key `expected` (unless that is empty).
    pub(super) async fn fetch(
        &self,
        reference: &str,
        expected: &str,
        freshness: Freshness,
    ) -> Result<Module, String> {
        let artifact = self.download(reference, freshness).await?;
        let module = self.identify(artifact).await?;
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
            return Err(format!(
                "it is the actor {subject}, not {expected} as the request says; to be that actor, it must be signed with the same --subject key"
            ));
        }
        self.permit(&module.record, None).await?;
        Ok(module)
    }

    /// The key of the actor at `reference`, if that is a module and can be fetched `within` this time.
    pub async fn key_of(&self, reference: &str, within: Duration) -> Option<String> {
        let artifact =
            tokio::time::timeout(within, self.download(reference, Freshness::OrCached)).await.ok()?.ok()?;
        Some(self.identify(artifact).await.ok()?.record.subject)
    }

    async fn identify(&self, artifact: Artifact) -> Result<Module, String> {
        let limits = self.environment.limits().clone();
        off_thread(move || identify(artifact, &limits)).await
    }

    /// The present digest of each of `references` that is a tag in a registry which answers in time.
    pub async fn resolve_tags(&self, references: Vec<String>) -> StringMap {
        let resolve = async |reference: String| {
            let Ok(Source::Image(image)) = reference.parse() else { return None };
            let lookup = self.builtin(&reference).is_none().then(|| self.registries.ping(&image))?;
            Some((reference, tokio::time::timeout(LOOKUP, lookup).await.ok()?.ok()?))
        };
        let distinct =
            std::collections::BTreeSet::from_iter(references.into_iter().filter(|image| is_tag(image)));
        futures::future::join_all(distinct.into_iter().map(resolve)).await.into_iter().flatten().collect()
    }

    /// Asks the policy service, if there is one, whether this may start.
    pub(super) async fn permit(&self, claims: &ClaimsRecord, link_name: Option<&str>) -> Result<(), String> {
        match &self.policy {
            Some(policy) => policy.permit_start(claims, link_name).await,
            None => Ok(()),
        }
    }

    /// Compiles `module` and then records it on the lattice, so that what cannot run owns nothing.
    pub(super) async fn prepare(
        &self,
        module: &mut Module,
        role: Role,
        assignment: Option<&Assignment>,
    ) -> Result<Arc<Guest>, String> {
        let guest = self.compile(module, role).await?;
        if let Some(assignment) = assignment {
            self.lattice.check_assignment(assignment, &Opened::new()).await?;
        }
        let key = &module.record.subject;
        let alias = if assignment.is_some() { Alias::Leave } else { Alias::Take };
        guest.shape().map_or(Ok(()), |shape| self.lattice.snapshot().check_shape(key, shape))?;
        self.lattice
            .register(&module.record, &self.trust, alias)
            .await
            .map_err(|error| with_causes(&error))?;
        self.lattice.put_shape(key, guest.shape()).await.map_err(|error| with_causes(&error))?;
        Ok(guest)
    }

    /// Does all that a start would, short of changing the lattice. The caches then make the start quick.
    pub async fn dry_run(
        &self,
        Prepare { reference, role, assignment, configuration, links, .. }: Prepare,
        sets: &Opened,
    ) -> Result<Prepared, String> {
        let _turn = self.prepares.acquire().await;
        let freshness = Freshness::of(&assignment.digest);
        let role = match role {
            schedule::Role::Actor => Role::Actor,
            schedule::Role::Program => Role::Program,
            schedule::Role::Provider(link_name) => {
                let ProviderCode { record, digest, kind } =
                    self.provider(&reference, &link_name, freshness).await?;
                if let ProviderKind::Builtin(builtin) = kind {
                    let mut environment = self.environment.clone();
                    environment.configuration = configuration;
                    environment.is_stand_in = builtin.info.reference != reference;
                    let provider = builtin.start(environment)?;
                    let snapshot = self.lattice.snapshot().with_sets(sets.clone());
                    for link in links {
                        let checked = provider.check(&snapshot.resolve(&link)?).await;
                        checked.map_err(|error| format!("it cannot serve its link: {error}"))?;
                    }
                }
                return Ok(Prepared {
                    key: record.subject,
                    digest,
                    contracts: Some(vec![record.contract_id]),
                    ..Prepared::default()
                });
            }
        };
        let mut module = self.fetch(&reference, "", freshness).await?;
        let module::Interfaces { imports, exports } =
            module::Interfaces::of(&module.bytes).unwrap_or_default();
        self.compile(&mut module, role).await?;
        self.lattice.check_owner(&module.record, &self.trust).await.map_err(|error| with_causes(&error))?;
        self.lattice.check_assignment(&assignment, sets).await?;
        let Module { record, claims, source_digest: digest, .. } = module;
        Ok(Prepared {
            key: record.subject,
            digest,
            contracts: claims.map(|_| record.capabilities),
            alias: record.call_alias,
            imports,
            exports,
        })
    }

    async fn compile(&self, module: &mut Module, role: Role) -> Result<Arc<Guest>, String> {
        let guest = self
            .runtime
            .load(std::mem::take(&mut module.bytes))
            .await
            .map_err(|error| with_causes(&error))?;
        match role {
            Role::Actor => guest.check_actor().map_err(|error| error.to_string())?,
            Role::Program if guest.is_command() => {}
            Role::Program => {
                return Err("it is not a program: it exports neither _start nor wasi:cli/run; to have it serve calls, \
                     use `wash start actor`".to_owned());
            }
        }
        module.is_command = guest.is_command();
        Ok(guest)
    }

    /// The built-in provider that `reference` starts on this host.
    pub fn builtin(&self, reference: &str) -> Option<&'static BuiltinProvider> {
        self.capabilities
            .find(reference)
            .filter(|builtin| self.stand_ins || builtin.info.reference == reference)
    }

    /// The provider at `reference`, if it may run here under `link_name`.
    pub(super) async fn provider(
        &self,
        reference: &str,
        link_name: &str,
        freshness: Freshness,
    ) -> Result<ProviderCode, String> {
        if let Some(builtin) = self.builtin(reference) {
            let record = builtin_record(&builtin.info);
            self.permit(&record, Some(link_name)).await?;
            return Ok(ProviderCode { record, kind: ProviderKind::Builtin(builtin), digest: String::new() });
        }
        if reference.starts_with(capability::SCHEME) {
            return Err(format!(
                "this host has only these built-in providers: {}",
                self.capabilities.references()
            ));
        }
        let Artifact { bytes, digest, .. } = self.download(reference, freshness).await?;
        // Nothing is unpacked into memory until the archive is known to be trusted.
        let unchecked = bytes.clone();
        let limits = self.environment.limits().clone();
        let claims = off_thread(move || verify_archive(&unchecked, &limits)).await?;
        let record = claims.record();
        if !self.trust.issuers.contains(&record.issuer) {
            return Err(format!(
                "a native provider is not sandboxed, so it runs only if its account is listed; to trust this one, \
                 start the host with {} among its --trusted-issuers",
                record.issuer
            ));
        }
        self.permit(&record, Some(link_name)).await?;
        let directory = self.executables.clone();
        let name = record.name.clone();
        let limits = self.environment.limits().clone();
        let install = move || {
            let target = this_target();
            let program = Archive::read_with(&bytes, |present| present == target, &limits)
                .and_then(|mut archive| archive.take(&target));
            let program = program.map_err(|error| with_causes(&error))?;
            let installed = Executable::install(&directory, &name, &program);
            installed
                .map_err(|error| format!("cannot write its executable into {}: {error}", directory.display()))
        };
        Ok(ProviderCode {
            record,
            kind: ProviderKind::Native(Box::new(claims), off_thread(install).await?),
            digest,
        })
    }

    async fn download(&self, reference: &str, freshness: Freshness) -> Result<Artifact, String> {
        let digest = if let Freshness::Pinned(digest) = &freshness { digest.as_str() } else { "" };
        let source = reference
            .parse()
            .and_then(|source: Source| source.pinned(digest))
            .map_err(|error| with_causes(&error))?;
        let fetch = async {
            let fetched = match freshness {
                Freshness::OrCached => self.registries.fetch(&source, None).await,
                _ => self.registries.fetch_current(&source, None).await,
            };
            match (fetched, &source) {
                (Err(_), Source::Stored(digest)) => self.download_stored(digest).await,
                // Its own words would give the default limit, which need not be this host's.
                (Err(espalier_registry::Error::TooLarge), _) => {
                    Err(format!("it is larger than the limit of {}", self.environment.limits().image))
                }
                (fetched, _) => fetched.map_err(|error| with_causes(&error)),
            }
        };
        let limit = &self.environment.limits().fetch;
        let fetched = tokio::time::timeout(limit.time(), fetch).await;
        match fetched.map_err(|_| format!("it was not fetched within {limit}"))?? {
            artifact if digest.is_empty() || artifact.digest == digest => Ok(artifact),
            _ => Err("it has changed since it was deployed; put it back, or deploy a new version".to_owned()),
        }
    }

    async fn download_stored(&self, digest: &str) -> Result<Artifact, String> {
        let bytes = self
            .artifacts
            .get(digest, self.environment.limits().image.get() as u64)
            .await
            .map_err(|error| error.to_string())?;
        let artifact = self
            .registries
            .keep(bytes.ok_or("the lattice's store does not have it; deploy the manifest's file again")?)
            .await;
        if artifact.digest == digest {
            Ok(artifact)
        } else {
            Err("the lattice's store has other bytes under its digest".to_owned())
        }
    }
}

async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, String> + Send + 'static,
) -> Result<T, String> {
    tokio::task::spawn_blocking(work).await.map_err(|error| error.to_string())?
}

/// An archive's claims, if it is whole and they are valid now.
fn verify_archive(bytes: &[u8], limits: &Limits) -> Result<Claims<ProviderClaims>, String> {
    let claims = Archive::read_with(bytes, |_| false, limits).map_err(|error| with_causes(&error))?.claims;
    claims.check_time(unix_now()).map_err(|error| with_causes(&error))?;
    Ok(claims)
}

fn builtin_record(builtin: &ProviderInfo) -> ClaimsRecord {
    ClaimsRecord {
        subject: builtin.key.to_owned(),
        issuer: BUILTIN_ISSUER.to_owned(),
        name: builtin.name.to_owned(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        revision: "0".to_owned(),
        contract_id: builtin.contract.id.to_owned(),
        ..ClaimsRecord::default()
    }
}

fn identify(
    Artifact { bytes, digest: source_digest, .. }: Artifact,
    limits: &Limits,
) -> Result<Module, String> {
    let claims = module::verify_with(&bytes, limits).map_err(|error| with_causes(&error))?;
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
    Ok(Module { record, claims, digest: hex_sha256(&[&bytes]), source_digest, is_command: false, bytes })
}
