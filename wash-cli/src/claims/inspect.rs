//! `wash claims inspect`.

use anyhow::{Context, Result};
use clap::Args;
use espalier_claims::archive::{self, Archive};
use espalier_claims::{Claims, module, unix_now};
use serde_json::{Value, json};

use crate::args;
use crate::output::{Report, table};
use crate::registry::{Access, check_digest};

/// Verify the claims of a module or a provider archive, and show them
#[derive(Args)]
#[command(
    after_help = "Examples:\n  wash claims inspect hello_s.wasm\n  wash inspect localhost:5000/hello:0.1.0 --insecure"
)]
pub struct Inspect {
    /// A file, or an OCI reference
    module: String,
    /// Fail unless the image's manifest, or the file, has this digest
    #[arg(short, long)]
    digest: Option<String>,
    /// Print only the token. A module's is not verified
    #[arg(long)]
    jwt_only: bool,
    /// Accepted for old scripts; a tag is always looked up
    #[arg(long, hide = true)]
    no_cache: bool,
    #[command(flatten)]
    access: Access,
}

impl Inspect {
    pub async fn run(self) -> Result<Report> {
        let source = args::reference(&self.module)?.parse()?;
        let report = async {
            let artifact = self.access.fetch(&source).await?;
            check_digest("it", &artifact.digest, self.digest.as_deref())?;
            if archive::is_archive(&artifact.bytes) {
                self.describe_archive(&artifact.bytes)
            } else {
                self.describe(&artifact.bytes)
            }
        };
        report.await.with_context(|| format!("cannot inspect {}", self.module))
    }

    fn describe(&self, wasm: &[u8]) -> Result<Report> {
        const UNSIGNED: &str = "it is not signed; sign it with `wash claims sign`";
        if self.jwt_only {
            let token = module::token(wasm)?.context(UNSIGNED)?;
            return Ok(Report::new(&token, json!({ "token": token })));
        }
        let claims = module::verify(wasm)?.context(UNSIGNED)?;
        let record = claims.record();
        let rows = [
            ("Name", record.name.clone()),
            ("Actor", record.subject.clone()),
            ("Account", record.issuer.clone()),
            ("Call alias", record.call_alias.clone()),
            ("Capabilities", record.capabilities.join(", ")),
            ("Tags", record.tags.join(", ")),
            ("Version", record.version.clone()),
            ("Revision", record.revision.clone()),
        ];
        let mut json = json!({
            "name": record.name, "module": record.subject, "account": record.issuer,
            "call_alias": claims.details.call_alias, "capabilities": record.capabilities, "tags": record.tags,
            "version": claims.details.ver, "revision": claims.details.rev, "hash": claims.details.hash,
        });
        let mut rows = Vec::from(rows);
        if let Some(module::Interfaces { imports, exports }) = module::Interfaces::of(wasm) {
            rows.extend(exports.iter().map(|name| ("Exports", name.clone())));
            rows.extend(imports.iter().map(|name| ("Imports", name.clone())));
            json["imports"] = json!(imports);
            json["exports"] = json!(exports);
        }
        Ok(with_validity(&claims, rows, json))
    }

    fn describe_archive(&self, bytes: &[u8]) -> Result<Report> {
        let Archive { claims, token, targets, .. } = Archive::read(bytes, |_| false)?;
        if self.jwt_only {
            return Ok(Report::new(&token, json!({ "token": token })));
        }
        let record = claims.record();
        let details = &claims.details;
        let rows = [
            ("Name", record.name.clone()),
            ("Provider", record.subject.clone()),
            ("Account", record.issuer.clone()),
            ("Contract", record.contract_id.clone()),
            ("Vendor", details.vendor.clone()),
            ("Version", record.version.clone()),
            ("Revision", record.revision.clone()),
            ("Targets", targets.join(", ")),
            ("Schema", record.config_schema.clone()),
        ];
        // Classic `wash` gives these two as text, and says None for what is missing.
        let text = |value: Option<String>| value.unwrap_or_else(|| "None".to_owned());
        let json = json!({
            "name": record.name, "service": record.subject, "issuer": record.issuer, "capability_contract_id": record.contract_id,
            "vendor": details.vendor, "version": text(details.ver.clone()), "revision": text(details.rev.map(|rev| rev.to_string())),
            "targets": targets, "schema": details.config_schema,
        });
        Ok(with_validity(&claims, rows, json))
    }
}

fn with_validity<T>(
    claims: &Claims<T>,
    rows: impl IntoIterator<Item = (&'static str, String)>,
    mut json: Value,
) -> Report {
    let from = claims.not_before_human();
    let until = claims.expires_human();
    let problem = claims.check_time(unix_now()).err();
    json["can_be_used"] = json!(from);
    json["expires"] = json!(until);
    json["valid"] = json!(problem.is_none());
    let now = problem.map_or("yes".to_owned(), |problem| format!("no: {problem}"));
    let rows = rows.into_iter().chain([("Valid from", from), ("Expires", until), ("Valid now", now)]);
    Report::new(
        table(
            rows.map(|(label, value)| {
                [label.to_owned(), if value.is_empty() { "-".to_owned() } else { value }]
            }),
        ),
        json,
    )
}
