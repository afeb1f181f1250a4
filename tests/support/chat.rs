//! The chat example, with the HTTP server behind one leaf node and all else behind another.

use std::time::Instant;

use serde_json::Value;

use super::{Host, Lattice, Nats, PATIENCE, get, http_client};

pub struct Chat {
    pub lattice: Lattice,
    pub front: Host,
    pub back: Host,
    pub url: String,
    _leaves: [Nats; 2],
}

impl Chat {
    /// Every actor has a count of one, and both hosts have `flags`.
    pub async fn start(flags: &str) -> Self {
        let (hub, leaves) = Nats::hub_and_leaves().await;
        let lattice = Lattice::on(hub).await;
        let host = async |leaf: &Nats| {
            lattice.host(&format!("--nats-port {} --js-domain hub {flags}", leaf.port)).await
        };
        let front = host(&leaves[0]).await;
        let back = host(&leaves[1]).await;
        let run = async |name: &str, claim: &str| {
            lattice.run(&back, &format!("chat_{name}"), name, &format!("-a mcchat/{name} {claim}")).await
        };
        run("api", "").await;
        lattice.provide(&back, "keyvalue", &run("chatlog", "-k").await, "").await;
        lattice.provide(&back, "messaging", &run("nats", "-g").await, "SUBSCRIPTION=chat.in").await;
        let url = lattice.serve(&front, &run("http", "-q").await.key).await;
        Self { lattice, front, back, url, _leaves: leaves }
    }

    pub async fn post(&self, body: impl ToString) -> (u16, Value) {
        let response =
            http_client().post(format!("{}/messages", self.url)).body(body.to_string()).send().await.unwrap();
        (response.status().as_u16(), serde_json::from_slice(&response.bytes().await.unwrap()).unwrap())
    }

    pub async fn request(&self, body: impl ToString) -> Value {
        let reply = self
            .lattice
            .connection
            .request("chat.in".into(), body.to_string().into(), Instant::now() + PATIENCE)
            .await;
        serde_json::from_slice(&reply.unwrap()).unwrap()
    }

    pub async fn history(&self) -> Vec<Value> {
        serde_json::from_str(&get(format!("{}/messages", self.url)).await.1).unwrap()
    }
}
