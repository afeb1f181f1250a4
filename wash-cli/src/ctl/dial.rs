//! A call to an actor from outside any host.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use espalier_claims::{Cluster, KeyKind, KeyPair};
use espalier_client::{Bodies, Caller, Client, Connection, Envelopes};
use espalier_protocol::{Call, Entity};
use espalier_store::JetStream;
use serde_json::{Value, json};

use super::LatticeArgs;
use super::payload::{self, Binary};
use crate::output::Report;

/// A little longer than a host allows by default, so that the host's own reason arrives.
pub const TIMEOUT: Duration = Duration::from_secs(11);

/// An operation and its body.
pub struct Request {
    actor: Arc<Entity>,
    /// One in WAVE has `()` after the function's name.
    operation: String,
    body: Bytes,
}

impl Request {
    /// `argument` gives what follows the operation, if anything does, and is told whether that is to be WAVE.
    pub async fn new(
        control: &Client,
        actor: &str,
        given: &str,
        argument: Option<impl FnOnce(bool) -> Result<String>>,
    ) -> Result<Self> {
        let operation = given.trim();
        let is_component = || async { control.shape(actor).await.is_ok_and(|shape| shape.is_some()) };
        let has_argument = argument.is_some();
        let argument = |is_wave: bool| argument.map_or(Ok(String::new()), |argument| argument(is_wave));
        let (operation, body) = match operation.strip_suffix(')').and_then(|call| call.split_once('(')) {
            Some((name, arguments)) => {
                ensure!(!has_argument, "give the arguments once: in the brackets, or after the name");
                ensure!(
                    is_component().await,
                    "no component is known by that key, so it takes no WAVE; give an operation, and then JSON"
                );
                (format!("{}()", name.trim()), arguments.to_owned().into())
            }
            None if operation.starts_with(|first: char| first.is_ascii_lowercase())
                && is_component().await =>
            {
                (format!("{operation}()"), argument(true)?.into())
            }
            None => (given.to_owned(), payload::from_json(&argument(false)?)?.into()),
        };
        Ok(Self { actor: Arc::new(Entity::actor(actor)), operation, body })
    }

    /// Sends it over `connection`. Large bodies pass through the JetStream `domain`, or else the hosts'.
    pub async fn send(
        &self,
        control: &Client,
        connection: Connection,
        cluster_key: KeyPair,
        domain: Option<String>,
        timeout: Duration,
    ) -> Result<Bytes> {
        let domain = js_domain(control, domain).await?;
        let cluster = Arc::new(Cluster::new(cluster_key, &[]));
        let subjects = control.subjects().clone();
        let bodies = Bodies::new(connection.clone(), &subjects, domain.as_deref());
        let envelopes = Envelopes::new(cluster, &KeyKind::Server.generate()?.public_key(), bodies.clone());
        // The actor is its own origin, because a classic host refuses one that it has no claims for.
        let Self { actor, operation, body } = self;
        let call = Call::new(
            actor.clone(),
            actor.clone(),
            operation.clone(),
            body.clone(),
            Instant::now() + timeout,
        );
        let reply = Caller::new(connection, subjects, envelopes).call(call).await;
        bodies.settled().await;
        Ok(reply?)
    }

    /// Its `reply`, decoded.
    pub fn report(&self, reply: &[u8], binary: Binary) -> Report {
        let response = match self.operation.ends_with("()") {
            true => String::from_utf8_lossy(reply).into(),
            false => payload::to_json(reply, binary),
        };
        let text = if let Value::String(text) = &response { text.clone() } else { format!("{response:#}") };
        Report::new(text, json!({ "response": response }))
    }
}

/// The JetStream that the flags or the context of `lattice` name, or else the hosts'.
pub async fn jetstream(control: &Client, lattice: &LatticeArgs) -> Result<JetStream> {
    let domain = js_domain(control, lattice.js_domain.clone().or(lattice.context()?.js_domain)).await?;
    Ok(JetStream::new(control.connection().clone(), domain.as_deref()))
}

/// The JetStream domain that is `given`, or else the hosts'. An empty one is none.
pub async fn js_domain(control: &Client, given: Option<String>) -> Result<Option<String>> {
    let domain = if given.is_some() { given } else { domain_of_hosts(control.clone()).await };
    let domain = domain.filter(|domain| !domain.is_empty());
    domain.iter().try_for_each(|domain| espalier_protocol::check_token("--js-domain", domain))?;
    Ok(domain)
}

/// The JetStream domain of the first host to answer.
async fn domain_of_hosts(control: Client) -> Option<String> {
    let quick = control.with_timeouts(|timeouts| {
        (timeouts.reply, timeouts.quiet) = (Duration::from_secs(1), Some(Duration::ZERO))
    });
    quick.hosts().await.ok()?.into_iter().find_map(|host| host.js_domain)
}
