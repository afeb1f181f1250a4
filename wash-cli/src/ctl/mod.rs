//! The commands that control a lattice. Each is both `wash <command>` and `wash ctl <command>`.

mod call;
mod connect;
mod get;
mod link;
mod names;
mod payload;
mod scale;
mod start;
mod stop;

use anyhow::Result;
use clap::Subcommand;

pub use self::connect::LatticeArgs;
pub use self::names::Names;
use crate::output::{Format, Report};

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
    Link(link::Command),
    Call(call::CallCommand),
}

impl Command {
    pub async fn run(self, format: Format) -> Result<Report> {
        match self {
            Self::Get(command) => command.run().await,
            Self::Start(command) => command.run().await,
            Self::Stop(command) => command.run().await,
            Self::Scale(command) => command.run().await,
            Self::Link(command) => command.run().await,
            Self::Call(command) => command.run(format).await,
        }
    }
}
