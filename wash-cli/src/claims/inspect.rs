//! `wash claims inspect`.

use anyhow::{Context, Result};
use clap::Args;
use espalier_claims::{module, unix_now};
use serde_json::json;

use crate::args;
use crate::output::{Report, table};
use crate::registry::Access;

/// Verify a module's claims, and show them
#[derive(Args)]
#[command(
    after_help = "Examples:\n  wash claims inspect hello_s.wasm\n  wash inspect localhost:5000/hello:0.1.0 --insecure"
)]
pub struct Inspect {
    /// A file, or an OCI reference
    module: String,
    /// Print only the token, unverified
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
        let report = async { self.describe(&self.access.fetch(&source).await?.bytes) };
        report.await.with_context(|| format!("cannot inspect {}", self.module))
    }

    fn describe(&self, wasm: &[u8]) -> Result<Report> {
        const UNSIGNED: &str = "it is not signed; sign it with `wash claims sign`";
        if self.jwt_only {
            let token = module::token(wasm)?.context(UNSIGNED)?;
            return Ok(Report::new(&token, json!({ "token": token })));
        }
        let claims = module::verify(wasm)?.context(UNSIGNED)?;
        let (record, problem) = (claims.record(), claims.check_time(unix_now()).err());
        let rows = [
            ("Name", record.name.clone()),
            ("Actor", record.subject.clone()),
            ("Account", record.issuer.clone()),
            ("Call alias", record.call_alias.clone()),
            ("Capabilities", record.capabilities.join(", ")),
            ("Tags", record.tags.join(", ")),
            ("Version", record.version.clone()),
            ("Revision", record.revision.clone()),
            ("Valid from", claims.not_before_human()),
            ("Expires", claims.expires_human()),
            ("Valid now", problem.as_ref().map_or("yes".to_owned(), |problem| format!("no: {problem}"))),
        ];
        let text =
            table(rows.map(|(label, value)| {
                [label.to_owned(), if value.is_empty() { "-".to_owned() } else { value }]
            }));
        let json = json!({
            "name": record.name, "module": record.subject, "account": record.issuer,
            "call_alias": claims.details.call_alias, "capabilities": record.capabilities, "tags": record.tags,
            "version": claims.details.ver, "revision": claims.details.rev, "hash": claims.details.hash,
            "can_be_used": claims.not_before_human(), "expires": claims.expires_human(), "valid": problem.is_none(),
        });
        Ok(Report::new(text, json))
    }
}
