//! The example actors on the demo's lattice, and the route that a request is seen to take.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use espalier_claims::{ActorClaims, Claims, KeyKind, KeyPair, module};
use espalier_client::Client;
use espalier_contracts::httpserver;
use espalier_protocol::command::{LinkQuery, Scale, StartProvider};
use espalier_protocol::{DEFAULT_LINK_NAME, Invocation, Link};
use espalier_providers::Builtin;
use futures::StreamExt;
use serde::Serialize;

use super::stage::{Lattice, if_free};

/// `cargo xtask examples` builds these from `examples/`.
const HELLO: &[u8] = include_bytes!("../../guests/hello.wasm");
const GREETER: &[u8] = include_bytes!("../../guests/greeter.wasm");
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Shown {
    pub url: String,
    pub response: String,
    pub route: Vec<Hop>,
    /// The greeter's reference.
    pub greeter: String,
}

#[derive(Serialize)]
pub struct Hop {
    pub from: String,
    pub to: String,
    pub how: String,
    over_nats: bool,
}

pub async fn run(lattice: &Lattice, directory: &Path) -> Result<Shown> {
    let (client, [(front, _), (back, _)]) = (&lattice.client, &lattice.hosts);
    let account = KeyKind::Account.generate()?;
    let named = |name: &str| ActorClaims { name: Some(name.to_owned()), ..ActorClaims::default() };
    let hello = sign(
        HELLO,
        ActorClaims { caps: Some(vec![httpserver::CONTRACT.into()]), ..named("hello") },
        &account,
        directory,
    )?;
    let greeter = sign(
        GREETER,
        ActorClaims { call_alias: Some("greeter".into()), ..named("greeter") },
        &account,
        directory,
    )?;
    for (host, (actor_id, actor_ref)) in [(back, greeter.clone()), (front, hello.clone())] {
        client
            .scale_actor(Scale {
                host_id: host.id.clone(),
                actor_id,
                actor_ref,
                count: 16,
                ..Scale::default()
            })
            .await?;
    }
    let server = Builtin::find("builtin://httpserver").context("this build has no HTTP server")?;
    let start = StartProvider {
        host_id: front.id.clone(),
        provider_ref: server.reference.into(),
        ..StartProvider::default()
    };
    client.start_provider(start).await?;
    let base = match serve(client, &hello.0, server, if_free(8080).unwrap_or(0)).await {
        Ok(base) => base,
        Err(_) => serve(client, &hello.0, server, 0).await?,
    };

    let url = format!("{base}/greet?name=Ada");
    let (response, seen) = observe(client, &url).await?;
    let places = places(lattice).await?;
    let hop = |from: &str, to: &str| {
        let crossing =
            seen.iter().find(|call| call.origin.public_key == from && call.target.public_key == to);
        let how = match crossing {
            Some(call) => format!("{}, signed, over NATS: leaf node, hub, leaf node", call.operation),
            None => "inside the host: the hub saw nothing".to_owned(),
        };
        let place = |key: &str| places.get(key).cloned().unwrap_or_else(|| key.to_owned());
        Hop { from: place(from), to: place(to), how, over_nats: crossing.is_some() }
    };
    let route = vec![hop(server.key, &hello.0), hop(&hello.0, &greeter.0)];
    Ok(Shown { url, response, route, greeter: greeter.1 })
}

/// The key of the signed actor, and a reference to it.
fn sign(wasm: &[u8], details: ActorClaims, account: &KeyPair, directory: &Path) -> Result<(String, String)> {
    let key = KeyKind::Module.generate()?.public_key();
    let file =
        std::path::absolute(directory)?.join(format!("{}_s.wasm", details.name.as_deref().unwrap_or(&key)));
    std::fs::write(&file, module::sign(wasm, Claims::new(account, key.clone(), details), account)?)?;
    Ok((key, format!("file://{}", file.display())))
}

/// Links `actor` to the HTTP server, and gives the URL at which that then listens.
async fn serve(client: &Client, actor: &str, server: &Builtin, port: u16) -> Result<String> {
    let link = Link {
        actor_id: actor.to_owned(),
        provider_id: server.key.to_owned(),
        link_name: DEFAULT_LINK_NAME.to_owned(),
        contract_id: server.contract.to_owned(),
        values: [("PORT".to_owned(), port.to_string())].into(),
    };
    let query = LinkQuery { revision: client.put_link(&link).await?, actor_id: Some(actor.to_owned()) };
    let status = client.link_reports(&query).await?.into_iter().flat_map(|report| report.links).next();
    let detail = status.context("the HTTP server has not taken its link")?.detail;
    Ok(detail.strip_prefix("listening on ").with_context(|| detail.clone())?.to_owned())
}

/// The response to a GET of `url`, and the calls that passed the hub meanwhile.
async fn observe(client: &Client, url: &str) -> Result<(String, Vec<Invocation>)> {
    let connection = client.connection();
    let mut calls =
        connection.nats().subscribe(format!("wasmbus.rpc.{}.>", client.subjects().lattice())).await?;
    // Once the hosts have answered this, their leaf nodes know of the subscription.
    client.hosts().await?;
    let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(PATIENCE).build()?;
    let response = http.get(url).send().await?;
    let (status, text) = (response.status(), response.text().await?);
    ensure!(status.is_success(), "GET {url} gave {status}: {text}");
    connection.round_trip(PATIENCE).await?;
    calls.unsubscribe().await?;
    let seen = calls.filter_map(async |message| Invocation::decode(&message.payload).ok()).collect().await;
    Ok((text.trim_end().to_owned(), seen))
}

/// What each key is called and where it runs, by the hosts' own account.
async fn places(lattice: &Lattice) -> Result<HashMap<String, String>> {
    let mut places = HashMap::new();
    for (host, _) in &lattice.hosts {
        let inventory = lattice.client.inventory(&host.id).await?;
        let actors = inventory.actors.into_iter().map(|actor| (actor.id, actor.name));
        let providers = inventory.providers.into_iter().map(|provider| (provider.id, provider.name));
        places.extend(
            actors.chain(providers).map(|(key, name)| (key, format!("{name} on {}", host.friendly_name))),
        );
    }
    Ok(places)
}
