//! `wash build`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use espalier_claims::module::{self, Interfaces};
use espalier_claims::{ActorClaims, KeyKind};
use espalier_protocol::ClaimsRecord;
use serde_json::json;

use super::{Identity, Project};
use crate::claims::{Signer, stored_alias, warn_of_unclaimed};
use crate::home;
use crate::output::{Report, table};
use crate::registry::Access;

/// Build the project in a directory, and sign it
#[derive(Args)]
#[command(after_help = "Examples:\n  wash build\n  wash build hello --build-only")]
pub struct Build {
    /// The project's directory, or its wasmcloud.toml or .wash/config.yaml [default: here]
    project: Option<PathBuf>,
    /// The same
    #[arg(short = 'p', long, conflicts_with = "project", hide = true)]
    config_path: Option<PathBuf>,
    /// Do not sign it
    #[arg(long)]
    build_only: bool,
    /// Do not fetch missing WIT packages first
    #[arg(long)]
    skip_fetch: bool,
    #[command(flatten)]
    signer: Signer,
}

/// A guest that is built, and not yet signed.
pub struct Built {
    pub wasm: Vec<u8>,
    pub file: PathBuf,
}

impl Build {
    pub async fn run(self) -> Result<Report> {
        let mut project = Project::read(&self.project.or(self.config_path).unwrap_or_else(|| ".".into()))?;
        project.skips_fetch |= self.skip_fetch;
        let Built { wasm, file } = build(&project).await?;
        let mut json =
            json!({ "unsigned": file.to_string_lossy(), "path": file.to_string_lossy(), "signed": false });
        let mut rows = vec![["Built".to_owned(), file.display().to_string()]];
        if !self.build_only {
            let (signed, record) = sign(&wasm, &project.identity, &self.signer)?;
            let beside = || project.output.join(format!("{}_s.wasm", project.identity.name));
            let destination = project.destination.clone().unwrap_or_else(beside);
            destination.parent().map_or(Ok(()), std::fs::create_dir_all)?;
            home::write(&destination, &signed, 0o666)?;
            (json["path"], json["signed"]) = (json!(destination.to_string_lossy()), json!(true));
            (json["actor_id"], json["capabilities"]) = (json!(record.subject), json!(record.capabilities));
            let claimed = if record.capabilities.is_empty() {
                "none".to_owned()
            } else {
                record.capabilities.join(", ")
            };
            let more = [
                ("Signed", destination.display().to_string()),
                ("Actor", record.subject),
                ("Capabilities", claimed),
            ];
            rows.extend(more.map(|(label, value)| [label.to_owned(), value]));
        }
        Ok(Report::new(table(rows), json))
    }
}

pub async fn build(project: &Project) -> Result<Built> {
    let work = async {
        if !project.skips_fetch && project.wit.is_dir() {
            project.fetch_wit(&Access::default()).await?;
        }
        std::fs::create_dir_all(&project.output)
            .with_context(|| format!("cannot make {}", project.output.display()))?;
        let wasm = project.componentize(espalier_registry::read_file(&project.compile().await?)?.into())?;
        module::token(&wasm).context("its result cannot be used")?;
        let file = project.output.join(format!("{}.wasm", project.identity.name));
        home::write(&file, &wasm, 0o666).map(|()| Built { wasm, file })
    };
    work.await.with_context(|| format!("cannot build {}", project.identity.name))
}

/// `wasm` with its token, and what that says. Keys are made on first use.
pub fn sign(wasm: &[u8], identity: &Identity, signer: &Signer) -> Result<(Vec<u8>, ClaimsRecord)> {
    let Identity { name, version, revision, claims, alias, tags, key_directory } = identity.clone();
    let used =
        || Interfaces::of(wasm).unwrap_or_default().contracts().into_iter().map(str::to_owned).collect();
    let (signer, caps) = (signer.or_in(key_directory.as_deref()), claims.unwrap_or_else(used));
    anyhow::ensure!(
        !caps.iter().chain(&tags).any(|item| item.contains(',')),
        "a claim or tag has a comma; list each by itself"
    );
    warn_of_unclaimed(wasm, &caps);
    let (issuer, subject) = (signer.issuer(KeyKind::Account)?, signer.subject(&name, KeyKind::Module)?);
    let details = ActorClaims {
        name: Some(name),
        tags: Some(tags),
        caps: Some(caps),
        rev: revision,
        ver: version,
        call_alias: alias.as_deref().map(stored_alias).transpose()?,
        ..ActorClaims::default()
    };
    let claims = signer.claims(&issuer, subject, details)?;
    let record = claims.record();
    Ok((module::sign(wasm, claims, &issuer)?, record))
}
