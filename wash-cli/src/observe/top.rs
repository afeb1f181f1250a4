//! `wash top`.

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::{Args, ValueEnum};
use crossterm::event::{Event, EventStream, KeyCode, KeyModifiers};
use espalier_client::{Client, Error};
use espalier_protocol::Entity;
use espalier_protocol::text::{excerpt, with_causes};
use futures::StreamExt;
use futures::future::join_all;
use serde_json::{Value, json};
use tokio::sync::watch;

use super::calls::{duration, short};
use super::figures::{Flow, Service};
use super::screen::Screen;
use super::{Figures, Window};
use crate::ctl::LatticeArgs;
use crate::launch::process::Signals;
use crate::output::{Format, Report, list};

const INTERVAL: Duration = Duration::from_secs(1);
const KEYS: &str = "[a]ctors  [p]roviders  [c]alls  [h]osts   arrows scroll   [q]uit";

/// Show the busiest actors, providers, calls and hosts, live
#[derive(Args)]
#[command(after_help = "Examples:\n  wash top\n  wash top calls --once")]
pub struct Top {
    /// What to show first
    #[arg(value_enum, default_value_t)]
    view: View,
    /// Measure for a second, print, and exit. So it does with -o json, or without a terminal
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    lattice: LatticeArgs,
}

#[derive(Clone, Copy, Default, ValueEnum)]
enum View {
    #[default]
    Actors,
    Providers,
    Calls,
    Hosts,
}

impl Top {
    pub async fn run(self, format: Format) -> Result<Report> {
        let client = self.lattice.connect().await?;
        let mut window = Window::default();
        let first = measure(&client, &mut window).await?;
        if self.once || format == Format::Json || !io::stdout().is_terminal() {
            tokio::time::sleep(INTERVAL).await;
            let figures = measure(&client, &mut window).await?;
            return Ok(Report::new(table(&figures, self.view), to_json(&figures)));
        }
        let (latest, shown) = watch::channel(Ok(first));
        let mut signals = Signals::new()?;
        let follow = async {
            loop {
                tokio::time::sleep(INTERVAL).await;
                let figures = measure(&client, &mut window).await;
                latest.send_modify(|latest| *latest = figures.map_err(|error| with_causes(error.as_ref())));
            }
        };
        tokio::select! {
            outcome = show(client.subjects().lattice(), shown, self.view) => outcome?,
            () = signals.next() => {}
            () = follow => {}
        }
        Ok(Report::default())
    }
}

async fn measure(client: &Client, window: &mut Window) -> Result<Figures> {
    let mut hosts = client.hosts().await?;
    ensure!(!hosts.is_empty(), Error::NoHosts(client.subjects().lattice().to_owned()));
    hosts.retain(|host| host.is_ours());
    ensure!(!hosts.is_empty(), "only classic hosts are running, and they count no calls");
    let readings = join_all(hosts.iter().map(|host| client.stats(&host.id))).await;
    let (readings, failures): (Vec<_>, Vec<_>) = readings.into_iter().partition(Result::is_ok);
    if readings.is_empty() {
        failures.into_iter().try_for_each(|failure| failure.map(drop))?;
    }
    let mut figures = window.advance(readings.into_iter().flatten());
    for host in hosts {
        figures.hosts.entry(host.id).and_modify(|figures| figures.name = host.friendly_name);
    }
    Ok(figures)
}

async fn show(
    lattice: &str,
    mut latest: watch::Receiver<Result<Figures, String>>,
    mut view: View,
) -> Result<()> {
    let screen = Screen::take()?;
    let mut keys = EventStream::new();
    let mut first = 0;
    loop {
        let (summary, rows) = match &*latest.borrow_and_update() {
            Ok(figures) => (summary(figures), table(figures, view)),
            Err(why) => (format!("error: {why}"), "Trying again".to_owned()),
        };
        let rows: Vec<&str> = rows.lines().collect();
        let room = screen.rows().saturating_sub(4);
        first = first.min(rows.len().saturating_sub(room + 1));
        let head = [format!("Lattice {lattice}: {summary}"), KEYS.to_owned(), String::new()];
        let body = rows.iter().take(1).chain(rows.iter().skip(first + 1)).map(|row| (*row).to_owned());
        screen.draw(&head.into_iter().chain(body).collect::<Vec<_>>(), 3)?;
        let event = tokio::select! {
            event = keys.next() => event.transpose()?,
            _ = latest.changed() => continue,
        };
        let Some(event) = event else { return Ok(()) };
        let Event::Key(key) = event else { continue };
        (view, first) = match key.code {
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return Ok(()),
            KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
            KeyCode::Char('a') => (View::Actors, 0),
            KeyCode::Char('p') => (View::Providers, 0),
            KeyCode::Char('c') => (View::Calls, 0),
            KeyCode::Char('h') => (View::Hosts, 0),
            KeyCode::Down => (view, first + 1),
            KeyCode::Up => (view, first.saturating_sub(1)),
            KeyCode::PageDown => (view, first + room),
            KeyCode::PageUp => (view, first.saturating_sub(room)),
            _ => (view, first),
        };
    }
}

