//! `wash es dead`.

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use espalier_protocol::text::excerpt;
use espalier_providers::eventsourcing::DeadLetter;
use serde_json::{Value, json};

use super::stores;
use crate::ctl::LatticeArgs;
use crate::output::{Report, list, note};

/// Commands and events that could not be dealt with
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash es dead list")]
pub enum Command {
    /// List them with their reasons, the oldest first
    #[command(after_help = "Example:\n  wash es dead list --after 100")]
    List {
        /// Start after the letter with this number
        #[arg(long, default_value_t = 0, value_name = "NUMBER", value_parser = clap::value_parser!(u64).range(..u64::MAX))]
        after: u64,
        #[command(flatten)]
        lattice: LatticeArgs,
    },
    /// Try some again. One that fails again comes back under a new number
    #[command(after_help = "Examples:\n  wash es dead retry 3 4\n  wash es dead retry --all")]
    Retry(Choice),
    /// Remove some for good
    #[command(after_help = "Example:\n  wash es dead drop 3")]
    Drop(Choice),
}

const PAGE: usize = 100;

#[derive(Args)]
pub struct Choice {
    /// The letters' numbers
    #[arg(required_unless_present = "all", value_parser = clap::value_parser!(u64).range(1..))]
    numbers: Vec<u64>,
    /// Every letter that is there now
    #[arg(long, conflicts_with = "numbers")]
    all: bool,
    #[command(flatten)]
    lattice: LatticeArgs,
}

impl Command {
    pub async fn run(self) -> Result<Report> {
        match self {
            Self::List { after, lattice } => show(after, &lattice).await,
            Self::Retry(choice) => choice.each(true).await,
            Self::Drop(choice) => choice.each(false).await,
        }
    }
}

async fn show(mut after: u64, lattice: &LatticeArgs) -> Result<Report> {
    let stores = stores(lattice).await?;
    let mut letters = Vec::new();
    while let Some(letter) = stores.letter_after(after).await? {
        if letters.len() == PAGE {
            note(format!("There are more; --after {after} lists them."));
            break;
        }
        after = letter.number;
        letters.push(letter);
    }
    let message = |letter: &DeadLetter| String::from_utf8_lossy(&letter.payload).into_owned();
    let rows = letters.iter().map(|letter| {
        [
            letter.number.to_string(),
            letter.time.clone(),
            letter.consumer.clone(),
            letter.reason.clone(),
            excerpt(&message(letter), 100),
        ]
    });
    let text = list(["NUMBER", "TIME", "CONSUMER", "REASON", "MESSAGE"], rows, "There are no dead letters.");
    let to_json = |letter: &DeadLetter| {
        let DeadLetter { number, consumer, subject, sequence, reason, time, .. } = letter;
        json!({ "number": number, "consumer": consumer, "subject": subject, "sequence": sequence, "reason": reason, "time": time, "message": message(letter) })
    };
    Ok(Report::new(text, json!({ "letters": letters.iter().map(to_json).collect::<Value>() })))
}

impl Choice {
    async fn each(self, is_retry: bool) -> Result<Report> {
        let stores = stores(&self.lattice).await?;
        let mut done = Vec::new();
        let mut deal_with = async |letter: DeadLetter| {
            let outcome =
                if is_retry { stores.retry(&letter).await } else { stores.drop_letter(&letter).await };
            outcome.with_context(|| format!("at letter {}, after {} others", letter.number, done.len()))?;
            done.push(letter.number);
            anyhow::Ok(())
        };
        for number in self.numbers {
            let letter = stores.letter_after(number - 1).await?.filter(|letter| letter.number == number);
            deal_with(letter.with_context(|| {
                format!("there is no dead letter {number}; `wash es dead list` shows them")
            })?)
            .await?;
        }
        let mut after = 0;
        let last = if self.all { stores.count_letters().await?.1 } else { 0 };
        while let Some(letter) = stores.letter_after(after).await?.filter(|letter| letter.number <= last) {
            after = letter.number;
            if is_retry && letter.is_doubtful() {
                note(format!(
                    "warning: letter {after} stays, as it may have run before a recovery; if `wash es events` shows that it has not, retry it by its number"
                ));
            } else {
                deal_with(letter).await?;
            }
        }
        let verb = if is_retry { "Sent again" } else { "Removed" };
        Ok(Report::new(format!("{verb}: {}", done.len()), json!({ "numbers": done })))
    }
}
