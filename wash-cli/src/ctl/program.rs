//! `wash start job` and `wash start service`.

use anyhow::{Context, Result};
use clap::Args;
use espalier_protocol::command::Auction;
use espalier_protocol::program::{ProgramState, ProgramSummary, Restart, StartProgram};
use serde_json::json;

use super::connect::CommandArgs;
use super::logs::{Printer, Source};
use super::start::Placement;
use crate::args;
use crate::output::{Format, Report};

#[derive(Args)]
pub struct ProgramArgs {
    /// An OCI reference, or a file that the host can read
    reference: String,
    /// Its arguments
    #[arg(last = true)]
    args: Vec<String>,
    /// What it is called on its host [default: the name of its file or image]
    #[arg(short, long)]
    name: Option<String>,
    /// An environment variable for it. A name alone passes on yours (repeats)
    #[arg(short, long, value_name = "NAME=VALUE")]
    env: Vec<String>,
    #[command(flatten)]
    placement: Placement,
    #[command(flatten)]
    command: CommandArgs,
}

impl ProgramArgs {
    /// With a format to `wait` in, it shows the program's output until that ends.
    pub async fn start(self, restart: Restart, wait: Option<Format>) -> Result<Report> {
        let reference = args::reference(&self.reference)?;
        let env = args::variables(&self.env)?;
        let client = self.command.connect().await?;
        let name = self.name.unwrap_or_else(|| name_in(&reference));
        let auction = Auction { actor_ref: Some(reference.clone()), ..Auction::default() };
        let host_id = self.placement.choose(&client, auction).await?;
        let command = StartProgram {
            host_id: host_id.clone(),
            name: name.clone(),
            reference,
            args: self.args,
            env,
            restart,
            ..Default::default()
        };
        let Some(event) = client.start_program(command).await? else {
            let result = format!("Host {host_id} accepted the command");
            return Ok(Report::new(&result, json!({ "result": result, "host_id": host_id, "name": name })));
        };
        let started: ProgramSummary =
            serde_json::from_value(event.data.clone()).context("the host's report is not valid")?;
        let mut json = json!({ "host_id": host_id, "name": name, "actor_id": started.actor_id, "instance_id": started.instance_id });
        let Some(format) = wait else {
            let result = format!(
                "Program {name} has started on host {host_id}\n`wash logs -f {name}` shows its output"
            );
            json["result"] = json!(result);
            return Ok(Report::new(result, json));
        };
        let source =
            Source { host: host_id, host_name: String::new(), guest: started.instance_id, is_program: true };
        let mut lines = Vec::new();
        let print = |line| match format {
            Format::Text => Printer::default().print(&source, &line),
            Format::Json => {
                lines.push(line);
                true
            }
        };
        let ended =
            source.follow(&client, None, print).await?.filter(|ended| ended.state == ProgramState::Exited);
        let status = ended
            .and_then(|ended| ended.exit_status)
            .with_context(|| format!("{name} was stopped before it ended"))?;
        json["exit_status"] = json!(status);
        json["lines"] = json!(lines);
        Ok(if format == Format::Json { Report::new("", json) } else { Report::default() }.with_status(status))
    }
}

/// `ticker` for `…/ticker_s.wasm` or `…/ticker:1.0`.
fn name_in(reference: &str) -> String {
    let last = reference.rsplit('/').next().unwrap_or_default().split([':', '@']).next().unwrap_or_default();
    let stem = last.trim_end_matches(".wasm").trim_end_matches("_s");
    stem.chars().map(|c| if c.is_ascii_alphanumeric() || "._".contains(c) { c } else { '-' }).collect()
}

pub fn status_text(program: &ProgramSummary) -> String {
    let status = program.exit_status.unwrap_or_default();
    let mut text = match program.state {
        ProgramState::Exited => format!("exited with status {status}"),
        ProgramState::Restarting => format!("RESTARTING after status {status}"),
        _ => "running".to_owned(),
    };
    text.extend((program.restarts > 0).then(|| format!(", restarts: {}", program.restarts)));
    text.extend(program.error.as_ref().map(|error| format!(" ({error})")));
    text
}
