//! `wash demo`: a whole lattice on this machine, and a chat across it.

mod chat;
mod observe;
mod stage;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::json;

use self::chat::Chat;
use self::stage::{Lattice, Stage};
use crate::launch::nats_binary::NatsBinary;
use crate::launch::process::Signals;
use crate::output::{Format, Report, table};
use crate::ui::{Access, DashboardArgs};

/// Start a hub, two leaf nodes and two hosts, and run a chat of four actors across them
#[derive(Args)]
#[command(after_help = "Examples:\n  wash demo\n  wash demo --once")]
pub struct Demo {
    /// Clean up and exit after the first messages
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    binary: NatsBinary,
    #[command(flatten)]
    ui: DashboardArgs,
}

impl Demo {
    pub async fn run(self, format: Format) -> Result<Report> {
        let mut signals = Signals::new()?;
        let mut stage = Stage::new()?;
        let outcome = async {
            let report = tokio::select! {
                report = self.perform(&mut stage) => report?,
                () = signals.next() => bail!("interrupted"),
            };
            format.print(&report)?;
            if !self.once {
                signals.next().await;
            }
            Ok(Report::default())
        }
        .await;
        stage.clear().await;
        outcome
    }

    async fn perform(&self, stage: &mut Stage) -> Result<Report> {
        let lattice = stage.set(&self.binary.find().await?).await?;
        let chat = chat::deploy(&lattice, stage.directory()).await?;
        let shown = observe::conversation(&lattice, &chat).await?;
        let access = async { Ok(Access::with_stored_key(lattice.client.clone())) };
        let dashboard = if self.once { None } else { self.ui.open(access).await? };
        let seen = dashboard.as_ref().map(|url| format!("The dashboard is at {url}\n")).unwrap_or_default();
        let ending = match self.once {
            true => "Without --once, the lattice stays up for you to try things on.".to_owned(),
            false => format!(
                "{seen}Open {} in a browser to chat, or try these in another terminal:\n{}\n\nCtrl-C stops it all.",
                chat.url,
                indent(&suggestions(&lattice, &chat))
            ),
        };
        let route = table(
            shown.route.iter().map(|hop| [hop.from.clone(), format!("-> {}", hop.to), hop.how.clone()]),
        );
        let sections = [
            ("A lattice is running:".to_owned(), layout(&lattice)),
            (format!("POST {}/messages {} went this way:", chat.url, observe::POSTED), route),
            ("A NATS subscriber on rtchat.messages heard:".to_owned(), shown.published.to_string()),
            (format!("A NATS request on chat.in, {}, got:", observe::REQUESTED), shown.ack.to_string()),
            (
                format!("GET {}/messages gives:", chat.url),
                shown.history.iter().map(|message| format!("{message}\n")).collect(),
            ),
        ];
        let text =
            sections.map(|(heading, body)| format!("{heading}\n{}\n\n", indent(&body))).concat() + &ending;
        let hosts: Vec<_> = lattice
            .hosts
            .iter()
            .map(|(host, port)| json!({ "id": host.id, "name": host.friendly_name, "nats_port": port }))
            .collect();
        let json = json!({
            "nats_port": lattice.hub_port, "hosts": hosts, "url": chat.url, "route": shown.route,
            "published": shown.published, "ack": shown.ack, "history": shown.history, "dashboard": dashboard,
        });
        Ok(Report::new(text, json))
    }
}

fn layout(lattice: &Lattice) -> String {
    let hub = [
        "NATS hub".to_owned(),
        format!("127.0.0.1:{}", lattice.hub_port),
        "holds links, claims and the history in JetStream".to_owned(),
    ];
    let leaves = lattice.hosts.iter().map(|(host, port)| {
        [
            "leaf node".to_owned(),
            format!("127.0.0.1:{port}"),
            format!("serves host {}  {}", host.friendly_name, host.id),
        ]
    });
    table([hub].into_iter().chain(leaves))
}

fn suggestions(lattice: &Lattice, chat: &Chat) -> String {
    let wash = own_name();
    let front = &lattice.hosts[0].0.friendly_name;
    let port = if lattice.hub_port == 4222 { String::new() } else { format!(" -p {}", lattice.hub_port) };
    let quoted = |word: &str| format!("'{}'", word.replace('\'', r"'\''"));
    let wash = if wash.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c)) {
        wash
    } else {
        quoted(&wash)
    };
    [
        format!(r#"curl {}/messages -d '{{"user_name":"Cy","body":"Hello"}}'"#, chat.url),
        format!("{wash} top{port}"),
        format!("{wash} get inventory{port}"),
        format!("{wash} get links{port}"),
        format!(
            "{wash} scale actor {front} {} --count 4{port}   # a second copy of the API",
            quoted(&chat.api)
        ),
        format!("{wash} stop provider keyvalue{port}   # now the page says what is missing"),
        format!("{wash} start provider keyvalue{port}   # and the history is back"),
    ]
    .join("\n")
}

/// `wash` if that is how the PATH finds this program, and its whole path otherwise.
fn own_name() -> String {
    let Ok(program) = std::env::current_exe() else { return "wash".to_owned() };
    let path = std::env::var_os("PATH").unwrap_or_default();
    let on_path =
        std::env::split_paths(&path).find_map(|directory| directory.join("wash").canonicalize().ok());
    if on_path.as_ref() == Some(&program) { "wash".to_owned() } else { program.display().to_string() }
}

fn indent(text: &str) -> String {
    text.lines().map(|line| format!("  {line}")).collect::<Vec<_>>().join("\n")
}
