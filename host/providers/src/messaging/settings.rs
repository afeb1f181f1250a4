//! What a link's values say about its broker and subscriptions.

use espalier_client::NatsOptions;
use espalier_protocol::Link;
use serde::Deserialize;

use super::subjects::{Guard, check_queue};
use crate::{Environment, LinkError, values};

/// `SUBSCRIPTIONS` and `CLUSTER_URIS` are what the manifests of wadm 1.x call the first two.
pub(super) const NAMES: &[&str] = &[
    "SUBSCRIPTION",
    "URI",
    "SUBSCRIPTIONS",
    "CLUSTER_URIS",
    "DEFAULT_GROUP",
    "CLIENT_JWT",
    "CLIENT_SEED",
    "CA_FILE",
    "CERT_FILE",
    "KEY_FILE",
    "config_file",
    "config_b64",
    "config_json",
];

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
    pub async fn read(link: &Link, environment: &Environment, guard: &Guard) -> Result<Self, LinkError> {
        values::warn_of_unknown(link, NAMES);
        let mut document: Document =
            values::document(link, environment.settings().unwrap_or_default()).await?;
        document.subscriptions.extend(
            ["SUBSCRIPTION", "SUBSCRIPTIONS"]
                .iter()
                .filter_map(|name| link.value(name))
                .flat_map(values::list),
        );
        let mut subscriptions = Vec::new();
        for (index, subscription) in document.subscriptions.iter().enumerate() {
            let (subject, queue) = match subscription.split_once('|') {
                Some((subject, queue)) => (subject.trim(), Some(queue.trim())),
                None => (subscription.trim(), None),
            };
            let invalid =
                |why: String| LinkError::invalid("SUBSCRIPTION", format!("item {}: {why}", index + 1));
            guard.check_subscription(subject).and(queue.map_or(Ok(()), check_queue)).map_err(invalid)?;
            subscriptions.push((subject.to_owned(), queue.map(str::to_owned)));
        }

        let uris =
            link.value("URI").or(link.value("CLUSTER_URIS")).map_or(document.cluster_uris, values::list);
        let given = |name: &str, otherwise: Option<String>| {
            link.value(name).map(str::to_owned).or(otherwise).filter(|text| !text.is_empty())
        };
        let (jwt, seed) = (given("CLIENT_JWT", document.auth_jwt), given("CLIENT_SEED", document.auth_seed));
        let has_certificate = ["CERT_FILE", "KEY_FILE"].iter().any(|name| link.value(name).is_some());
        if uris.is_empty() && jwt.is_none() && seed.is_none() && !has_certificate {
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
            broker.servers = uris.iter().map(|uri| uri.parse()).collect::<Result<_, _>>().map_err(|_| {
                LinkError::invalid("URI", "expected nats://host:port or tls://host:port, joined by commas")
            })?;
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
