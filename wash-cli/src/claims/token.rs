//! `wash claims token`: a signed token by itself.

use anyhow::Result;
use clap::{Args, Subcommand};
use espalier_claims::{AuthorityClaims, KeyKind, KeyPair, ProviderClaims};
use serde::Serialize;
use serde_json::json;

use super::sign::ActorArgs;
use super::signer::Signer;
use crate::output::Report;

/// Print a signed token without embedding it
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash claims token account --name platform")]
pub enum Command {
    /// A token for an actor. It names no module, so no host will run one that carries it
    #[command(after_help = "Example:\n  wash claims token actor --name hello --http_server")]
    Actor {
        /// A name for people
        #[arg(short, long)]
        name: String,
        #[command(flatten)]
        actor: ActorArgs,
        #[command(flatten)]
        signer: Signer,
    },
    /// A token for a provider
    #[command(
        after_help = "Example:\n  wash claims token provider --name ledger --capid example:ledger --vendor example"
    )]
    Provider {
        /// A name for people
        #[arg(short, long)]
        name: String,
        /// The contract that it serves
        #[arg(short, long)]
        capid: String,
        /// Who makes it
        #[arg(short, long)]
        vendor: String,
        /// A number that rises with each release
        #[arg(short, long)]
        revision: Option<i32>,
        /// A version for people
        #[arg(short = 'e', long)]
        version: Option<String>,
        #[command(flatten)]
        signer: Signer,
    },
    /// A token in which an operator vouches for an account
    #[command(after_help = "Example:\n  wash claims token account --name platform")]
    Account(Authority),
    /// A token that an operator signs for itself
    #[command(after_help = "Example:\n  wash claims token operator --name operations")]
    Operator(Authority),
}

#[derive(Args)]
pub struct Authority {
    /// A name for people
    #[arg(short, long)]
    name: String,
    /// The seed, or seed file, of a further key that may sign in its name (repeats)
    #[arg(short, long = "additional-key", value_name = "SEED")]
    additional_keys: Vec<String>,
    #[command(flatten)]
    signer: Signer,
}

impl Authority {
    fn details(&self, kind: KeyKind) -> Result<AuthorityClaims> {
        let signers: Result<_, _> =
            self.additional_keys.iter().map(|seed| kind.load(seed).map(|key| key.public_key())).collect();
        Ok(AuthorityClaims { name: Some(self.name.clone()), valid_signers: Some(signers?) })
    }
}

impl Command {
    pub fn run(self) -> Result<Report> {
        match self {
            Self::Actor { name, actor, signer } => {
                let details = actor.details(&name)?;
                token(
                    &signer,
                    &signer.issuer(KeyKind::Account)?,
                    signer.subject(&name, KeyKind::Module)?,
                    details,
                )
            }
            Self::Provider { name, capid, vendor, revision: rev, version: ver, signer } => {
                let subject = signer.subject(&name, KeyKind::Service)?;
                let details =
                    ProviderClaims { name: Some(name), capid, vendor, rev, ver, ..ProviderClaims::default() };
                token(&signer, &signer.issuer(KeyKind::Account)?, subject, details)
            }
            Self::Account(account) => {
                let signer = &account.signer;
                let details = account.details(KeyKind::Account)?;
                token(
                    signer,
                    &signer.issuer(KeyKind::Operator)?,
                    signer.subject(&account.name, KeyKind::Account)?,
                    details,
                )
            }
            Self::Operator(operator) => {
                let details = operator.details(KeyKind::Operator)?;
                let key = operator.signer.issuer(KeyKind::Operator)?;
                token(&operator.signer, &key, key.public_key(), details)
            }
        }
    }
}

fn token(signer: &Signer, issuer: &KeyPair, subject: String, details: impl Serialize) -> Result<Report> {
    let token = signer.claims(issuer, subject, details)?.encode(issuer)?;
    Ok(Report::new(&token, json!({ "token": token })))
}
