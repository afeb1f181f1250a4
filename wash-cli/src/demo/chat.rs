//! Putting the chat on the demo's lattice: HTTP on the first host, and all else on the second.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use espalier_claims::{ActorClaims, Claims, KeyKind, module};
use espalier_client::Client;
use espalier_protocol::command::{LinkQuery, Scale, StartProvider};
use espalier_protocol::{DEFAULT_LINK_NAME, Link};

use super::stage::Lattice;
use crate::launch::nats_server::if_free;

/// Each actor's alias, its module as `cargo xtask examples` builds it, its host, and its provider.
const ACTORS: [(&str, &[u8], usize, Option<&str>); 4] = [
    ("mcchat/chatlog", include_bytes!("../../guests/chat_chatlog.wasm"), 1, Some("builtin://keyvalue")),
    ("mcchat/api", include_bytes!("../../guests/chat_api.wasm"), 1, None),
    ("mcchat/nats", include_bytes!("../../guests/chat_nats.wasm"), 1, Some("builtin://messaging")),
    ("mcchat/http", include_bytes!("../../guests/chat_http.wasm"), 0, Some("builtin://httpserver")),
];

pub struct Chat {
    /// Where its page is.
    pub url: String,
    /// The reference of the API's module.
    pub api: String,
}

pub async fn deploy(lattice: &Lattice, directory: &Path) -> Result<Chat> {
    let client = &lattice.client;
    let account = KeyKind::Account.generate()?;
    let mut links = HashMap::new();
    let mut references = HashMap::new();
    for (alias, wasm, host, provider) in ACTORS {
        let host_id = lattice.hosts[host].0.id.clone();
        let provider = provider.and_then(crate::app::builtin);
        let actor_id = KeyKind::Module.generate()?.public_key();
        let caps = provider.map(|provider| vec![provider.contract.id.to_owned()]);
        let details = ActorClaims {
            name: Some(alias.into()),
            call_alias: Some(alias.into()),
            caps,
            ..ActorClaims::default()
        };
        let file = std::path::absolute(directory)?.join(format!("{}_s.wasm", alias.replace('/', "_")));
        std::fs::write(
            &file,
            module::sign(wasm, Claims::new(&account, actor_id.clone(), details), &account)?,
        )?;
        let actor_ref = format!("file://{}", file.display());
        references.insert(alias, actor_ref.clone());
        client
            .scale_actor(Scale { host_id: host_id.clone(), actor_ref, count: 16, ..Scale::default() })
            .await?;

        let Some(provider) = provider else { continue };
        client
            .start_provider(StartProvider {
                host_id,
                provider_ref: provider.reference.into(),
                ..StartProvider::default()
            })
            .await?;
        let provider_id = provider.key.to_owned();
        let contract_id = provider.contract.id.to_owned();
        links.insert(
            provider.name,
            Link {
                actor_id,
                provider_id,
                contract_id,
                link_name: DEFAULT_LINK_NAME.into(),
                ..Link::default()
            },
        );
    }

    put(client, &links["keyvalue"], "BUCKET", "chat").await?;
    put(client, &links["messaging"], "SUBSCRIPTION", "chat.in").await?;
    // The usual port is easier to type, but another program may take it at any moment.
    let listening =
        match put(client, &links["httpserver"], "PORT", &if_free(8080).unwrap_or(0).to_string()).await {
            Ok(listening) => listening,
            Err(_) => put(client, &links["httpserver"], "PORT", "0").await?,
        };
    Ok(Chat {
        url: listening.trim_start_matches("listening on ").to_owned(),
        api: references["mcchat/api"].clone(),
    })
}

/// Puts `link` with one value, and gives what its provider then says that it does.
async fn put(client: &Client, link: &Link, name: &str, value: &str) -> Result<String> {
    let link = Link { values: [(name.to_owned(), value.to_owned())].into(), ..link.clone() };
    let query = LinkQuery { revision: client.put_link(&link).await?, actor_id: Some(link.actor_id.clone()) };
    let status = client
        .link_reports(&client.hosts().await?, &query)
        .await?
        .into_iter()
        .flat_map(|report| report.links)
        .next();
    let status =
        status.with_context(|| format!("no provider has taken the link for {}", link.contract_id))?;
    ensure!(status.ready, "the link for {} is not served: {}", link.contract_id, status.detail);
    Ok(status.detail)
}
