//! `wash logs`.

use std::collections::BTreeSet;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, Result};
use clap::Args;
use espalier_client::{Client, Error};
use espalier_protocol::logs::{Channel, Line, LogQuery};
use espalier_protocol::program::{ProgramState, ProgramSummary};
use espalier_protocol::text::printable;
use futures::StreamExt;
use futures::future::try_join_all;
use futures::stream::FuturesUnordered;
use serde_json::{Value, json};

use super::{LatticeArgs, Names};
use crate::output::{Format, Report, note};

/// How often `--follow` looks for further hosts.
const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// How long a follower waits for NATS to come back.
const OUTAGE: Duration = Duration::from_secs(60);

/// Show what an actor or a program has printed and logged, on any host
#[derive(Args)]
#[command(after_help = "Examples:\n  wash logs hello\n  wash logs -f ticker --tail 10")]
pub struct Logs {
    /// A program's name, or an actor's key or name
    guest: String,
    /// Go on showing new lines, until a program has ended
    #[arg(short, long)]
    follow: bool,
    /// Start this many lines before the end [default: all that hosts keep]
    #[arg(short = 'n', long, value_name = "LINES")]
    tail: Option<usize>,
    /// Start each line with its time
    #[arg(long)]
    timestamps: bool,
    /// Only this host's lines
    #[arg(long, value_name = "HOST")]
    host_id: Option<String>,
    #[command(flatten)]
    lattice: LatticeArgs,
}

/// One guest on one host.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Source {
    pub host: String,
    pub host_name: String,
    /// An actor's key, or a program's instance id.
    pub guest: String,
    pub is_program: bool,
}

impl Logs {
    pub async fn run(self, format: Format) -> Result<Report> {
        let client = self.lattice.connect_for(None).await?;
        let sources = self.sources(&client).await?;
        let printer = Printer { format, timestamps: self.timestamps, names_hosts: sources.len() > 1 };
        if self.follow {
            return self.follow(&client, sources, printer).await.map(|()| Report::default());
        }
        let pages = try_join_all(sources.iter().map(|source| source.read(&client, self.tail))).await?;
        let mut lines: Vec<(&Source, Line)> = sources
            .iter()
            .zip(pages)
            .flat_map(|(source, lines)| lines.into_iter().map(move |line| (source, line)))
            .collect();
        let speakers: BTreeSet<_> = lines.iter().map(|(source, _)| *source).collect();
        if speakers.len() > 1 {
            lines.sort_by_key(|(_, line)| line.time_ms);
        }
        lines.drain(..lines.len().saturating_sub(self.tail.unwrap_or(usize::MAX)));
        if format == Format::Json {
            let lines: Vec<Value> = lines.iter().map(|(source, line)| to_json(source, line)).collect();
            return Ok(Report::new("", json!({ "lines": lines })));
        }
        let printer = Printer { names_hosts: speakers.len() > 1, ..printer };
        let _ = lines.iter().all(|(source, line)| printer.print(source, line));
        Ok(Report::default())
    }

    async fn sources(&self, client: &Client) -> Result<BTreeSet<Source>> {
        let names = Names::new(client);
        let chosen = futures::future::OptionFuture::from(self.host_id.as_ref().map(|host| names.host(host)))
            .await
            .transpose()?;
        let source = |host: &str, host_name: &str, guest: &str, is_program: bool| {
            let source =
                Source { host: host.into(), host_name: host_name.into(), guest: guest.into(), is_program };
            chosen.as_ref().is_none_or(|chosen| chosen == host).then_some(source)
        };
        let inventories = names.inventories().await?;
        let programs = |is_meant: &dyn Fn(&ProgramSummary) -> bool| -> BTreeSet<Source> {
            let all =
                inventories.iter().flat_map(|host| host.programs.iter().map(move |program| (host, program)));
            all.filter(|(_, program)| is_meant(program))
                .filter_map(|(host, program)| {
                    source(&host.host_id, &host.friendly_name, &program.instance_id, true)
                })
                .collect()
        };
        let named = programs(&|program| program.name == self.guest);
        if !named.is_empty() {
            return Ok(named);
        }
        let key = names.actor(&self.guest).await?;
        let hosts = names.hosts().await?.iter().filter(|host| host.is_ours());
        let mut sources = programs(&|program| program.actor_id == key);
        sources.extend(hosts.filter_map(|host| source(&host.id, &host.friendly_name, &key, false)));
        Ok(sources)
    }

