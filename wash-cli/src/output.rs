//! What commands print: a result on standard output, and everything else on standard error.

use std::cell::RefCell;
use std::fmt::Display;
use std::io::{self, Write};

use anyhow::{Context, Result};
use espalier_protocol::StringMap;
use espalier_protocol::text::{printable, with_causes};
use serde_json::{Value, json};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

/// The result of a command, in both formats.
#[derive(Default)]
pub struct Report {
    text: String,
    /// An object, or null if the command has already said all that it has to.
    json: Value,
    /// What `wash` exits with.
    pub status: u8,
}

impl Report {
    pub fn new(text: impl Into<String>, json: Value) -> Self {
        Self { text: text.into(), json, status: 0 }
    }

    /// The same, ending `wash` with the exit status of a guest.
    pub fn with_status(self, status: i32) -> Self {
        Self { status: status.try_into().unwrap_or(1), ..self }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn json(&self) -> &Value {
        &self.json
    }
}

impl Format {
    /// The format that was asked for on a command line that could not be parsed.
    pub fn from_raw_arguments() -> Self {
        let words: Vec<String> =
            std::env::args_os().map(|word| word.to_string_lossy().into_owned()).collect();
        let asked =
            words.windows(2).any(|pair| matches!(pair[0].as_str(), "-o" | "--output") && pair[1] == "json")
                || words.iter().any(|word| matches!(word.as_str(), "-ojson" | "--output=json"));
        if asked { Self::Json } else { Self::Text }
    }

    pub fn print(self, report: &Report) -> Result<()> {
        self.print_more(report, false).map(drop)
    }

    /// Prints one of several reports, and says whether anyone is still reading.
    pub fn print_more(self, report: &Report, follows_another: bool) -> Result<bool> {
        let text = match (self, &report.json) {
            (_, Value::Null) => return Ok(true),
            (Self::Text, _) if follows_another => format!("\n{}", safe(&report.text)),
            (Self::Text, _) => safe(&report.text),
            (Self::Json, json) => {
                let mut json = json.clone();
                json["success"] = true.into();
                format!("{json:#}")
            }
        };
        match writeln!(io::stdout(), "{text}") {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                Err(error).context("cannot print the result")
            }
            outcome => Ok(outcome.is_ok()),
        }
    }

    /// As with classic `wash`, an error goes to standard error in either format.
    pub fn fail(self, error: &anyhow::Error) {
        let message = with_causes(error.as_ref());
        match self {
            Self::Text => note(format_args!("error: {message}")),
            Self::Json => drop(writeln!(io::stderr(), "{:#}", json!({ "success": false, "error": message }))),
        }
    }
}

tokio::task_local! {
    static NOTES: RefCell<Vec<String>>;
}

/// Tells the user something that is not the result.
pub fn note(text: impl Display) {
    if NOTES.try_with(|notes| notes.borrow_mut().push(text.to_string())).is_err() {
        let _ = writeln!(io::stderr(), "{}", safe(&text.to_string()));
    }
}

/// The outcome of `work` and its notes, for a user who is not at this terminal.
pub async fn with_notes<T>(work: impl Future<Output = T>) -> (T, Vec<String>) {
    NOTES.scope(RefCell::default(), async { (work.await, NOTES.with(RefCell::take)) }).await
}

/// `text` with its lines kept, and nothing else that a terminal would obey. A line break that it quotes from the
/// command line is not one of its own.
fn safe(text: &str) -> String {
    let words = std::env::args_os().filter_map(|word| word.into_string().ok());
    let text = words
        .filter(|word| word.trim().contains('\n'))
        .fold(text.to_owned(), |text, word| text.replace(&word, &printable(&word)));
    text.lines().map(printable).collect::<Vec<_>>().join("\n")
}

/// Aligned columns. Nothing is ever cut, so keys can be copied.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> =
        rows.into_iter().map(|row| row.map(|cell| printable(&cell).into_owned())).collect();
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count().min(120)).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells: Vec<String> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// A [`table`] under `headings`, or `if_empty`.
pub fn list<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
    if_empty: &str,
) -> String {
    let mut rows = rows.into_iter().peekable();
    if rows.peek().is_none() {
        if_empty.to_owned()
    } else {
        table([headings.map(str::to_owned)].into_iter().chain(rows))
    }
}

/// `a=1, b=2`.
pub fn pairs(map: &StringMap) -> String {
    map.iter()
        .map(|(name, value)| format!("{}={}", printable(name), printable(value)))
        .collect::<Vec<_>>()
        .join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_cannot_add_a_row_or_drive_the_terminal() {
        let rows = [["a\nb".to_owned(), "x".to_owned()], ["\x1b[2J".to_owned(), "y".to_owned()]];
        assert_eq!(table(rows), "a\\nb       x\n\\u{1b}[2J  y");
    }
}
