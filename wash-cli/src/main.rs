//! `wash`: the host, and every command that builds, signs, publishes and controls actors.

mod args;
mod claims;
mod cli;
mod ctl;
mod demo;
mod home;
mod keys;
mod launch;
mod logging;
mod output;
mod registry;

use std::process::ExitCode;

use clap::Parser;

use crate::output::Format;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let cli = match cli::Cli::try_parse() {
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
    match outcome.and_then(|report| format.print(&report)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            format.fail(&error);
            ExitCode::FAILURE
        }
    }
}
