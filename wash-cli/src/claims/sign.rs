//! `wash claims sign`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::Args;
use espalier_claims::{ActorClaims, KeyKind, module, normalise_alias};
use espalier_protocol::ClaimsRecord;
use espalier_registry::read_file;
use serde_json::json;

use super::signer::Signer;
use crate::home;
use crate::output::{Report, note, table};

const SUBJECT_HELP: &str = "The actor's seed, or a file that holds it [default: one per name of the module's file, \
                            whatever --name says, made on first use]";

/// Embed signed claims in a module or component, which makes it an actor that hosts will run
#[derive(Args)]
#[command(
    after_help = "Examples:\n  wash claims sign hello.wasm --http_server\n  wash claims sign greeter.wasm --call-alias greeter --ver 0.1.0"
)]
#[command(mut_arg("subject", |subject| subject.help(SUBJECT_HELP)))]
pub struct Sign {
    /// The module or component
    module: PathBuf,
    /// The file to write [default: beside the module, ending in _s.wasm]
    #[arg(short, long)]
    destination: Option<PathBuf>,
    /// A name for people, which does not choose the key [default: the file's name]
    #[arg(short, long)]
    name: Option<String>,
    #[command(flatten)]
    actor: ActorArgs,
    #[command(flatten)]
    signer: Signer,
}

/// What an actor's claims say, apart from its name.
#[derive(Args)]
pub struct ActorArgs {
    /// The name by which other actors call it
    #[arg(short = 'a', long)]
    call_alias: Option<String>,
    /// A version for people
    #[arg(short, long)]
    ver: Option<String>,
    /// A number that rises with each release
    #[arg(short, long)]
    rev: Option<i32>,
    /// A free label (repeats)
    #[arg(short, long = "tag", value_name = "TAG")]
    tags: Vec<String>,
    /// Claim any contract (repeats)
    #[arg(short, long = "cap", value_name = "CONTRACT", help_heading = "Capabilities")]
    caps: Vec<String>,
    /// Claim wasmcloud:httpserver
    #[arg(short = 'q', long = "http_server", alias = "http-server", help_heading = "Capabilities")]
    http_server: bool,
    /// Claim wasmcloud:httpclient
    #[arg(long = "http_client", alias = "http-client", help_heading = "Capabilities")]
    http_client: bool,
    /// Claim wasmcloud:keyvalue
    #[arg(short, long, help_heading = "Capabilities")]
    keyvalue: bool,
    /// Claim wasmcloud:messaging
    #[arg(short = 'g', long = "msg", alias = "messaging", help_heading = "Capabilities")]
    messaging: bool,
    /// Claim wasmcloud:blobstore
    #[arg(short = 'f', long = "blob_store", aliases = ["blob-store", "blobstore"], help_heading = "Capabilities")]
    blob_store: bool,
    /// Claim wasmcloud:builtin:logging, which only classic hosts ask for
    #[arg(short, long, help_heading = "Capabilities")]
    logging: bool,
    /// Accepted for old scripts; it claims nothing
    #[arg(short = 'z', long, help_heading = "Capabilities")]
    extras: bool,
}

impl ActorArgs {
    pub fn details(&self, name: &str) -> Result<ActorClaims> {
        let standard = [
            (self.http_server, "wasmcloud:httpserver"),
            (self.http_client, "wasmcloud:httpclient"),
            (self.keyvalue, "wasmcloud:keyvalue"),
            (self.messaging, "wasmcloud:messaging"),
            (self.blob_store, "wasmcloud:blobstore"),
            (self.logging, "wasmcloud:builtin:logging"),
        ];
        let standard =
            standard.into_iter().filter(|(claimed, _)| *claimed).map(|(_, contract)| contract.to_owned());
        let mut caps: Vec<String> = standard.chain(self.caps.iter().cloned()).collect();
        caps.sort();
        caps.dedup();
        if let Some(item) = caps.iter().chain(&self.tags).find(|item| item.contains(',')) {
            bail!("{item:?} has a comma, which the lattice cannot store; repeat the flag for each item");
        }
        let call_alias = self.call_alias.as_deref().map(stored_alias).transpose()?;
        let name = Some(name.to_owned());
        let tags = Some(self.tags.clone());
        let ver = self.ver.clone();
        Ok(ActorClaims {
            name,
            tags,
            caps: Some(caps),
            rev: self.rev,
            ver,
            call_alias,
            ..ActorClaims::default()
        })
    }
}

