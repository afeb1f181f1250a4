//! `wash claims`.

mod inspect;
mod par;
mod sign;
mod signer;
mod token;

use anyhow::Result;
use clap::Subcommand;
use serde_json::json;

pub use self::inspect::Inspect;
pub use self::par::Command as Par;
pub use self::sign::{stored_alias, used_contracts, warn_of_unclaimed};
pub use self::signer::Signer;
use crate::ctl::{LatticeArgs, Names};
use crate::output::{Report, note};

/// Sign actors, and read what is signed
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash claims sign hello.wasm --http_server")]
pub enum Command {
    Sign(sign::Sign),
    Inspect(Inspect),
    #[command(subcommand)]
    Token(token::Command),
    /// Release a stopped actor's key and alias, so that another account may take them
    #[command(after_help = "Example:\n  wash claims forget greeter")]
    Forget {
        /// The actor's key, name or alias
        actor: String,
        #[command(flatten)]
        lattice: LatticeArgs,
    },
}

impl Command {
    pub async fn run(self) -> Result<Report> {
        match self {
            Self::Sign(sign) => sign.run(),
            Self::Inspect(inspect) => inspect.run().await,
            Self::Token(token) => token.run(),
            Self::Forget { actor, lattice } => {
                let client = lattice.connect().await?;
                let actor = Names::new(&client).actor(&actor).await?;
                client.forget(&actor).await?;
                if client.links().await?.iter().any(|link| link.actor_id == actor) {
                    note(
                        "warning: its links remain, and whoever signs for its key next gets them; see `wash link del`",
                    );
                }
                Ok(Report::new(
                    format!("Released the key and alias of {actor}"),
                    json!({ "actor_id": actor }),
                ))
            }
        }
    }
}
