//! The world of a guest that runs alone: keys in memory, blobs in a temporary directory, and HTTP.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytes::Bytes;
use espalier_contracts::{blobstore, httpclient, keyvalue};
use espalier_node::CallLimits;
use espalier_protocol::CallErrorKind::{Failed, NoLink, NotPermitted, Unreachable};
use espalier_protocol::stream::{INCOMING, RequestHead, Streams};
use espalier_protocol::{
    Call, CallError, CallResult, DEFAULT_CONTROL_PREFIX, Entity, Link, StringMap, Subjects,
};
use espalier_providers::{Binding, CallOptions, Environment, LinkedActor};
use espalier_runtime::{Guest, Host, HostCall};
use tempfile::TempDir;
use tokio::sync::OnceCell;

use crate::output::note;

pub struct Standalone {
    pub actor: Arc<Entity>,
    variables: Vec<(String, String)>,
    config: StringMap,
    allowed_hosts: Option<String>,
    keys: Arc<dyn Binding>,
    blobs: OnceCell<(Arc<dyn Binding>, TempDir)>,
    http: OnceCell<Arc<dyn Binding>>,
}

impl Standalone {
    pub fn new(
        actor: Entity,
        variables: Vec<(String, String)>,
        config: StringMap,
        allowed_hosts: Option<&str>,
    ) -> Self {
        Self {
            actor: actor.into(),
            variables,
            config,
            allowed_hosts: allowed_hosts.map(str::to_owned),
            keys: espalier_providers::in_memory(),
            blobs: OnceCell::new(),
            http: OnceCell::new(),
        }
    }

    /// Serves `guest` until the binding is closed.
    pub async fn serve(self: Arc<Self>, guest: Arc<Guest>, address: SocketAddr) -> Result<Arc<dyn Binding>> {
        let served = Served(Some((guest, self.clone())));
        self.bind("httpserver", ("ADDRESS", &address.to_string()), served)
            .await
            .context("cannot serve at --address")
    }

    /// Links a built-in provider that needs no NATS.
    async fn bind(
        &self,
        provider: &str,
        (name, value): (&str, &str),
        actor: Served,
    ) -> Result<Arc<dyn Binding>> {
        let builtin = crate::capabilities()
            .find(&format!("builtin://{provider}"))
            .context("the provider is missing")?;
        let values = [(name.to_owned(), value.to_owned())].into();
        let link = Link { actor_id: self.actor.public_key.clone(), values, ..Link::default() };
        let environment =
            Environment::new(Subjects::new("default", DEFAULT_CONTROL_PREFIX)?, Default::default());
        Ok(builtin.start(environment).map_err(anyhow::Error::msg)?.bind(&link, Arc::new(actor)).await?)
    }

    async fn provider(&self, contract: &str) -> Result<&Arc<dyn Binding>, CallError> {
        let failed = |error: anyhow::Error| Unreachable.because(format!("{error:#}"));
        match (contract, &self.allowed_hosts) {
            (keyvalue::CONTRACT, _) => Ok(&self.keys),
            (blobstore::CONTRACT, _) => {
                let open = async || {
                    let directory = tempfile::tempdir()?;
                    let root = directory.path().to_string_lossy().into_owned();
                    Ok((self.bind("blobstore-fs", ("ROOT", &root), Served(None)).await?, directory))
                };
                self.blobs.get_or_try_init(open).await.map(|(binding, _)| binding).map_err(failed)
            }
            (httpclient::CONTRACT, Some(hosts)) => {
                let open = || self.bind("httpclient", ("ALLOWED_HOSTS", hosts), Served(None));
                self.http.get_or_try_init(open).await.map_err(failed)
            }
            (httpclient::CONTRACT, None) => {
                Err(NotPermitted.because("it may send no HTTP requests; allow some with --allowed-hosts"))
            }
            _ => Err(NoLink
                .because(format!("`wash run` has no lattice, so nothing serves {contract}; use `wash dev`"))),
        }
    }
}

#[async_trait::async_trait]
impl Host for Standalone {
    async fn call(&self, during: &Call, request: HostCall) -> CallResult {
        let target = Entity::provider("", &request.namespace, "").into();
        let mut call =
            Call::new(self.actor.clone(), target, request.operation, request.body, during.deadline);
        call.streams = request.streams;
        self.provider(&request.namespace).await?.call(call).await
    }

    fn timeout(&self) -> Duration {
        CallLimits::default().timeout
    }

    fn variables(&self) -> Vec<(String, String)> {
        self.variables.clone()
    }

    fn config(&self) -> Vec<(String, Bytes)> {
        self.config.iter().map(|(key, value)| (key.clone(), value.clone().into())).collect()
    }
}

/// The guest as a provider sees it. Only the HTTP server calls it.
struct Served(Option<(Arc<Guest>, Arc<Standalone>)>);

impl Served {
    async fn send(&self, operation: &'static str, body: Bytes, streams: Option<Streams>) -> CallResult {
        let (guest, standalone) =
            self.0.clone().ok_or_else(|| NoLink.because("only HTTP requests reach a guest of `wash run`"))?;
        let mut call = Call::new(
            standalone.actor.clone(),
            standalone.actor.clone(),
            operation,
            body,
            Instant::now() + standalone.timeout(),
        );
        call.streams = streams;
        let work = async move {
            guest.call(call, standalone).await.inspect_err(|error| note(format!("error: {error}")))
        };
        tokio::spawn(work).await.map_err(|error| Failed.because(error.to_string()))?
    }
}

#[async_trait::async_trait]
impl LinkedActor for Served {
    async fn call(&self, operation: &'static str, body: Bytes, _: CallOptions) -> CallResult {
        self.send(operation, body, None).await
    }

    async fn stream(&self, head: Box<RequestHead>, streams: Streams, _: CallOptions) -> CallResult {
        self.send(INCOMING, head.encode(), Some(streams)).await
    }

    fn takes_streams(&self) -> bool {
        self.0.as_ref().is_some_and(|(guest, _)| guest.shape().is_some())
    }

    fn other_links(&self) -> Vec<Link> {
        Vec::new()
    }
}
