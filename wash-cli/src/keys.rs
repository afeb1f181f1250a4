//! `wash keys`.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand, ValueEnum};
use espalier_claims::KeyKind;
use serde_json::json;

use crate::home;
use crate::output::{Report, list, table};

/// Make and read keys
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash keys gen cluster")]
pub enum Command {
    /// Print a new key and its seed. Nothing is stored
    #[command(after_help = "Example:\n  wash keys gen account")]
    Gen {
        /// What the key is for
        #[arg(ignore_case = true)]
        kind: Kind,
    },
    /// Print the seed of a stored key
    #[command(after_help = "Example:\n  wash keys get default_cluster")]
    Get {
        /// The key's name, as `wash keys list` shows it
        name: String,
        #[command(flatten)]
        directory: Directory,
    },
    /// List the stored keys, without their seeds
    #[command(after_help = "Example:\n  wash keys list")]
    List(Directory),
}

#[derive(Args)]
pub struct Directory {
    /// Where keys are stored [default: $WASH_KEYS, or ~/.wash/keys]
    #[arg(short, long)]
    directory: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Kind {
    /// Signs actors
    Account,
    /// Signs the calls between hosts
    Cluster,
    /// Identifies an actor
    #[value(alias = "actor")]
    Module,
    /// Vouches for accounts
    Operator,
    /// Identifies a host
    #[value(alias = "host")]
    Server,
    /// Identifies a provider
    #[value(alias = "provider")]
    Service,
    /// Logs in to NATS
    User,
}

impl From<Kind> for KeyKind {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::Account => Self::Account,
            Kind::Cluster => Self::Cluster,
            Kind::Module => Self::Module,
            Kind::Operator => Self::Operator,
            Kind::Server => Self::Server,
            Kind::Service => Self::Service,
            Kind::User => Self::User,
        }
    }
}

impl Command {
    pub fn run(self) -> Result<Report> {
        match self {
            Self::Gen { kind } => {
                let key = KeyKind::from(kind).generate()?;
                let public_key = key.public_key();
                let seed = key.seed()?;
                let rows = table([
                    ["Public Key:".to_owned(), public_key.clone()],
                    ["Seed:".to_owned(), seed.clone()],
                ]);
                let text = format!("{rows}\n\nKeep the seed secret: whoever has it can sign as this key.");
                Ok(Report::new(text, json!({ "public_key": public_key, "seed": seed })))
            }
            Self::Get { name, directory } => {
                let key = home::keys(directory.directory.as_deref())?.get(&name)?;
                Ok(Report::new(key.seed()?, json!({ "public_key": key.public_key(), "seed": key.seed()? })))
            }
            Self::List(Directory { directory }) => {
                let keys = home::keys(directory.as_deref())?;
                let names = keys.list()?;
                let public = |name: &String| keys.get(name).ok().map(|key| key.public_key());
                let rows = names
                    .iter()
                    .map(|name| [name.clone(), public(name).unwrap_or("(not readable as a seed)".into())]);
                let text = list(
                    ["NAME", "PUBLIC KEY"],
                    rows,
                    "No keys are stored yet. `wash claims sign` makes those that it needs.",
                );
                let public_keys: serde_json::Map<_, _> =
                    names.iter().map(|name| (name.clone(), public(name).into())).collect();
                Ok(Report::new(text, json!({ "keys": names, "public_keys": public_keys })))
            }
        }
    }
}
