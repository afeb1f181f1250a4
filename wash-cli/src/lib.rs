//! `wash`: the host, and every command that builds, signs, publishes and controls actors.
//!
//! A program that calls [`main`] with capabilities of its own is a `wash` whose every command knows them.

mod app;
mod args;
mod claims;
mod cli;
mod completions;
mod ctl;
mod ctx;
mod demo;
mod dev;
mod doctor;
mod drain;
mod environment;
mod es;
mod home;
mod keys;
mod launch;
mod limits;
mod logging;
mod memory;
mod observe;
mod output;
mod project;
#[cfg(test)]
mod reference;
mod registry;
mod run;
mod spellings;
mod ui;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;
use std::sync::OnceLock;

use espalier_providers::Capabilities;

use crate::output::Format;

static CAPABILITIES: OnceLock<Capabilities> = OnceLock::new();

/// Those that this program was made with.
fn capabilities() -> &'static Capabilities {
    CAPABILITIES.get_or_init(Capabilities::builtin)
}

/// Under the name of the classic host's program, this is `wash host`, so that a service's unit can stay as it is.
fn arguments() -> Vec<OsString> {
    let mut words: Vec<OsString> = std::env::args_os().collect();
    if words
        .first()
        .is_some_and(|program| Path::new(program).file_name().is_some_and(|name| name == "wasmcloud"))
    {
        let is_version = words.get(1).is_some_and(|word| word == "--version" || word == "-V");
        words.splice(1..1, (!is_version).then(|| "host".into()));
    }
    words
}

/// Runs the command that the process was given. It must be called before any other thread starts.
pub fn main(capabilities: Capabilities) -> ExitCode {
    CAPABILITIES.get_or_init(|| capabilities);
    memory::spare_address_space();
    let empty_variables = environment::tidy();
    let cli = match cli::Cli::read(arguments(), &empty_variables) {
        Ok(cli) => cli,
        Err(error) if error.use_stderr() && Format::from_raw_arguments() == Format::Json => {
            Format::Json
                .fail(&anyhow::anyhow!("{}", error.to_string().trim_start_matches("error: ").trim_end()));
            return ExitCode::from(2);
        }
        Err(error) => error.exit(),
    };
    let format = cli.output;
    let outcome = tokio::runtime::Runtime::new().map_err(anyhow::Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(cli.run());
        // A compile that nobody waits for any more must not hold up the exit.
        runtime.shutdown_background();
        outcome
    });
    match outcome.and_then(|report| format.print(&report).map(|()| report.status)) {
        Ok(status) => status.into(),
        Err(error) => {
            format.fail(&error);
            ExitCode::FAILURE
        }
    }
}
