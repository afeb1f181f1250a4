//! What a link's values say about its broker and subscriptions.

use espalier_client::NatsOptions;
use espalier_protocol::Link;
use espalier_protocol::capability::LinkValue;
use serde::Deserialize;

use super::subjects::{SubjectPolicy, check_queue};
use crate::{Environment, LinkError, values};

pub(super) const VALUES: &[LinkValue] = &[
    LinkValue::new(
        "SUBSCRIPTION",
        "The subjects that the actor gets, joined by commas. subject|group joins a queue group",
    )
    .checked(check_subscriptions),
    LinkValue::new("URI", "The link's own brokers, joined by commas. The default is the lattice's broker")
        .checked(|text| servers(&values::list(text)).map(drop)),
    LinkValue::new("SUBSCRIPTIONS", "What wadm 1.x calls SUBSCRIPTION").checked(check_subscriptions),
    LinkValue::new("CLUSTER_URIS", "What wadm 1.x calls URI")
        .checked(|text| servers(&values::list(text)).map(drop)),
    LinkValue::new("DEFAULT_GROUP", "Links that have the same one share their messages. Manifests set it"),
    LinkValue::new("CLIENT_JWT", "A NATS user's JWT, to log in with"),
    LinkValue::new("CLIENT_SEED", "That user's seed"),
    LinkValue::new("CA_FILE", "With URI or a login, the path of the certificates to trust. It demands TLS"),
    LinkValue::new("CERT_FILE", "The path of a client certificate"),
    LinkValue::new("KEY_FILE", "The path of its private key"),
    values::CONFIG_FILE,
    values::CONFIG_B64,
    values::CONFIG_JSON,
];

/// Each subject, with its queue group if it has one.
fn subscriptions(items: &[String], policy: &SubjectPolicy) -> Result<Vec<(String, Option<String>)>, String> {
    let read = |(item, number): (&String, usize)| {
        let (subject, queue) = match item.split_once('|') {
            Some((subject, queue)) => (subject.trim(), Some(queue.trim())),
            None => (item.trim(), None),
        };
        let checked = policy.check_subscription(subject).and(queue.map_or(Ok(()), check_queue));
        checked
            .map(|()| (subject.to_owned(), queue.map(str::to_owned)))
            .map_err(|why| format!("item {number}: {why}"))
    };
    items.iter().zip(1..).map(read).collect()
}

fn check_subscriptions(text: &str) -> Result<(), String> {
    subscriptions(&values::list(text), &SubjectPolicy::of_any_lattice()).map(drop)
}

fn servers(uris: &[String]) -> Result<Vec<async_nats::ServerAddr>, String> {
    let servers: Result<_, _> = uris.iter().map(|uri| uri.parse()).collect();
    servers.map_err(|_| "expected nats://host:port or tls://host:port, joined by commas".to_owned())
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Document {
    subscriptions: Vec<String>,
    cluster_uris: Vec<String>,
    auth_jwt: Option<String>,
    auth_seed: Option<String>,
    ping_interval_sec: Option<u16>,
}

pub(super) struct Settings {
    /// Each subject, with its queue group if the link names one.
    pub subscriptions: Vec<(String, Option<String>)>,
    /// `None` if the link uses the lattice's broker with the host's login.
    pub broker: Option<NatsOptions>,
}

impl Settings {
    pub async fn read(
        link: &Link,
        environment: &Environment,
        policy: &SubjectPolicy,
    ) -> Result<Self, LinkError> {
        let mut document: Document = values::document(
            link,
            environment.settings().unwrap_or_default(),
            &environment.limits().link_file,
        )
        .await?;
        document.subscriptions.extend(
            ["SUBSCRIPTION", "SUBSCRIPTIONS"]
                .iter()
                .filter_map(|name| link.value(name))
                .flat_map(values::list),
        );
        let subscriptions = subscriptions(&document.subscriptions, policy)
            .map_err(|rule| LinkError::invalid("SUBSCRIPTION", rule))?;

        let uris =
            link.value("URI").or(link.value("CLUSTER_URIS")).map_or(document.cluster_uris, values::list);
        let given = |name: &str, otherwise: Option<String>| {
            link.value(name).map(str::to_owned).or(otherwise).filter(|text| !text.is_empty())
        };
        let jwt = given("CLIENT_JWT", document.auth_jwt);
        let seed = given("CLIENT_SEED", document.auth_seed);
        let has_certificate = ["CERT_FILE", "KEY_FILE"].iter().any(|name| link.value(name).is_some());
        if uris.is_empty() && jwt.is_none() && seed.is_none() && !has_certificate {
            // To apply it would let a link choose which servers are trusted with the host's login.
            if link.value("CA_FILE").is_some() {
                tracing::warn!(
                    actor = link.actor_id,
                    "ignoring CA_FILE, as a link with no URI or login uses the host's own connection settings; \
                     give it a URI, or give the host --tls-ca-file"
                );
            }
            return Ok(Self { subscriptions, broker: None });
        }
        if jwt.is_some() && seed.is_none() {
            return Err(LinkError::missing("CLIENT_SEED", "a JWT needs its user's seed"));
        }
        // The host's own login never goes to a link's broker.
        let mut broker = environment.rpc.clone();
        broker.log_out();
        if !uris.is_empty() {
            broker = NatsOptions::default();
            broker.limits = environment.limits().clone();
            broker.servers = servers(&uris).map_err(|rule| LinkError::invalid("URI", rule))?;
        }
        broker.jwt = jwt;
        broker.seed = seed;
        broker.tls_identity = match (link.value("CERT_FILE"), link.value("KEY_FILE")) {
            (Some(chain), Some(key)) => Some((chain.into(), key.into())),
            (None, None) => None,
            (None, _) => return Err(LinkError::missing("CERT_FILE", "a key needs its certificate")),
            (_, None) => return Err(LinkError::missing("KEY_FILE", "a certificate needs its key")),
        };
        broker.tls_ca_file = link.value("CA_FILE").map(Into::into).or(broker.tls_ca_file);
        broker.ping_interval = document
            .ping_interval_sec
            .filter(|seconds| *seconds > 0)
            .map(|seconds| std::time::Duration::from_secs(seconds.into()));
        Ok(Self { subscriptions, broker: Some(broker) })
    }
}
