//! A message through each channel of the chat, and the route that the first is seen to take.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use espalier_protocol::Invocation;
use futures::StreamExt;
use serde::Serialize;
use serde_json::Value;

use super::chat::Chat;
use super::stage::Lattice;

pub const POSTED: &str = r#"{"user_name":"Ada","body":"Hello over HTTP"}"#;
pub const REQUESTED: &str = r#"{"user_name":"Bo","body":"Hello over NATS"}"#;
/// Who calls whom for a POST. Whether a call crossed NATS is observed.
const CALLS: [(&str, &str); 6] = [
    ("httpserver", "mcchat/http"),
    ("mcchat/http", "mcchat/api"),
    ("mcchat/api", "mcchat/chatlog"),
    ("mcchat/chatlog", "keyvalue"),
    ("mcchat/api", "mcchat/nats"),
    ("mcchat/nats", "messaging"),
];
const TIMEOUT: Duration = Duration::from_secs(10);

pub struct Shown {
    pub route: Vec<Hop>,
    pub published: Value,
    pub ack: Value,
    pub history: Vec<Value>,
}

#[derive(Serialize)]
pub struct Hop {
    pub from: String,
    pub to: String,
    pub how: String,
    over_nats: bool,
}

pub async fn conversation(lattice: &Lattice, chat: &Chat) -> Result<Shown> {
    let connection = lattice.client.connection();
    let url = format!("{}/messages", chat.url);
    let mut calls =
        connection.nats().subscribe(format!("wasmbus.rpc.{}.>", lattice.client.subjects().lattice())).await?;
    let mut relayed = connection.nats().subscribe("rtchat.messages").await?;
    // Once the hosts have answered this, their leaf nodes know of the subscriptions.
    let places = places(lattice).await?;

    let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(TIMEOUT).build()?;
    fetch(http.post(&url).body(POSTED)).await?;
    let published = tokio::time::timeout(TIMEOUT, relayed.next())
        .await
        .ok()
        .flatten()
        .context("nothing came on rtchat.messages")?;
    calls.unsubscribe().await?;
    let seen: Vec<Invocation> =
        calls.filter_map(async |message| Invocation::decode(&message.payload).ok()).collect().await;
    let hop = |(from, to): (&str, &str)| {
        let ((origin, from), (target, to)) =
            places.get(from).cloned().zip(places.get(to).cloned()).context("part of the chat has stopped")?;
        let crossing =
            seen.iter().find(|call| call.origin.public_key == origin && call.target.public_key == target);
        let how = if crossing.is_some() {
            "signed, over NATS: leaf node, hub, leaf node"
        } else {
            "inside the host"
        };
        Ok(Hop { from, to, how: how.to_owned(), over_nats: crossing.is_some() })
    };

    let ack = connection
        .request("chat.in".to_owned(), REQUESTED.into(), Instant::now() + TIMEOUT)
        .await
        .context("no answer on chat.in")?;
    Ok(Shown {
        route: CALLS.into_iter().map(hop).collect::<Result<_>>()?,
        published: serde_json::from_slice(&published.payload)?,
        ack: serde_json::from_slice(&ack)?,
        history: serde_json::from_str(&fetch(http.get(&url)).await?)?,
    })
}

async fn fetch(request: reqwest::RequestBuilder) -> Result<String> {
    let response = request.send().await?;
    let status = response.status();
    let text = response.text().await?;
    ensure!(status.is_success(), "the chat answered {status}: {text}");
    Ok(text)
}

/// Each name's key, and where it runs, by the hosts' own account.
async fn places(lattice: &Lattice) -> Result<HashMap<String, (String, String)>> {
    let mut places = HashMap::new();
    for (host, _) in &lattice.hosts {
        let inventory = lattice.client.inventory(&host.id).await?;
        let actors = inventory.actors.into_iter().map(|actor| (actor.id, actor.name));
        let providers = inventory.providers.into_iter().map(|provider| (provider.id, provider.name));
        places.extend(
            actors
                .chain(providers)
                .map(|(key, name)| (name.clone(), (key, format!("{name} on {}", host.friendly_name)))),
        );
    }
    Ok(places)
}
