//! `wash completions`.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, CommandFactory, ValueEnum};
use clap_complete::Generator;
use serde_json::json;

use crate::cli::Cli;
use crate::home;
use crate::output::Report;

/// Print a script that makes a shell complete the commands and flags of wash
#[derive(Args)]
#[command(after_help = "Examples:\n  wash completions bash\n  wash completions zsh --dir ~/.zfunc")]
pub struct Completions {
    /// The shell
    shell: Shell,
    /// Write it into this directory, under the name that the shell looks for
    #[arg(short, long)]
    dir: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Shell {
    Bash,
    Zsh,
    Fish,
    #[value(name = "powershell", alias = "power-shell")]
    Power,
}

impl Completions {
    pub fn run(self) -> Result<Report> {
        let shell = match self.shell {
            Shell::Bash => clap_complete::Shell::Bash,
            Shell::Zsh => clap_complete::Shell::Zsh,
            Shell::Fish => clap_complete::Shell::Fish,
            Shell::Power => clap_complete::Shell::PowerShell,
        };
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Cli::command(), "wash", &mut script);
        let Some(directory) = self.dir else {
            // Reports escape tabs.
            let script = String::from_utf8(script)?.replace('\t', "    ");
            return Ok(Report::new(&script, json!({ "script": script })));
        };
        let path = directory.join(shell.file_name("wash"));
        home::write(&path, &script, 0o666)?;
        Ok(Report::new(format!("Wrote {}", path.display()), json!({ "path": path.to_string_lossy() })))
    }
}
