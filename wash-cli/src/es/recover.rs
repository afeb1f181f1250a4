//! `wash es recover`.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use clap::Args;
use espalier_providers::eventsourcing::{Mode, Recovery, Stores};
use serde_json::json;

use super::stores;
use crate::ctl::CommandArgs;
use crate::output::{Report, note};

/// A provider that runs takes a free role well within this time.
const RESUME_TIMEOUT: Duration = Duration::from_secs(3);

/// Make all states anew from the log, after a restore or a deletion has left the stores out of step
///
/// No command that has an event in the log runs again, and the commands of process managers that were lost are sent again.
/// Commands wait while it runs.
#[derive(Args)]
#[command(after_help = "Example:\n  wash es recover")]
pub struct Recover {
    /// Leave the states as they are, and go on from the end of the log. This is for a log that lacks old events
    #[arg(long)]
    keep_states: bool,
    /// Make the states from the log even if that lacks events
    #[arg(long, conflicts_with = "keep_states")]
    force: bool,
    #[command(flatten)]
    command: CommandArgs,
}

impl Recover {
    pub async fn run(self) -> Result<Report> {
        let stores = stores(&self.command.lattice).await?;
        if !self.keep_states
            && !self.force
            && let Some(gap) = stores.log_gap().await?
        {
            bail!(
                "{gap}, so states that are made from it would lose what those events did; pass --keep-states to keep the present ones, or --force to accept the loss"
            );
        }
        let letters = stores.count_letters().await?.1;
        let recovery =
            stores.recover(if self.keep_states { Mode::KeepStates } else { Mode::Rebuild }).await?;
        let verb = match self.command.wait() {
            Some(wait) => catch_up(&stores, &recovery, wait).await.map(|()| "Recovered")?,
            None => "Recovering",
        };
        warn(&recovery);
        if stores.count_letters().await?.1 > letters {
            note(
                "warning: there are new dead letters, which may be commands that the log cannot account for; see `wash es dead list`",
            );
        }
        let text =
            format!("{verb} {} roles from the log, through event {}", recovery.roles.len(), recovery.through);
        Ok(Report::new(text, json!(recovery)))
    }
}

async fn catch_up(stores: &Stores, recovery: &Recovery, wait: Duration) -> Result<()> {
    let began = Instant::now();
    loop {
        let unheld = stores.unheld().await?;
        let behind = stores.behind(recovery).await?;
        if behind.is_empty() && (unheld.is_empty() || began.elapsed() > RESUME_TIMEOUT) {
            if !unheld.is_empty() {
                note(format!("No provider holds {}, which will catch up when one does.", unheld.join(", ")));
            }
            return Ok(());
        }
        ensure!(
            began.elapsed() < wait,
            "{} have not caught up after {wait:?}; they go on, and `wash es lag` follows them",
            behind.join(", ")
        );
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

fn warn(Recovery { projectors, incomplete_events, unplaced_roles, .. }: &Recovery) {
    for name in projectors {
        note(format!(
            "warning: the projector {name} keeps its view elsewhere, and that may not match the log; empty its store or link it to a \
             new one, and run `wash es rebuild {name} --projector`"
        ));
    }
    for sequence in incomplete_events {
        note(format!("warning: the command of event {sequence} had further events, which the log lacks"));
    }
    for role in unplaced_roles {
        note(format!(
            "warning: {role} may not have heard all of the log, and hears only what is recorded from now on"
        ));
    }
}
