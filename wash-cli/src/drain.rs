//! `wash drain`.

use std::fs;
use std::io::ErrorKind;

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use serde_json::json;

use crate::home;
use crate::output::Report;

/// Empty caches on this machine. Running hosts carry on, and fetch again what they need
#[derive(Args)]
#[command(after_help = "Examples:\n  wash drain all\n  wash drain oci")]
pub struct Drain {
    /// Which
    cache: Cache,
}

#[derive(Clone, Copy, ValueEnum)]
enum Cache {
    /// Everything below
    All,
    /// Pulled images
    Oci,
    /// Compiled actors and unpacked providers
    Lib,
    /// The NATS server that `wash up` installed
    Downloads,
    /// Accepted for old scripts; there is no such cache
    #[value(hide = true)]
    Smithy,
}

impl Cache {
    /// Whether the entry `name` of the cache directory belongs to it.
    fn holds(self, name: &str) -> bool {
        match self {
            Self::All => [Self::Oci, Self::Lib, Self::Downloads].iter().any(|cache| cache.holds(name)),
            Self::Oci => name == "oci",
            Self::Lib => matches!(name, "code" | "providers"),
            Self::Downloads => name.starts_with("nats-server-"),
            Self::Smithy => false,
        }
    }
}

impl Drain {
    pub fn run(self) -> Result<Report> {
        let directory = home::path("cache")?;
        let mut drained = Vec::new();
        let entries = match fs::read_dir(&directory) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            entries => Some(entries.with_context(|| format!("cannot read {}", directory.display()))?),
        };
        for entry in entries
            .into_iter()
            .flatten()
            .flatten()
            .filter(|entry| self.cache.holds(&entry.file_name().to_string_lossy()))
        {
            let path = entry.path();
            // A directory stays, because a running host writes into it.
            let outcome = match path.is_dir() {
                true => fs::read_dir(&path).and_then(|mut inner| inner.try_for_each(|inner| remove(&inner?))),
                false => remove(&entry),
            };
            outcome.with_context(|| format!("cannot empty {}", path.display()))?;
            drained.push(path.to_string_lossy().into_owned());
        }
        drained.sort();
        let text = if drained.is_empty() {
            "There was nothing to drain.".to_owned()
        } else {
            format!("Drained {}", drained.join(", "))
        };
        Ok(Report::new(text, json!({ "drained": drained })))
    }
}

fn remove(entry: &fs::DirEntry) -> std::io::Result<()> {
    if entry.file_type()?.is_dir() { fs::remove_dir_all(entry.path()) } else { fs::remove_file(entry.path()) }
}
