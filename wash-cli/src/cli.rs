//! The tree of commands.

use std::ffi::OsString;

use anyhow::Result;
use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::output::{Format, Report};
use crate::{
    app, claims, completions, ctl, ctx, demo, dev, doctor, drain, environment, es, keys, launch, limits,
    logging, observe, project, registry, run, spellings, ui,
};

/// Runs signed WebAssembly actors on a self-forming lattice of hosts over NATS
#[derive(Parser)]
#[command(name = "wash", version, max_term_width = 110, args = limits::flags())]
#[command(after_help = "Example:\n  wash demo")]
pub struct Cli {
    /// How to print results
    #[arg(short, long, global = true, value_enum, default_value_t, display_order = 900)]
    pub output: Format,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Demo),
    New(project::New),
    Build(project::Build),
    Dev(dev::Dev),
    #[command(subcommand)]
    Wit(project::Wit),
    Run(run::Run),
    Up(Box<launch::Up>),
    Down(launch::Down),
    Host(Box<launch::HostCommand>),
    #[command(subcommand)]
    App(app::Command),
    #[command(flatten)]
    Flat(ctl::Command),
    /// The commands that control a lattice, under their older spelling
    #[command(subcommand, after_help = "Example:\n  wash ctl get hosts")]
    Ctl(ctl::Command),
    #[command(subcommand)]
    Keys(keys::Command),
    #[command(subcommand)]
    Claims(claims::Command),
    #[command(subcommand)]
    Par(claims::Par),
    Inspect(claims::Inspect),
    Push(registry::Push),
    Pull(registry::Pull),
    #[command(subcommand)]
    Reg(registry::Command),
    Ctx(ctx::Ctx),
    #[command(subcommand)]
    Es(es::Command),
    Ui(ui::Ui),
    Top(observe::Top),
    Spy(observe::Spy),
    Doctor(doctor::Doctor),
    Limits(limits::Limits),
    Drain(drain::Drain),
    Completions(completions::Completions),
}

impl Cli {
    /// The limits in `words` hold from now on. The `empty_variables` have been removed from the environment.
    pub fn read(words: Vec<OsString>, empty_variables: &[String]) -> Result<Self, clap::Error> {
        let mut tree = spellings::with_aliases(Self::command());
        let matches = tree.try_get_matches_from_mut(&words).map_err(|error| explain(error, &tree, &words))?;
        let invalid = |why: String| clap::Error::raw(ErrorKind::ValueValidation, why + "\n");
        environment::check_empty(empty_variables, &tree, &matches).map_err(invalid)?;
        limits::apply(&matches).map_err(invalid)?;
        Self::from_arg_matches(&matches)
    }

    pub async fn run(self) -> Result<Report> {
        match self.command {
            Command::Up(_) | Command::Host(_) => {}
            Command::Dev(_) | Command::Run(_) => logging::for_guests(),
            _ => logging::for_command(),
        }
        match self.command {
            Command::Demo(demo) => demo.run(self.output).await,
            Command::New(new) => new.run(),
            Command::Build(build) => build.run().await,
            Command::Dev(dev) => dev.run(self.output).await,
            Command::Wit(wit) => wit.run().await,
            Command::Run(run) => run.run(self.output).await,
            Command::Up(up) => up.run(self.output).await,
            Command::Down(down) => down.run().await,
            Command::Host(host) => host.run(self.output).await,
            Command::App(command) => command.run(self.output).await,
            Command::Flat(command) | Command::Ctl(command) => command.run(self.output).await,
            Command::Keys(command) => command.run(),
            Command::Claims(command) => command.run().await,
            Command::Par(command) => command.run().await,
            Command::Inspect(inspect) => inspect.run().await,
            Command::Push(push) => push.run().await,
            Command::Pull(pull) => pull.run().await,
            Command::Reg(command) => command.run().await,
            Command::Ctx(ctx) => ctx.run(),
            Command::Es(command) => command.run().await,
            Command::Ui(ui) => ui.run(self.output).await,
            Command::Top(top) => top.run(self.output).await,
            Command::Spy(spy) => spy.run(self.output).await,
            Command::Doctor(doctor) => doctor.run().await,
            Command::Limits(limits) => limits.run(),
            Command::Drain(drain) => drain.run(),
            Command::Completions(completions) => completions.run(),
        }
    }
}

/// Puts what we know of the cause of `error` in place of the parser's guesses.
fn explain(mut error: clap::Error, tree: &clap::Command, words: &[OsString]) -> clap::Error {
    // The commands that `words` name, outermost first. Flags and their values may stand between them.
    let mut commands = vec![tree];
    for word in words.iter().skip(1) {
        commands.extend(commands.last().and_then(|command| command.find_subcommand(word)));
    }
    if let Some(tip) =
        spellings::equivalent(&error, &commands).or_else(|| environment::blame(&error, &commands))
    {
        error.remove(ContextKind::SuggestedSubcommand);
        error.remove(ContextKind::SuggestedArg);
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    }
    error
}

#[cfg(test)]
mod tests {
    use super::*;

    fn each_command(command: &clap::Command, check: &mut impl FnMut(&clap::Command)) {
        check(command);
        command.get_subcommands().for_each(|subcommand| each_command(subcommand, check));
    }

    #[test]
    fn every_command_has_an_example_that_parses() {
        Cli::command().debug_assert();
        each_command(&Cli::command(), &mut |command| {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let examples: Vec<&str> = help.lines().filter(|line| line.starts_with("  wash ")).collect();
            assert!(!examples.is_empty(), "{} has no example", command.get_name());
            for example in examples {
                let words = example.split_whitespace().map(|word| word.trim_matches('\''));
                Cli::try_parse_from(words).map(drop).unwrap_or_else(|error| panic!("{example}: {error}"));
            }
        });
    }

    #[test]
    fn help_never_shows_a_secret_from_the_environment() {
        each_command(&Cli::command(), &mut |command| {
            for argument in command.get_arguments() {
                let variable = argument.get_env().unwrap_or_default().to_string_lossy();
                let is_secret =
                    ["SEED", "PASSWORD", "JWT", "_KEY", "_TOKEN"].iter().any(|word| variable.ends_with(word))
                        && argument.get_long() != Some("max-token");
                assert!(!is_secret || argument.is_hide_env_values_set(), "{variable}");
            }
        });
    }
}
