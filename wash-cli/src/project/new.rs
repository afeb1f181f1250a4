//! `wash new`. Its templates are examples, so the tests run them.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};
use serde_json::json;

use crate::home;
use crate::output::Report;

/// Make a project from a template
#[derive(Args)]
#[command(after_help = "Examples:\n  wash new hello\n  wash new hello --template python")]
#[command(override_usage = "wash new [OPTIONS] <DIRECTORY>")]
pub struct New {
    /// The directory to make, whose name the project takes. The word `component` may come first
    #[arg(required = true, num_args = 1..=2, value_name = "DIRECTORY")]
    words: Vec<PathBuf>,
    /// What it starts as
    #[arg(short, long, alias = "template-name", value_enum, default_value_t = Template::Rust)]
    template: Template,
}

#[derive(Clone, Copy, ValueEnum)]
enum Template {
    /// An HTTP component in Rust
    #[value(alias = "hello-world-rust")]
    Rust,
    /// The same, with a counter in a key-value store
    Counter,
    /// An HTTP component in Go
    Go,
    /// An HTTP component in Python
    #[value(alias = "hello-world-python")]
    Python,
    /// An HTTP component in JavaScript
    #[value(alias = "js")]
    Javascript,
    /// A WASI program in Go
    Program,
}

macro_rules! example {
    ($name:literal: $($file:literal),+) => {
        ($name, &[$(($file, include_str!(concat!("../../../examples/components/", $name, "/", $file)))),+])
    };
}

const IGNORED: &str = "/build/\n/target/\n/wit/deps/\n/node_modules/\n__pycache__/\n";
/// Keeps the project out of any workspace above it.
const STANDALONE: &str = "\n[workspace]\n\n[profile.release]\npanic = \"abort\"\nstrip = true\n";

impl Template {
    /// The example's name, and its files.
    fn example(self) -> (&'static str, &'static [(&'static str, &'static str)]) {
        match self {
            Self::Rust => example!("hello-rust": "wasmcloud.toml", "Cargo.toml", "src/lib.rs"),
            Self::Counter => {
                example!("counter": "wasmcloud.toml", "Cargo.toml", "src/lib.rs", "wit/world.wit")
            }
            Self::Go => {
                example!("hello-go": "wasmcloud.toml", "go.mod", "main.go", "wasihttp.go", "wit/world.wit")
            }
            Self::Python => example!("hello-python": "wasmcloud.toml", "app.py", "wit/world.wit"),
            Self::Javascript => {
                example!("hello-js": "wasmcloud.toml", "app.js", "wasi-http.js", "wit/world.wit")
            }
            Self::Program => example!("ticker": "wasmcloud.toml", "go.mod", "main.go"),
        }
    }
}

impl New {
    pub fn run(self) -> Result<Report> {
        let directory = match &self.words[..] {
            [directory] => directory,
            [kind, directory] if ["component", "actor"].iter().any(|word| kind.as_os_str() == *word) => {
                directory
            }
            [kind, _] if kind.as_os_str() == "provider" => {
                bail!(
                    "there is no template for a provider; build its executable, and pack that with `wash par create`"
                )
            }
            _ => bail!("give one directory, and choose what it starts as with --template"),
        };
        let name =
            std::path::absolute(directory)?.file_name().unwrap_or_default().to_string_lossy().into_owned();
        ensure!(
            name.starts_with(|c: char| c.is_ascii_alphabetic())
                && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)),
            "{name:?} cannot name a project: start with a letter, and use ASCII letters, digits, '-' and '_'"
        );
        let is_free =
            !directory.exists() || fs::read_dir(directory).is_ok_and(|mut entries| entries.next().is_none());
        ensure!(is_free, "{} exists and is not an empty directory; choose another name", directory.display());

        let (example, files) = self.template.example();
        for (file, text) in files.iter().chain(&[(".gitignore", IGNORED)]) {
            let mut text = text.replace(&format!("name = \"{example}\""), &format!("name = \"{name}\""));
            text = text.replace(&format!("module {example}\n"), &format!("module {name}\n"));
            text.extend((*file == "Cargo.toml").then_some(STANDALONE));
            let path = directory.join(file);
            path.parent()
                .map_or(Ok(()), fs::create_dir_all)
                .with_context(|| format!("cannot make {}", directory.display()))?;
            home::write(&path, text.as_bytes(), 0o666)?;
        }
        let text = format!(
            "Made {0}\n`wash dev {0}` builds it, runs it, and reloads it when you save",
            directory.display()
        );
        Ok(Report::new(text, json!({ "name": name, "path": directory.to_string_lossy() })))
    }
}
