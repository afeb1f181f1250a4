//! A NATS server, a user of it, and the hosts that they start.

use std::ops::Deref;
use std::process::Command;
use std::time::Instant;

use espalier_client::{Connection, NatsOptions};
use serde_json::Value;

use super::{Actor, HTTPSERVER, Nats, PATIENCE, Process, User, eventually, text};

pub struct Lattice {
    pub nats: Nats,
    /// For a test to speak the protocol itself.
    pub connection: Connection,
    user: User,
}

pub struct Host {
    pub process: Process,
    pub id: String,
}

impl Host {
    /// Waits until its metrics have the sample `line`, and gives them all. It needs `--metrics-address`.
    pub async fn measures(&self, line: &str) -> String {
        let url = self.process.prints("serving metrics at ").await;
        eventually(line, async || {
            Some(super::get(&url).await.1).filter(|page| page.lines().any(|sample| sample == line))
        })
        .await
    }

    /// Waits until the value of its metric `series` is over `floor`.
    pub async fn measures_more(&self, series: &str, floor: u64) {
        let url = self.process.prints("serving metrics at ").await;
        eventually(series, async || {
            let page = super::get(&url).await.1;
            let value: u64 = page.lines().find_map(|line| line.strip_prefix(series))?.trim().parse().ok()?;
            (value > floor).then_some(())
        })
        .await
    }

    pub async fn start(mut command: Command) -> Self {
        Self::ready(Process::spawn(&mut command)).await
    }

    pub async fn ready(mut process: Process) -> Self {
        let id = eventually("the host", async || {
            assert!(process.is_running(), "the host has ended");
            Some(process.log().split_once("Host ")?.1.get(..56)?.to_owned())
        });
        Self { id: id.await, process }
    }
}

impl Deref for Lattice {
    type Target = User;

    fn deref(&self) -> &User {
        &self.user
    }
}

impl Lattice {
    pub async fn start() -> Self {
        Self::on(Nats::with_jetstream().await).await
    }

    pub async fn on(nats: Nats) -> Self {
        let mut options = NatsOptions::new("127.0.0.1", nats.port);
        options.is_for_guests = true;
        let connection = Connection::open(&options, "test").await.unwrap();
        let user = User::of(nats.port);
        user.share_compiled_code();
        Self { user, nats, connection }
    }

    /// A host that loads files, and whose calls have time to spare unless `flags` say otherwise.
    pub async fn host(&self, flags: &str) -> Host {
        let mut command = self.wash(&format!("host {flags}"));
        command.env("WASMCLOUD_ALLOW_FILE_LOAD", "1").env("WASMCLOUD_CALL_TIMEOUT_MS", "60000");
        Host::start(command).await
    }

    /// Signs the guest `kind` as `name`, and starts it on `host` with a count of one.
    pub async fn run(&self, host: &Host, kind: &str, name: &str, flags: &str) -> Actor {
        let actor = self.sign(kind, name, flags).await;
        self.scale(host, &actor, 1).await;
        actor
    }

    pub async fn scale(&self, host: &Host, actor: &Actor, count: u32) {
        self.ok(format!("ctl scale actor {} {} {} --count {count}", host.id, actor.key, actor.reference()))
            .await;
    }

    /// Starts the HTTP server on `host`, links the actor `key` to it, and gives its URL.
    pub async fn serve(&self, host: &Host, key: &str) -> String {
        self.ok(format!("start provider builtin://httpserver --host-id {}", host.id)).await;
        self.link(key).await
    }

    /// Starts the built-in provider `name` on `host`, and links `actor` to it.
    pub async fn provide(&self, host: &Host, name: &str, actor: &Actor, values: &str) {
        let started = self.ok(format!("start provider builtin://{name} --host-id {}", host.id)).await;
        self.ok(format!("link put {} {name} {} {values}", actor.key, text(&started["contract_id"]))).await;
    }

    pub async fn link(&self, key: &str) -> String {
        self.ok(format!("link put {key} {HTTPSERVER} wasmcloud:httpserver PORT=0")).await;
        self.urls(key, 1).await.remove(0)
    }

    /// Waits until `count` HTTP servers serve the actor `key`.
    pub async fn urls(&self, key: &str, count: usize) -> Vec<String> {
        eventually("the link to be served", async || {
            let links = self.ok("get links").await;
            let link = links["links"]
                .as_array()?
                .iter()
                .find(|link| link["actor_id"] == key && link["provider_id"] == HTTPSERVER)?;
            let url =
                |status: &Value| Some(text(&status["detail"]).strip_prefix("listening on ")?.to_owned());
            link["status"]
                .as_array()?
                .iter()
                .map(url)
                .collect::<Option<Vec<_>>>()
                .filter(|urls| urls.len() == count)
        })
        .await
    }

    /// The reply to a control request, such as `ping.hosts`, with any body at all.
    pub async fn request(&self, subject: &str, body: impl ToString) -> Value {
        let subject = format!("wasmbus.ctl.default.{subject}");
        let reply =
            self.connection.request(subject, body.to_string().into(), Instant::now() + PATIENCE).await;
        serde_json::from_slice(&reply.unwrap()).unwrap()
    }

    /// Waits until the lines of `guest` hold all of `parts`, and gives them as `channel: text`.
    pub async fn logs(&self, guest: &str, parts: &[&str]) -> String {
        eventually(&format!("{parts:?} in the logs"), async || {
            let line = |line: &Value| format!("{}: {}\n", text(&line["channel"]), text(&line["text"]));
            let lines: String =
                self.ok(format!("logs {guest}")).await["lines"].as_array()?.iter().map(line).collect();
            parts.iter().all(|part| lines.contains(part)).then_some(lines)
        })
        .await
    }

    pub async fn inventory(&self, host: &Host) -> Value {
        self.request(&format!("get.{}.inv", host.id), "").await
    }

    pub async fn subscribe(&self, subject: &str) -> async_nats::Subscriber {
        let subscription = self.connection.nats().subscribe(subject.to_owned()).await.unwrap();
        self.connection.round_trip(PATIENCE).await.unwrap();
        subscription
    }

    /// Ends `subscription`, and gives everything that the server had sent to it.
    pub async fn heard(&self, mut subscription: async_nats::Subscriber) -> Vec<async_nats::Message> {
        self.connection.round_trip(PATIENCE).await.unwrap();
        subscription.unsubscribe().await.unwrap();
        futures::StreamExt::collect(subscription).await
    }

    /// One of the lattice's buckets, such as `LATTICEDATA`.
    pub async fn bucket(&self, name: &str) -> async_nats::jetstream::kv::Store {
        async_nats::jetstream::new(self.connection.nats().clone())
            .get_key_value(format!("{name}_default"))
            .await
            .unwrap()
    }
}
