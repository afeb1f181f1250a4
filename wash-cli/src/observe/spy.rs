//! `wash spy`.

use std::collections::HashMap;
use std::io::{self, Write};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Result, bail, ensure};
use clap::Args;
use espalier_client::{Client, Error};
use espalier_protocol::spy::{Body, CapturedCall, SpyQuery};
use espalier_protocol::text::printable;
use espalier_protocol::{Entity, HostSummary};
use futures::future::join_all;
use serde_json::json;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::calls;
use crate::capabilities;
use crate::ctl::{LatticeArgs, Names};
use crate::output::{Format, Report, note};

/// How often it looks for further hosts.
const POLL_INTERVAL: Duration = Duration::from_secs(2);

/// Print each call to and from an actor, on any host, until Ctrl-C
#[derive(Args)]
#[command(after_help = "Examples:\n  wash spy hello\n  wash spy hello -o json --count 10")]
pub struct Spy {
    /// The actor's key, name or alias
    actor: String,
    /// Exit after this many calls
    #[arg(short = 'n', long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Also print the headers and fields that are named like secrets
    #[arg(long)]
    show_secrets: bool,
    #[command(flatten)]
    lattice: LatticeArgs,
}

/// A call, and the name of the host that saw it.
type Sighting = (String, CapturedCall);

impl Spy {
    pub async fn run(self, format: Format) -> Result<Report> {
        let client = self.lattice.connect_for(None).await?;
        let names = Names::new(&client);
        let query =
            SpyQuery { actor_id: names.actor(&self.actor).await?, watcher: uuid::Uuid::new_v4().to_string() };
        let (ours, classic): (Vec<_>, Vec<_>) = names.hosts().await?.iter().partition(|host| host.is_ours());
        ensure!(!ours.is_empty(), "only classic hosts are running, and they cannot be spied on");
        classic.iter().for_each(|host| {
            note(format!("warning: {} is a classic host, and shows nothing", host.friendly_name))
        });
        // Once these have answered, no call is missed.
        for started in join_all(ours.iter().map(|host| client.spy(&host.id, &query))).await {
            started?;
        }
        let builtins =
            capabilities().providers().map(|builtin| (builtin.key.to_owned(), builtin.name.to_owned()));
        let claims = client.claims().await?.into_iter().map(|claims| (claims.subject, claims.name));
        let known: HashMap<String, String> = claims.chain(builtins).collect();
        note(format!("Spying on {}. Ctrl-C ends it.", query.actor_id));

        let (sender, mut sightings) = mpsc::channel::<Sighting>(256);
        let print = async {
            for _ in 0..self.count.unwrap_or(u64::MAX) {
                let Some((host, seen)) = sightings.recv().await else { break };
                if writeln!(io::stdout(), "{}", self.describe(&host, &seen, &known, format)).is_err() {
                    break;
                }
            }
        };
        tokio::select! {
            () = print => {}
            _ = tokio::signal::ctrl_c() => {}
            outcome = follow_all(&client, &query, ours.into_iter().cloned().collect(), sender) => outcome?,
        }
        Ok(Report::default())
    }

    fn describe(
        &self,
        host: &str,
        seen: &CapturedCall,
        known: &HashMap<String, String>,
        format: Format,
    ) -> String {
        let decode = |body: &Body, is_head: bool| {
            let mut value = calls::decode(body, is_head);
            if !self.show_secrets {
                calls::mask(&mut value);
            }
            value
        };
        let name =
            |entity: &Entity| calls::short(entity, known.get(&entity.public_key).map_or("", String::as_str));
        let CapturedCall {
            origin, target, operation, is_remote, is_streamed, trace_id, micros, error, ..
        } = seen;
        let hide =
            |message: &str| if self.show_secrets { message.to_owned() } else { calls::mask_text(message) };
        let error = error.as_ref().map(|(kind, message)| (kind, hide(message)));
        let request = decode(&seen.request, *is_streamed);
        let reply = (error.is_none() && !is_streamed).then(|| decode(&seen.reply, false));
        let since = Duration::from_millis(seen.time_ms.min(u64::from(u32::MAX) * 1000));
        let time = humantime::format_rfc3339_millis(UNIX_EPOCH + since).to_string();
        if format == Format::Json {
            let error = error.as_ref().map(|(kind, message)| json!({ "kind": kind, "message": message }));
            let line = json!({
                "time": time, "host": host, "origin": origin, "origin_name": name(origin), "target": target,
                "target_name": name(target), "operation": operation, "remote": is_remote, "streamed": is_streamed,
                "micros": micros, "trace_id": trace_id, "request": request, "reply": reply, "error": error,
            });
            return line.to_string();
        }
        let place = if *is_remote { "remote" } else { "local" };
        let took = calls::duration(*micros as f64);
        let trace = trace_id.as_ref().map(|id| format!(", trace {id}")).unwrap_or_default();
        let head = format!(
            "{time} {} -> {}  {operation}  ({place}, {took}, on {host}{trace})",
            name(origin),
            name(target)
        );
        let outcome = match (error, reply) {
            (Some((kind, message)), _) => format!("  ! {}: {message}", kind.name()),
            (None, Some(reply)) => format!("  < {reply}"),
            (None, None) => "  < (streamed)".to_owned(),
        };
        [head, format!("  > {request}"), outcome].map(|line| printable(&line).into_owned()).join("\n")
    }
}

/// Follows `hosts`, and those that join or come back.
async fn follow_all(
    client: &Client,
    query: &SpyQuery,
    mut hosts: Vec<HostSummary>,
    sender: mpsc::Sender<Sighting>,
) -> Result<()> {
    let mut tasks = JoinSet::new();
    let mut followed = std::collections::HashSet::new();
    loop {
        for host in hosts.into_iter().filter(|host| host.is_ours() && followed.insert(host.id.clone())) {
            tasks.spawn(follow(client.clone(), query.clone(), host, sender.clone()));
        }
        tokio::time::sleep(POLL_INTERVAL).await;
        while let Some(ended) = tasks.try_join_next() {
            match ended? {
                (_, Error::Refused(why)) => bail!("{why}"),
                (host, why) => {
                    note(format!("warning: calls on {} are no longer shown: {why}", host.friendly_name));
                    followed.remove(&host.id);
                }
            }
        }
        hosts = client.hosts().await.unwrap_or_default();
    }
}

async fn follow(
    client: Client,
    query: SpyQuery,
    host: HostSummary,
    sender: mpsc::Sender<Sighting>,
) -> (HostSummary, Error) {
    let mut is_newcomer = true;
    loop {
        let page = match client.spy(&host.id, &query).await {
            Ok(page) => page,
            Err(error) => return (host, error),
        };
        for seen in page.calls {
            let _ = sender.send((host.friendly_name.clone(), seen)).await;
        }
        if page.is_first && !is_newcomer {
            note(format!(
                "warning: calls on {} were missed while the output was not read",
                host.friendly_name
            ));
        }
        is_newcomer = false;
        if page.missed > 0 {
            note(format!("warning: {} calls on {} came too fast to show", page.missed, host.friendly_name));
        }
    }
}
