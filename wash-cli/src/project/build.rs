//! `wash build`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use espalier_claims::module::{self};
use espalier_claims::{ActorClaims, KeyKind};
use espalier_protocol::ClaimsRecord;
use serde_json::json;

use super::{Identity, Project, outputs};
use crate::claims::{Signer, stored_alias, used_contracts, warn_of_unclaimed};
use crate::home;
use crate::output::{Report, note, table};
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
    file: PathBuf,
    /// Where it goes once it is signed. There is at least one.
    signed_files: Vec<PathBuf>,
    /// The directories of the local packages that it was built from.
    pub packages: Vec<PathBuf>,
}

/// A guest with its token, and what that says.
pub struct Signed {
    pub wasm: Vec<u8>,
    pub record: ClaimsRecord,
}

impl Built {
    /// Signs it, and writes the files that manifests name.
    pub fn sign(&self, project: &Project, signer: &Signer) -> Result<Signed> {
        let signed = sign(&self.wasm, &project.identity, signer)?;
        outputs::write_signed(&self.signed_files, &signed.wasm).map(|()| signed)
    }
}

impl Build {
    pub async fn run(self) -> Result<Report> {
        let mut project = Project::read(&self.project.or(self.config_path).unwrap_or_else(|| ".".into()))?;
        project.skips_fetch |= self.skip_fetch;
        let built = build(&project).await?;
        let Built { file, signed_files, .. } = &built;
        let mut json =
            json!({ "unsigned": file.to_string_lossy(), "path": file.to_string_lossy(), "signed": false });
        let mut rows = vec![["Built".to_owned(), file.display().to_string()]];
        if self.build_only {
            for stale in signed_files.iter().filter(|file| file.exists()) {
                note(format!(
                    "warning: {} is from an earlier build; to replace it, build without --build-only",
                    stale.display()
                ));
            }
        } else {
            let record = built.sign(&project, &self.signer)?.record;
            let paths: Vec<String> = signed_files.iter().map(|file| file.display().to_string()).collect();
            json["path"] = json!(paths.first());
            json["signed"] = json!(true);
            json["actor_id"] = json!(record.subject);
            json["capabilities"] = json!(record.capabilities);
            let claimed = if record.capabilities.is_empty() {
                "none".to_owned()
            } else {
                record.capabilities.join(", ")
            };
            rows.extend(paths.into_iter().map(|path| ["Signed".to_owned(), path]));
            let more = [("Actor", record.subject), ("Capabilities", claimed)];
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
        let compiled = project.compile().await?;
        let wasm = project.componentize(espalier_registry::read_file(&compiled.file)?.into())?;
        module::token(&wasm).context("its result cannot be used")?;
        let file = project.output.join(format!("{}.wasm", project.identity.name));
        let signed_files = project.signed_files(Some(&compiled.file));
        home::write(&file, &wasm, 0o666).map(|()| Built {
            wasm,
            file,
            signed_files,
            packages: compiled.packages,
        })
    };
    work.await.with_context(|| format!("cannot build {}", project.identity.name))
}

/// Keys are made on first use.
pub fn sign(wasm: &[u8], identity: &Identity, signer: &Signer) -> Result<Signed> {
    let Identity { name, version, revision, claims, alias, tags, key_directory } = identity.clone();
    let used = || used_contracts(wasm).map(str::to_owned).collect();
    let signer = signer.or_in(key_directory.as_deref());
    let caps = claims.unwrap_or_else(used);
    anyhow::ensure!(
        !caps.iter().chain(&tags).any(|item| item.contains(',')),
        "a claim or tag has a comma; list each by itself"
    );
    warn_of_unclaimed(wasm, &caps);
    let issuer = signer.issuer(KeyKind::Account)?;
    let subject = signer.subject(&signer.project_key_owner(&name)?, KeyKind::Module)?;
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
    Ok(Signed { wasm: module::sign(wasm, claims, &issuer)?, record })
}
