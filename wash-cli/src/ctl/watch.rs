//! `--watch`: asking again and again, and printing what has changed.

use std::io::{IsTerminal, Write};
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use espalier_client::Client;
use espalier_protocol::text::with_causes;
use futures::{FutureExt, StreamExt};
use serde_json::Value;

use crate::output::{Format, Report};

/// One command causes several events, and a busy lattice many.
const SETTLE: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct Watch {
    /// Print again whenever the answer changes, until Ctrl-C. It is asked after each event, and every MS [default: 1000]
    #[arg(short, long, num_args = 0..=1, require_equals = true, default_missing_value = "1000", value_name = "MS")]
    #[arg(value_parser = clap::value_parser!(u32).range(100..))]
    watch: Option<u32>,
}

impl Watch {
    /// Gives the answer to `ask` or, when watching, prints each new one.
    pub async fn run(
        &self,
        client: &Client,
        format: Format,
        ask: impl AsyncFn() -> Result<Report>,
    ) -> Result<Report> {
        let Some(interval) = self.watch.map(|interval| Duration::from_millis(interval.into())) else {
            return ask().await;
        };
        let mut events = client.connection().nats().subscribe(client.subjects().events()).await?;
        let is_screen = format == Format::Text && std::io::stdout().is_terminal();
        let mut shown = None;
        let watch = async {
            loop {
                // An outage is shown like any other change, and watched through.
                let answer = ask().await;
                let state = answer
                    .as_ref()
                    .map(|report| without_uptime(report.json().clone()))
                    .map_err(|error| with_causes(error.as_ref()));
                if is_screen {
                    let _ =
                        write!(std::io::stdout(), "\x1b[H\x1b[2J").and_then(|()| std::io::stdout().flush());
                }
                if is_screen || shown.as_ref() != Some(&state) {
                    match answer {
                        Ok(report) if !format.print_more(&report, shown.is_some() && !is_screen)? => {
                            return Ok(Report::default());
                        }
                        Ok(_) => {}
                        Err(error) => format.fail(&error),
                    }
                }
                shown = Some(state);
                if tokio::time::timeout(interval, events.next()).await.is_ok() {
                    tokio::time::sleep(SETTLE).await;
                    while events.next().now_or_never().flatten().is_some() {}
                }
            }
        };
        tokio::select! {
            outcome = watch => outcome,
            _ = tokio::signal::ctrl_c() => Ok(Report::default()),
        }
    }
}

fn without_uptime(mut answer: Value) -> Value {
    let hosts = answer.as_object_mut().into_iter().flat_map(|fields| fields.values_mut());
    for host in hosts.flat_map(|value| match value {
        Value::Array(items) => items.iter_mut(),
        one => std::slice::from_mut(one).iter_mut(),
    }) {
        if let Value::Object(fields) = host {
            fields.retain(|name, _| !name.starts_with("uptime_"));
        }
    }
    answer
}
