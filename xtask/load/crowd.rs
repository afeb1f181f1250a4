//! Fills a lattice, much sooner than a `wash` command for each thing would. Its files go into the current directory.
//!
//! `NATS_PORT actors COUNT HOST`, `NATS_PORT links COUNT PORT`, or `NATS_PORT applications COUNT PORT`.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use espalier_claims::{ActorClaims, Claims, KeyKind, KeyPair, module};
use espalier_client::{Client, Connection, NatsOptions};
use espalier_protocol::app::{Operation, Phase, Request};
use espalier_protocol::command::Scale;
use espalier_protocol::{DEFAULT_CONTROL_PREFIX, Link, Subjects};
use futures::{StreamExt, TryStreamExt};
use serde_json::json;

const HTTP_SERVER: &str = "VAG3QITQQ2ODAOWB5TTQSDJ53XK3SHBEIFNK4AYJ5RKAX2UNSCAPHA5M";
const CONTRACT: &str = "wasmcloud:httpserver";
const AT_ONCE: usize = 4;
const PATIENCE: Duration = Duration::from_secs(600);

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let [nats_port, what, count, place] = &words[..] else { bail!("expected NATS_PORT WHAT COUNT PLACE") };
    let connection = Connection::open(&NatsOptions::new("127.0.0.1", nats_port.parse()?), "crowd").await?;
    let client = Client::new(connection, Subjects::new("default", DEFAULT_CONTROL_PREFIX)?)
        .with_timeouts(|timeouts| timeouts.reply = PATIENCE);
    let count: usize = count.parse()?;
    let account = KeyKind::Account.generate()?;
    let add = async |number: usize| match what.as_str() {
        "actors" => start(&client, place, actor(&account, number)?).await,
        "links" => link(&client, place, number).await,
        "applications" => deploy(&client, place, number, actor(&account, number)?).await,
        _ => bail!("expected actors, links or applications"),
    };
    futures::stream::iter(0..count).map(&add).buffer_unordered(AT_ONCE).try_collect::<()>().await?;
    if what == "applications" { deployed(&client).await } else { Ok(()) }
}

/// The reference of a new actor with the alias `a<number>`, which answers every call with that alias.
fn actor(account: &KeyPair, number: usize) -> Result<String> {
    let alias = format!("a{number}");
    let text = format!(
        r#"(module
            (import "wasmbus" "__guest_response" (func $respond (param i32 i32)))
            (memory (export "memory") 1)
            (data (i32.const 0) "\{:02x}{alias}")
            (func (export "__guest_call") (param i32 i32) (result i32)
                (call $respond (i32.const 0) (i32.const {})) (i32.const 1)))"#,
        0xa0 + alias.len(),
        1 + alias.len()
    );
    let file = std::path::absolute(format!("{alias}.wasm"))?;
    let name = Some(alias.clone());
    let caps = Some(vec![CONTRACT.to_owned()]);
    let details = ActorClaims { name, caps, call_alias: Some(alias), ..ActorClaims::default() };
    let claims = Claims::new(account, KeyKind::Module.generate()?.public_key(), details);
    std::fs::write(&file, module::sign(&wat::parse_str(text)?, claims, account)?)?;
    Ok(format!("file://{}", file.display()))
}

async fn start(client: &Client, host: &str, actor_ref: String) -> Result<()> {
    client.scale_actor(Scale { host_id: host.to_owned(), actor_ref, count: 1, ..Scale::default() }).await?;
    Ok(())
}

async fn link(client: &Client, port: &str, number: usize) -> Result<()> {
    let link = Link {
        actor_id: KeyKind::Module.generate()?.public_key(),
        provider_id: HTTP_SERVER.to_owned(),
        link_name: "default".to_owned(),
        contract_id: CONTRACT.to_owned(),
        values: [("PORT".to_owned(), port.to_owned()), ("PATH".to_owned(), format!("/link{number}"))].into(),
        ..Link::default()
    };
    client.put_link(&link).await?;
    Ok(())
}

async fn deploy(client: &Client, port: &str, number: usize, image: String) -> Result<()> {
    let name = format!("app{number}");
    let values = json!({ "PORT": port, "PATH": format!("/app{number}") });
    let link = json!({ "type": "linkdef", "properties": { "target": "web", "values": values } });
    let components = json!([
        { "name": "actor", "type": "actor", "properties": { "image": image }, "traits": [link] },
        { "name": "web", "type": "capability", "properties": { "image": "builtin://httpserver" } },
    ]);
    let manifest = json!({
        "apiVersion": "core.oam.dev/v1beta1", "kind": "Application", "metadata": { "name": name },
        "spec": { "components": components },
    });
    client.put_application(manifest.to_string()).await?;
    client.application(Operation::Deploy, &name, &Request::default()).await?;
    Ok(())
}

async fn deployed(client: &Client) -> Result<()> {
    let started = Instant::now();
    while let Some(late) = client.applications().await?.iter().find(|app| app.status != Phase::Deployed) {
        ensure!(started.elapsed() < PATIENCE, "{} is not deployed: {:?}", late.name, late.status_message);
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    Ok(())
}
