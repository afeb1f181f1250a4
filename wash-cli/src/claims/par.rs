//! `wash par`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Subcommand};
use espalier_claims::archive::{self, Archive};
use espalier_claims::{Claims, KeyKind, ProviderClaims};
use espalier_registry::read_file;
use serde_json::json;

use super::Inspect;
use super::signer::Signer;
use crate::output::{Report, note};
use crate::{args, home};

/// Pack and sign native providers
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash par create -n clock -c example:clock -v acme -b clock --compress")]
pub enum Command {
    Create(Create),
    Insert(Insert),
    Inspect(Inspect),
}

impl Command {
    pub async fn run(self) -> Result<Report> {
        match self {
            Self::Create(create) => create.run(),
            Self::Insert(insert) => insert.run(),
            Self::Inspect(inspect) => inspect.run().await,
        }
    }
}

const SUBJECT_HELP: &str = "The provider's seed, or a file that holds it [default: the archive's own, or for a new \
                            archive one per name of the executable's file, made on first use]";

#[derive(Args)]
#[command(mut_arg("directory", |directory| directory.short('d')), mut_arg("not_before_days", |days| days.short(None)))]
#[command(mut_arg("subject", |subject| subject.help(SUBJECT_HELP)))]
struct Content {
    /// The provider's executable
    #[arg(short, long, value_name = "FILE")]
    binary: PathBuf,
    /// What it was built for
    #[arg(short, long, default_value_t = archive::this_target(), value_name = "ARCH-OS")]
    arch: String,
    #[command(flatten)]
    signer: Signer,
}

impl Content {
    fn executable(&self) -> Result<Vec<u8>> {
        let bytes = read_file(&self.binary)?;
        ensure!(!bytes.is_empty(), "{} is empty", self.binary.display());
        ensure!(
            !bytes.starts_with(b"\0asm"),
            "{} is WebAssembly; sign an actor with `wash claims sign`",
            self.binary.display()
        );
        ensure!(
            !archive::is_archive(&bytes),
            "{} is an archive; give the executable itself",
            self.binary.display()
        );
        Ok(bytes.into())
    }

    /// What the provider's stored key is named after.
    fn stem(&self) -> String {
        self.binary.file_stem().unwrap_or_default().to_string_lossy().into_owned()
    }
}

/// Make a signed archive of a provider's executable
#[derive(Args)]
#[command(after_help = "Example:\n  wash par create -n clock -c example:clock -v acme -b clock --compress")]
pub struct Create {
    /// A name for people
    #[arg(short, long)]
    name: String,
    /// The contract that it serves
    #[arg(short, long, value_name = "CONTRACT")]
    capid: String,
    /// Who makes it
    #[arg(short, long)]
    vendor: String,
    /// A number that rises with each release
    #[arg(short, long)]
    revision: Option<i32>,
    /// A version for people
    #[arg(long)]
    version: Option<String>,
    /// A JSON schema of its configuration
    #[arg(short = 'j', long, env = "WASH_JSON_SCHEMA", value_name = "FILE")]
    schema: Option<PathBuf>,
    /// The file to write [default: the executable's name, with .par or .par.gz]
    #[arg(long, value_name = "FILE")]
    destination: Option<PathBuf>,
    /// Gzip it. A destination that does not end in .gz gets that ending
    #[arg(long)]
    compress: bool,
    #[command(flatten)]
    content: Content,
}

impl Create {
    fn run(self) -> Result<Report> {
        let Self { name, capid, vendor, revision, version, schema, destination, compress, content } = self;
        ensure!(!capid.trim().is_empty(), "--capid is empty; give a contract, such as wasmcloud:keyvalue");
        let executables = [(content.arch.clone(), content.executable()?)].into();
        let config_schema =
            schema.map(|path| anyhow::Ok(serde_json::from_str(&args::json_file(&path)?)?)).transpose()?;
        let mut file = destination.unwrap_or_else(|| format!("{}.par", content.stem()).into());
        if compress && file.extension().is_none_or(|extension| extension != "gz") {
            file.as_mut_os_string().push(".gz");
        }
        let is_source = file
            .canonicalize()
            .is_ok_and(|file| content.binary.canonicalize().is_ok_and(|binary| binary == file));
        ensure!(!is_source, "the archive would replace its own executable; give another --destination");

        let signer = &content.signer;
        let issuer = content.signer.issuer(KeyKind::Account)?;
        let details = ProviderClaims {
            name: Some(name),
            capid,
            vendor,
            rev: revision,
            ver: version,
            config_schema,
            ..ProviderClaims::default()
        };
        let claims = signer.claims(&issuer, signer.subject(&content.stem(), KeyKind::Service)?, details)?;
        save("Made", &file, &claims, &archive::write(claims.clone(), &executables, &issuer, compress)?)
    }
}

/// Add an executable for another target to an archive, or replace one, and sign it again
#[derive(Args)]
#[command(after_help = "Example:\n  wash par insert clock.par.gz -a aarch64-linux -b arm/clock")]
pub struct Insert {
    /// The archive
    archive: PathBuf,
    #[command(flatten)]
    content: Content,
}

impl Insert {
    fn run(self) -> Result<Report> {
        let bytes = read_file(&self.archive)?;
        let signer = &self.content.signer;
        let path = self.archive.display();
        let Archive { claims: before, mut executables, .. } =
            Archive::read(&bytes, |_| true).with_context(|| format!("cannot add to {path}"))?;
        executables.insert(self.content.arch.clone(), self.content.executable()?);
        // Links name the provider by its key, so that changes only when it is asked for.
        let subject = signer.given_subject(KeyKind::Service)?.unwrap_or_else(|| before.subject.clone());
        let issuer = signer.issuer(KeyKind::Account)?;
        if issuer.public_key() != before.issuer {
            if !signer.has_given_issuer() {
                bail!(
                    "{path} is signed by the account {}, which is not yours; give that or another with --issuer",
                    before.issuer
                );
            }
            note(format!("warning: its account changes from {} to {}", before.issuer, issuer.public_key()));
        }
        let mut claims = signer.claims(&issuer, subject, before.details)?;
        claims.expires = claims.expires.or(before.expires);
        claims.not_before = claims.not_before.or(before.not_before);
        save(
            "Updated",
            &self.archive,
            &claims,
            &archive::write(claims.clone(), &executables, &issuer, archive::is_compressed(&bytes))?,
        )
    }
}

fn save(verb: &str, file: &Path, claims: &Claims<ProviderClaims>, bytes: &[u8]) -> Result<Report> {
    home::write(file, bytes, 0o666)?;
    let Claims { subject, issuer, .. } = claims;
    Ok(Report::new(
        format!(
            "{verb} {}\nProvider: {subject}\nAccount:  {issuer} (hosts must list it in --trusted-issuers)",
            file.display()
        ),
        json!({ "file": file.to_string_lossy(), "service": subject, "issuer": issuer }),
    ))
}