    async fn follow(&self, client: &Client, mut known: BTreeSet<Source>, printer: Printer) -> Result<()> {
        let follow = |source: Source, tail: Option<usize>| async move {
            let mut is_read = true;
            let outcome = source.follow(client, tail, |line| {
                is_read = printer.print(&source, &line);
                is_read
            });
            let outcome =
                outcome.await.with_context(|| format!("no more lines from host {}", source.host_name));
            outcome.map(|_| is_read)
        };
        let mut followers: FuturesUnordered<_> =
            known.iter().cloned().map(|source| follow(source, self.tail)).collect();
        let look = || {
            Box::pin(async {
                tokio::time::sleep(POLL_INTERVAL).await;
                self.sources(client).await.unwrap_or_default()
            })
        };
        let mut found = look();
        loop {
            tokio::select! {
                outcome = followers.next() => match outcome {
                    Some(Ok(true)) => {}
                    Some(Err(error)) if followers.is_empty() => return Err(error),
                    Some(Err(error)) => note(format!("warning: {error:#}")),
                    Some(Ok(false)) | None => return Ok(()),
                },
                sources = &mut found => {
                    followers.extend(sources.into_iter().filter(|source| known.insert(source.clone())).map(|source| follow(source, None)));
                    found = look();
                }
            }
        }
    }
}

impl Source {
    async fn read(&self, client: &Client, tail: Option<usize>) -> Result<Vec<Line>> {
        let mut query = LogQuery { guest: self.guest.clone(), tail, ..LogQuery::default() };
        let mut lines = Vec::new();
        // A guest that prints faster than this reads would never let it end.
        for _ in 0..16 {
            let page = client.logs(&self.host, &query).await?;
            lines.extend(page.lines);
            query.from = Some(page.next);
            if !page.has_more {
                break;
            }
        }
        Ok(lines)
    }

    /// Passes on lines while `hear` wants them, and the guest may say more. It gives a program's last state.
    pub async fn follow(
        &self,
        client: &Client,
        tail: Option<usize>,
        mut hear: impl FnMut(Line) -> bool,
    ) -> Result<Option<ProgramSummary>, Error> {
        let mut query = LogQuery { guest: self.guest.clone(), tail, ..LogQuery::default() };
        let mut program = None;
        let mut has_ended = false;
        let mut heard = Instant::now();
        loop {
            let page = match client.logs(&self.host, &query).await {
                // The connection comes back by itself, and the host keeps the lines meanwhile.
                Err(Error::Request(_)) if query.from.is_some() && heard.elapsed() < OUTAGE => {
                    tokio::time::sleep(POLL_INTERVAL).await;
                    continue;
                }
                page => page?,
            };
            heard = Instant::now();
            if page.missed > 0 {
                note(format!("warning: {} lines were dropped before they could be read", page.missed));
            }
            let is_quiet = page.lines.is_empty();
            if !page.lines.into_iter().all(&mut hear) || has_ended && !page.has_more {
                return Ok(program);
            }
            if self.is_program && is_quiet {
                let programs = client.inventory(&self.host).await?.programs;
                program = programs.into_iter().find(|program| program.instance_id == self.guest);
                has_ended = program.as_ref().is_none_or(|program| program.state == ProgramState::Exited);
            }
            // After some lines, a program is likely to have ended, so the next look is at once.
            query.from = Some(page.next);
            query.wait = !has_ended && (is_quiet || !self.is_program);
        }
    }
}

fn to_json(source: &Source, line: &Line) -> Value {
    let mut json = json!(line);
    json["host_id"] = json!(source.host);
    json
}

#[derive(Clone, Copy, Default)]
pub struct Printer {
    format: Format,
    timestamps: bool,
    names_hosts: bool,
}

impl Printer {
    /// A guest's standard error goes to ours. It says whether anyone is still reading.
    pub fn print(self, source: &Source, line: &Line) -> bool {
        if self.format == Format::Json {
            return writeln!(io::stdout(), "{}", to_json(source, line)).is_ok();
        }
        let mut start = String::new();
        if self.timestamps {
            start = format!(
                "{} ",
                humantime::format_rfc3339_millis(
                    UNIX_EPOCH + Duration::from_millis(line.time_ms.min(1 << 47))
                )
            );
        }
        start.extend(self.names_hosts.then(|| format!("{} | ", printable(&source.host_name))));
        if !matches!(line.channel, Channel::Stdout | Channel::Stderr) {
            start += &format!("{:?} ", line.channel).to_uppercase();
        }
        // Only a terminal would obey escapes, and a pipe is owed the text as it was.
        let text = |is_terminal: bool| match is_terminal || line.text.contains('\n') {
            true => line.text.split('\t').map(printable).collect::<Vec<_>>().join("\t"),
            false => line.text.clone(),
        };
        match line.channel {
            Channel::Stderr => writeln!(io::stderr(), "{start}{}", text(io::stderr().is_terminal())).is_ok(),
            _ => writeln!(io::stdout(), "{start}{}", text(io::stdout().is_terminal())).is_ok(),
        }
    }
}
