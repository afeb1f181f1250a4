//! `wash demo`: a whole lattice on this machine, and one call across it.

mod application;
mod stage;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::json;

use self::application::Shown;
use self::stage::{Lattice, Stage};
use crate::launch::nats_binary::NatsBinary;
use crate::launch::process::Signals;
use crate::output::{Format, Report, table};

/// Start a hub, two leaf nodes and two hosts, and run the example actors across them
#[derive(Args)]
#[command(after_help = "Examples:\n  wash demo\n  wash demo --once")]
pub struct Demo {
    /// Clean up and exit after the call
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    binary: NatsBinary,
}

impl Demo {
    pub async fn run(self, format: Format) -> Result<Report> {
        let (mut signals, mut stage) = (Signals::new()?, Stage::new()?);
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
        let shown = application::run(&lattice, stage.directory()).await?;
        let ending = match self.once {
            true => "Without --once, the lattice stays up for you to try things on.".to_owned(),
            false => format!(
                "Try these in another terminal:\n{}\n\nCtrl-C stops it all.",
                indent(&suggestions(&lattice, &shown))
            ),
        };
        let text = format!(
            "A lattice is running:\n{}\n\nGET {}\n{}\n\nThe call went this way:\n{}\n\n{ending}",
            indent(&layout(&lattice)),
            shown.url,
            indent(&shown.response),
            indent(&table(shown.route.iter().map(|hop| [
                hop.from.clone(),
                format!("-> {}", hop.to),
                hop.how.clone()
            ]))),
        );
        let hosts: Vec<_> = lattice
            .hosts
            .iter()
            .map(|(host, port)| json!({ "id": host.id, "name": host.friendly_name, "nats_port": port }))
            .collect();
        let json = json!({
            "nats_port": lattice.hub_port, "hosts": hosts, "url": shown.url, "response": shown.response, "route": shown.route,
        });
        Ok(Report::new(text, json))
    }
}

fn layout(lattice: &Lattice) -> String {
    let hub = [
        "NATS hub".to_owned(),
        format!("127.0.0.1:{}", lattice.hub_port),
        "holds links and claims in JetStream".to_owned(),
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

fn suggestions(lattice: &Lattice, shown: &Shown) -> String {
    let (wash, front) = (own_name(), &lattice.hosts[0].0.friendly_name);
    let port = if lattice.hub_port == 4222 { String::new() } else { format!(" -p {}", lattice.hub_port) };
    let quoted = |word: &str| format!("'{}'", word.replace('\'', r"'\''"));
    let wash = if wash.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c)) {
        wash
    } else {
        quoted(&wash)
    };
    [
        format!("curl {}", quoted(&shown.url)),
        format!("{wash} get inventory{port}"),
        format!(r#"{wash} call greeter Greeter.Greet '{{"name":"Ada"}}'{port}"#),
        format!(
            "{wash} scale actor {front} {} --count 4{port}   # now the call stays on one host",
            quoted(&shown.greeter)
        ),
        format!("{wash} stop actor greeter --all{port}   # and now curl says what is missing"),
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