/// The call alias `given` as it goes into claims. The user hears if that differs.
pub fn stored_alias(given: &str) -> Result<String> {
    let alias = normalise_alias(given);
    anyhow::ensure!(
        !alias.is_empty(),
        "the call alias {given:?} has no ASCII characters, so nothing is left of it"
    );
    if given != alias {
        note(format!("The call alias is stored as {alias:?}, and callers must spell it so."));
    }
    Ok(alias)
}

/// The contracts that `wasm` needs claims for, as far as its interfaces show.
pub fn used_contracts(wasm: &[u8]) -> impl Iterator<Item = &'static str> {
    crate::capabilities().contracts_of(module::Interfaces::of(wasm).unwrap_or_default().all()).into_iter()
}

/// Tells the user if the component `wasm` uses more than `claimed`.
pub fn warn_of_unclaimed(wasm: &[u8], claimed: &[String]) {
    let mut missing = Vec::from_iter(used_contracts(wasm));
    missing.retain(|contract| !claimed.iter().any(|claim| claim == contract));
    if !missing.is_empty() {
        note(format!(
            "warning: the component uses contracts that it does not claim, so those calls will be refused; to claim them, sign with --cap {}",
            missing.join(" --cap ")
        ));
    }
}

/// Tells the user if `destination` holds this same actor under another name, as they may expect two actors.
fn warn_of_renaming(destination: &Path, record: &ClaimsRecord) {
    let earlier =
        destination.is_file().then(|| module::verify(&read_file(destination).ok()?).ok()?).flatten();
    if let Some(earlier) = earlier.map(|claims| claims.record())
        && earlier.subject == record.subject
        && earlier.name != record.name
    {
        note(format!(
            "warning: {:?} has the key of {:?}, so they are one actor; for a second actor, sign a copy of the \
             unsigned module that has another file name",
            record.name, earlier.name
        ));
    }
}

impl Sign {
    pub fn run(self) -> Result<Report> {
        let cannot = || format!("cannot sign {}", self.module.display());
        let wasm = read_file(&self.module)?;
        // No key is made for a file that cannot be signed.
        module::token(&wasm).with_context(cannot)?;
        let stem = self.module.file_stem().unwrap_or_default().to_string_lossy();
        let earlier = module::verify(&wasm).ok().flatten();
        let name =
            self.name.as_deref().or(earlier.as_ref().and_then(|earlier| earlier.details.name.as_deref()));
        let details = self.actor.details(name.unwrap_or(&stem))?;
        let issuer = self.signer.issuer(KeyKind::Account)?;
        // A module that is signed again stays the actor that its links name, whatever its file is called.
        let subject = match earlier {
            Some(earlier) if self.signer.keeps(&earlier.subject)? => earlier.subject,
            _ => self.signer.subject(&stem, KeyKind::Module)?,
        };
        let claims = self.signer.claims(&issuer, subject, details)?;
        let record = claims.record();
        let signed = module::sign(&wasm, claims, &issuer).with_context(cannot)?;
        module::verify(&signed).with_context(cannot)?;
        let destination =
            self.destination.clone().unwrap_or_else(|| self.module.with_file_name(format!("{stem}_s.wasm")));
        warn_of_renaming(&destination, &record);
        home::write(&destination, &signed, 0o666)?;

        warn_of_unclaimed(&wasm, &record.capabilities);
        let capabilities =
            if record.capabilities.is_empty() { "none".to_owned() } else { record.capabilities.join(", ") };
        let rows = [("Signed", destination.display().to_string()), ("Actor", record.subject.clone())]
            .into_iter()
            .chain([("Account", record.issuer.clone()), ("Capabilities", capabilities)]);
        let json = json!({
            "destination": destination.to_string_lossy(), "module": record.subject, "account": record.issuer,
            "capabilities": record.capabilities,
        });
        Ok(Report::new(table(rows.map(|(label, value)| [label.to_owned(), value])), json))
    }
}
