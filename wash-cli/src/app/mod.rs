//! `wash app`.

mod diff;
mod file;
mod images;
pub mod release;
mod reports;
mod wait;

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Args, Subcommand};

pub use self::file::{Files, ManifestFile, artifact_store, builtin};
use crate::ctl::{CommandArgs, LatticeArgs, SealArgs, Watch};
use crate::output::{Format, Report};

/// Deploy applications from manifests, for the lattice to keep running
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash app deploy app.yaml")]
pub enum Command {
    /// Store a manifest as a version, without deploying it
    #[command(after_help = "Example:\n  wash app put app.yaml")]
    Put {
        /// The manifest, or - for standard input
        file: PathBuf,
        /// Take the place of a stored version that has the same name
        #[arg(long)]
        replace: bool,
        #[command(flatten)]
        reading: ReadArgs,
        #[command(flatten)]
        lattice: LatticeArgs,
    },
    /// Run a manifest or a stored version, and wait until it serves
    #[command(after_help = "Examples:\n  wash app deploy app.yaml\n  wash app deploy chat v1.2")]
    Deploy {
        /// A manifest's file, - for standard input, or an application's name
        #[arg(value_name = "FILE|NAME")]
        what: String,
        /// With a name, the version [default: the newest]
        version: Option<String>,
        /// With a file, take the place of a stored version that has the same name
        #[arg(long)]
        replace: bool,
        #[command(flatten)]
        reading: ReadArgs,
        #[command(flatten)]
        command: CommandArgs,
    },
    /// Go back to the version that served before, or that still serves after a failed deploy
    #[command(after_help = "Examples:\n  wash app rollback chat\n  wash app rollback chat v1.0")]
    Rollback {
        #[command(flatten)]
        version: Version,
        #[command(flatten)]
        command: CommandArgs,
    },
    /// Stop an application, and keep its versions
    #[command(after_help = "Example:\n  wash app undeploy chat")]
    Undeploy {
        /// The application's name, or its manifest's file
        #[arg(value_name = "NAME|FILE")]
        name: String,
        /// Leave what runs as it is, and only stop looking after it
        #[arg(long)]
        non_destructive: bool,
        #[command(flatten)]
        command: CommandArgs,
    },
    /// Remove one version or all. If that takes the deployed one, the application stops
    #[command(alias = "del", after_help = "Examples:\n  wash app delete chat v1.0\n  wash app delete chat")]
    Delete {
        /// The application's name, or its manifest's file
        #[arg(value_name = "NAME|FILE")]
        name: String,
        /// The version [default: the one that a file names, or else all]
        version: Option<String>,
        /// Accepted for old scripts; it is the default
        #[arg(long, hide = true)]
        delete_all: bool,
        #[command(flatten)]
        command: CommandArgs,
    },
    /// List the applications
    #[command(after_help = "Example:\n  wash app list")]
    List {
        #[command(flatten)]
        watch: Watch,
        #[command(flatten)]
        lattice: LatticeArgs,
    },
    /// Show where each part of an application runs, or why it does not
    #[command(after_help = "Example:\n  wash app status chat")]
    Status {
        /// The application's name
        name: String,
        #[command(flatten)]
        watch: Watch,
        #[command(flatten)]
        lattice: LatticeArgs,
    },
    /// Print a stored manifest. Its secrets stay sealed
    #[command(after_help = "Example:\n  wash app get chat v1.0")]
    Get {
        #[command(flatten)]
        version: Version,
        #[command(flatten)]
        lattice: LatticeArgs,
    },
    /// List an application's versions
    #[command(after_help = "Example:\n  wash app history chat")]
    History {
        /// The application's name
        name: String,
        #[command(flatten)]
        lattice: LatticeArgs,
    },
    /// Check a manifest, with no lattice and no registry
    #[command(after_help = "Example:\n  wash app validate app.yaml")]
    Validate {
        /// The manifest, or - for standard input
        file: PathBuf,
        /// Replace ${NAME} and ${NAME:default} with environment variables
        #[arg(short, long)]
        expand_env: bool,
    },
    Diff(diff::Diff),
}

#[derive(Args)]
pub struct Version {
    /// The application's name
    name: String,
    /// One of its versions
    version: Option<String>,
}

/// The flags of a command that takes a manifest to the lattice.
#[derive(Args)]
pub struct ReadArgs {
    /// Replace ${NAME} and ${NAME:default} in the manifest with environment variables
    #[arg(short, long)]
    expand_env: bool,
    #[command(flatten)]
    seal: SealArgs,
}

/// Whether `word` names a file, and not an application.
fn is_file(word: &str) -> bool {
    let has_ending = [".yaml", ".yml", ".json"].iter().any(|ending| word.ends_with(ending));
    word == "-" || word.contains('/') || has_ending || Path::new(word).is_file()
}

impl Command {
    pub async fn run(self, format: Format) -> Result<Report> {
        match self {
            Self::Put { file, replace, reading, lattice } => {
                release::put(&file, replace, &reading, &lattice).await
            }
            Self::Deploy { what, version, replace, reading, command } => {
                release::deploy(&what, version, replace, &reading, &command, format).await
            }
            Self::Rollback { version, command } => release::roll_back(version, &command, format).await,
            Self::Undeploy { name, non_destructive, command } => {
                release::undeploy_all(&name, non_destructive, &command, format).await
            }
            Self::Delete { name, version, delete_all, command } => {
                release::delete_all(&name, version, delete_all, &command, format).await
            }
            Self::List { watch, lattice } => {
                let client = lattice.connect().await?;
                watch.run(&client, format, async || reports::applications(&client).await).await
            }
            Self::Status { name, watch, lattice } => {
                let client = lattice.connect().await?;
                watch.run(&client, format, async || reports::status(&client, &name).await).await
            }
            Self::Get { version, lattice } => reports::manifest(&lattice.connect().await?, version).await,
            Self::History { name, lattice } => reports::history(&lattice.connect().await?, &name).await,
            Self::Validate { file, expand_env } => reports::validate(&file, expand_env),
            Self::Diff(diff) => diff.run().await,
        }
    }
}
