//! Load on JetStream: messages alone, commands, and the traffic of commands with no host.

use anyhow::Result;
use async_nats::jetstream::{self, consumer::pull, stream};
use bytes::Bytes;
use futures::StreamExt;

use crate::{measure, repeat};

/// The subject of the commands that [`relay`] takes.
pub const QUEUE: &str = "queue";
/// The accounts that each caller of [`commands`] takes in turn.
const KEYS: usize = 10;

fn command(kind: &str, caller: usize, turn: usize) -> String {
    let key = format!("k{caller}-{}", turn % KEYS);
    let reply_to = format!("cc.outcomes.c{caller}");
    serde_json::json!({ "command_type": kind, "key": key, "data": { "amount": 1 }, "reply_to": reply_to })
        .to_string()
}

/// Each caller adds commands that nobody takes to a stream in files, and waits for each ack.
pub async fn publish(nats: async_nats::Client, callers: usize, seconds: u64) -> Result<()> {
    let stream = jetstream::new(nats.clone()).get_or_create_stream("stored").await?;
    stream.purge().await?;
    let caller = |number: usize| {
        let nats = nats.clone();
        let message = command("deposit", number, 0);
        async move || nats.request("stored", message.clone().into()).await.is_ok()
    };
    measure((0..callers).map(|number| tokio::spawn(repeat(caller(number), seconds))), seconds).await
}

/// Each caller sends commands for the bank's accounts to `subject`, and waits for each outcome.
pub async fn commands(
    nats: async_nats::Client,
    subject: &'static str,
    callers: usize,
    seconds: u64,
) -> Result<()> {
    let caller = |number: usize| {
        let nats = nats.clone();
        async move {
            let mut outcomes = nats.subscribe(format!("cc.outcomes.c{number}")).await?;
            let mut turn = 0;
            let mut send = async move |kind: &'static str| {
                turn += 1;
                let is_queued = nats.request(subject, command(kind, number, turn).into()).await.is_ok();
                is_queued
                    && outcomes
                        .next()
                        .await
                        .is_some_and(|outcome| outcome.payload.starts_with(br#"{"outcome":"accepted""#))
            };
            for _ in 0..KEYS {
                send("open").await;
            }
            anyhow::Ok(async move || send("deposit").await)
        }
    };
    let ready = futures::future::try_join_all((0..callers).map(caller)).await?;
    measure(ready.into_iter().map(|caller| tokio::spawn(repeat(caller, seconds))), seconds).await
}

/// The least that a command costs in a queue, a log and a bucket: it is written to each, and twice delivered and acked.
/// There is no guest, no order and no guarantee.
pub async fn relay(nats: async_nats::Client) -> Result<()> {
    let jetstream = jetstream::new(nats.clone());
    let states = stream::Config {
        name: "states".into(),
        subjects: vec!["states.*".into()],
        max_messages_per_subject: 1,
        ..Default::default()
    };
    jetstream.get_or_create_stream(states).await?;
    for (name, retention) in
        [(QUEUE, stream::RetentionPolicy::WorkQueue), ("log", stream::RetentionPolicy::Limits)]
    {
        let _ = jetstream.delete_stream(name).await;
        let stream = jetstream
            .create_stream(stream::Config { name: name.into(), retention, ..Default::default() })
            .await?;
        let consumer = stream
            .create_consumer(pull::Config { durable_name: Some(name.into()), ..Default::default() })
            .await?;
        let messages = consumer.messages().await?;
        let nats = nats.clone();
        tokio::spawn(messages.for_each_concurrent(None, move |message| {
            let nats = nats.clone();
            async move {
                if let Err(error) = async { pass_on(&nats, message?).await }.await {
                    eprintln!("a message was not relayed: {error}");
                }
            }
        }));
    }
    Ok(())
}

async fn pass_on(nats: &async_nats::Client, message: jetstream::Message) -> Result<()> {
    if message.subject.as_str() == QUEUE {
        nats.request("log", message.payload.clone()).await?;
    } else {
        let command: serde_json::Value = serde_json::from_slice(&message.payload)?;
        let [key, reply_to] =
            ["key", "reply_to"].map(|field| command[field].as_str().unwrap_or_default().to_owned());
        nats.request(format!("states.{key}"), Bytes::from_static(br#"{"balance":1}"#)).await?;
        nats.publish(reply_to, Bytes::from_static(br#"{"outcome":"accepted"}"#)).await?;
    }
    message.ack().await.map_err(anyhow::Error::from_boxed)
}
