//! The commands that control a lattice. Each is both `wash <command>` and `wash ctl <command>`.

pub mod apply;
mod call;
mod config;
mod connect;
pub mod dial;
mod get;
mod hosts;
mod label;
pub mod link;
mod logs;
mod names;
pub mod payload;
mod program;
mod providers;
pub mod scale;
mod secrets;
mod sets;
pub mod start;
mod stop;
mod update;
mod watch;

use anyhow::Result;
use clap::Subcommand;

pub use self::connect::{CommandArgs, LatticeArgs};
pub use self::names::Names;
pub use self::secrets::{SealArgs, cluster_key};
pub use self::watch::Watch;
use crate::output::{Format, Report};
use crate::spellings;

#[derive(Subcommand)]
pub enum Command {
    #[command(subcommand)]
    Get(get::Command),
    #[command(subcommand)]
    Start(start::Command),
    #[command(subcommand)]
    Stop(stop::Command),
    #[command(subcommand)]
    Scale(scale::Command),
    #[command(subcommand)]
    Update(update::Command),
    #[command(subcommand)]
    Link(link::Command),
    Label(label::Label),
    #[command(subcommand)]
    Config(config::Command),
    #[command(subcommand, alias = "secret")]
    Secrets(secrets::Command),
    Apply(apply::Apply),
    Call(call::CallCommand),
    Logs(logs::Logs),
}

impl Command {
    pub async fn run(self, format: Format) -> Result<Report> {
        match self {
            Self::Get(command) => command.run(format).await,
            Self::Start(command) => command.run(format).await,
            Self::Stop(command) => command.run().await,
            Self::Scale(mut command) => {
                let scale::Command::Actor { actor, reference, .. } = &mut command;
                // wash 1.x takes the reference first, and then an id.
                if let Some(id) = reference.take_if(|last| spellings::is_reference_and_id(actor, last)) {
                    spellings::ignore_id(&id)?;
                }
                command.run().await
            }
            Self::Update(command) => command.run().await,
            Self::Link(command) => command.run(format).await,
            Self::Label(command) => command.run().await,
            Self::Config(command) => command.run().await,
            Self::Secrets(command) => command.run().await,
            Self::Apply(command) => command.run().await,
            Self::Logs(command) => command.run(format).await,
            Self::Call(command) => command.run(format).await,
        }
    }
}