fn summary(figures: &Figures) -> String {
    let sum = |part: fn(&Flow) -> f64| figures.hosts.values().fold(0.0, |sum, host| sum + part(&host.flow));
    let hosts = figures.hosts.len();
    let actors = figures.actors.len();
    format!(
        "hosts {hosts}, actors {actors}, calls/s {:.1}, errors/s {:.1}",
        sum(|flow| flow.rate),
        sum(|flow| flow.error_rate)
    )
}

/// `all`, the busiest first.
fn busiest<'a, K, V>(all: impl IntoIterator<Item = (K, &'a V)>, flow: fn(&V) -> &Flow) -> Vec<(K, &'a V)> {
    let mut all: Vec<_> = all.into_iter().collect();
    all.sort_by(|(_, a), (_, b)| flow(b).rate.total_cmp(&flow(a).rate));
    all
}

fn table(figures: &Figures, view: View) -> String {
    let name = |entity: &Entity| {
        let known = figures.actors.get(&entity.public_key).or(figures.providers.get(entity));
        short(entity, known.map_or("", |known| &known.name))
    };
    let rates = |flow: &Flow| [flow.rate, flow.remote_rate, flow.error_rate].map(|rate| format!("{rate:.1}"));
    let row = |(name, service): (String, &Service)| {
        let [rate, remote, errors] = rates(&service.flow);
        let time = |micros: Option<f64>| micros.map_or("-".to_owned(), duration);
        let memory = ByteSize(service.memory_bytes).to_string();
        let queued = service.queued.to_string();
        let instances = service.instances.to_string();
        [
            excerpt(&name, 32),
            rate,
            remote,
            errors,
            time(service.p50_micros),
            time(service.p99_micros),
            queued,
            instances,
            memory,
            service.flow.calls.to_string(),
        ]
    };
    let services = |what: &str, all: Vec<(String, &Service)>| {
        let headings =
            [what, "CALLS/S", "REMOTE/S", "ERRORS/S", "P50", "P99", "QUEUED", "INSTANCES", "MEMORY", "CALLS"];
        list(headings, busiest(all, |service| &service.flow).into_iter().map(row), "None is running.")
    };
    match view {
        View::Actors => services(
            "ACTOR",
            figures.actors.iter().map(|(key, actor)| (name(&Entity::actor(key)), actor)).collect(),
        ),
        View::Providers => services(
            "PROVIDER",
            figures.providers.iter().map(|(key, provider)| (name(key), provider)).collect(),
        ),
        View::Hosts => {
            services("HOST", figures.hosts.values().map(|host| (host.name.clone(), host)).collect())
        }
        View::Calls => {
            let rows = busiest(&figures.edges, |flow| flow).into_iter().map(|((from, to), flow)| {
                let [rate, remote, errors] = rates(flow);
                let why = flow.latest_error.clone().unwrap_or_default();
                [name(from), name(to), rate, remote, errors, flow.calls.to_string(), why]
            });
            list(
                ["FROM", "TO", "CALLS/S", "REMOTE/S", "ERRORS/S", "CALLS", "LATEST ERROR"],
                rows,
                "No call has been made yet.",
            )
        }
    }
}

fn to_json(figures: &Figures) -> Value {
    let with = |mut figures: Value, more: Value| {
        more.as_object().into_iter().flatten().for_each(|(name, value)| figures[name] = value.clone());
        figures
    };
    let keyed = |(id, service): (&String, &Service)| with(json!(service), json!({ "id": id }));
    json!({
        "hosts": Value::from_iter(figures.hosts.iter().map(keyed)),
        "actors": Value::from_iter(figures.actors.iter().map(keyed)),
        "providers": Value::from_iter(figures.providers.iter().map(|(entity, service)| with(json!(service), json!(entity)))),
        "calls": Value::from_iter(figures.edges.iter().map(|((from, to), flow)| with(json!(flow), json!({ "from": from, "to": to })))),
    })
}
