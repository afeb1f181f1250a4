//! `wash push`, `wash pull` and `wash reg`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use espalier_claims::archive::{self, Archive};
use espalier_claims::module::{self, Interfaces, ModuleError};
use espalier_protocol::command::RegistryCredential;
use espalier_registry::{Artifact, Image, Layout, Options, Progress, Registries, Source, read_file};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;

use crate::output::{Report, note};
use crate::{args, home};

/// Work with OCI registries
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash reg push localhost:5000/hello:0.1.0 hello_s.wasm --insecure")]
pub enum Command {
    Push(Push),
    Pull(Pull),
    /// Check that a registry serves an image with these credentials
    #[command(after_help = "Example:\n  wash reg ping localhost:5000/hello:0.1.0 --insecure")]
    Ping {
        /// The image, as registry/name:tag
        reference: String,
        #[command(flatten)]
        access: Access,
    },
}

impl Command {
    pub async fn run(self) -> Result<Report> {
        match self {
            Self::Push(push) => push.run().await,
            Self::Pull(pull) => pull.run().await,
            Self::Ping { reference, access } => {
                let image: Image = reference.parse()?;
                let digest = access.registries(Some(&image))?.ping(&image).await?;
                Ok(Report::new(format!("{image} is {digest}"), json!({ "url": reference, "digest": digest })))
            }
        }
    }
}

/// How to reach a registry.
#[derive(Args, Default)]
#[command(next_help_heading = "Registry")]
pub struct Access {
    /// The user to log in as [default: from the Docker config]
    #[arg(short, long, env = "WASH_REG_USER", requires = "password")]
    user: Option<String>,
    /// That user's password or token
    #[arg(short, long, env = "WASH_REG_PASSWORD", hide_env_values = true, requires = "user")]
    password: Option<String>,
    /// Speak plain HTTP
    #[arg(long)]
    insecure: bool,
    /// Accept the tag `latest`
    #[arg(long)]
    allow_latest: bool,
}

impl Access {
    fn registries(&self, image: Option<&Image>) -> Result<Registries> {
        let registry = image.map(Image::registry).unwrap_or_default();
        let mut options = Options::default();
        options.allow_latest = self.allow_latest;
        options.allow_file_load = true;
        options.insecure.extend(self.insecure.then(|| registry.to_owned()));
        let registries = Registries::new(options, home::path("cache/oci")?);
        let username = self.user.clone();
        let password = self.password.clone();
        registries.put_credential(registry, RegistryCredential { username, password, token: None });
        Ok(registries)
    }

    pub async fn fetch(&self, source: &Source) -> Result<Artifact> {
        let image = if let Source::Image(image) = source { Some(image) } else { None };
        Ok(self.registries(image)?.fetch_current(source, Some(progress("Pulling"))).await?)
    }
}

/// Publish a module, a component or a provider archive as an OCI image
#[derive(Args)]
#[command(after_help = "Example:\n  wash push localhost:5000/hello:0.1.0 hello_s.wasm --insecure")]
pub struct Push {
    /// The image, as registry/name:tag
    reference: String,
    /// The signed module or component, or the archive
    module: PathBuf,
    /// An annotation for the manifest (repeats)
    #[arg(short, long = "annotation", alias = "annotations", value_name = "NAME=VALUE")]
    annotations: Vec<String>,
    /// How the image says what it holds [default: wasm for a component, classic otherwise]
    #[arg(long, value_enum)]
    layout: Option<LayoutName>,
    #[command(flatten)]
    access: Access,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LayoutName {
    /// The CNCF Wasm OCI layout
    Wasm,
    /// That of classic wasmCloud
    Classic,
}

impl Push {
    pub async fn run(self) -> Result<Report> {
        let image: Image = self.reference.parse()?;
        let path = self.module.display();
        let bytes = read_file(&self.module)?;
        match module::verify(&bytes) {
            Ok(Some(_)) => {}
            Err(ModuleError::NotWasm) if archive::is_archive(&bytes) => {
                Archive::read(&bytes, |_| false).with_context(|| format!("cannot push {path}"))?;
            }
            Ok(None) => note(format!(
                "warning: {path} is not signed, so hosts will refuse it; see `wash claims sign`"
            )),
            Err(error @ (ModuleError::NotWasm | ModuleError::Truncated(_))) => {
                bail!("cannot push {path}: {error}")
            }
            Err(error) => note(format!("warning: hosts will refuse {path}: {error}")),
        }
        let annotations = args::pairs("annotation", &self.annotations)?;
        let registries = self.access.registries(Some(&image))?;
        let layout = match (self.layout, Interfaces::of(&bytes)) {
            (Some(LayoutName::Classic), _) | (None, None) => Layout::Classic,
            (_, Some(Interfaces { imports, exports })) => Layout::Component { imports, exports },
            _ if archive::is_archive(&bytes) => bail!("a provider archive has only the classic layout"),
            _ => Layout::Module,
        };
        let pushed = registries.push(&image, bytes, &layout, annotations, Some(progress("Pushing"))).await;
        let digest = pushed.with_context(|| format!("cannot push {image}"))?;
        Ok(Report::new(
            format!("Pushed {image}\nDigest: {digest}"),
            json!({ "url": self.reference, "digest": digest }),
        ))
    }
}

/// Save an OCI image as a file
#[derive(Args)]
#[command(
    after_help = "Example:\n  wash pull localhost:5000/hello:0.1.0 --insecure --destination hello.wasm"
)]
pub struct Pull {
    /// The image, as registry/name:tag or registry/name@digest
    reference: String,
    /// The file to write [default: the image's name, with .wasm, .par or .par.gz]
    #[arg(long)]
    destination: Option<PathBuf>,
    /// Fail unless the manifest has this digest
    #[arg(short, long)]
    digest: Option<String>,
    #[command(flatten)]
    access: Access,
}

impl Pull {
    pub async fn run(self) -> Result<Report> {
        let image: Image = self.reference.parse()?;
        let fetched = self.access.fetch(&Source::Image(image.clone())).await;
        let Artifact { bytes, digest, .. } = fetched.with_context(|| format!("cannot pull {image}"))?;
        check_digest(&image.to_string(), &digest, self.digest.as_deref())?;
        let extension = match archive::is_archive(&bytes) {
            true if archive::is_compressed(&bytes) => "par.gz",
            true => "par",
            false => "wasm",
        };
        let file = self.destination.clone().unwrap_or_else(|| format!("{}.{extension}", image.name()).into());
        if self.destination.is_none() && file.exists() && read_file(&file).ok().as_ref() != Some(&bytes) {
            bail!("{0} exists and differs; to replace it, pass --destination {0}", file.display());
        }
        home::write(&file, &bytes, 0o666)?;
        let text = format!("Pulled {image} into {}\nDigest: {digest}", file.display());
        Ok(Report::new(text, json!({ "file": file.to_string_lossy(), "digest": digest })))
    }
}

/// Fails if `what` has a `digest` other than the `wanted` one, which may lack its `sha256:`.
pub fn check_digest(what: &str, digest: &str, wanted: Option<&str>) -> Result<()> {
    match wanted.filter(|wanted| *wanted != digest && format!("sha256:{wanted}") != digest) {
        Some(wanted) => bail!("{what} has the digest {digest}, not {wanted}"),
        None => Ok(()),
    }
}

/// A bar that is drawn only on a terminal, and goes when the transfer ends.
pub fn progress(verb: &'static str) -> Progress {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}");
    let bar = ProgressBar::no_length()
        .with_style(style.expect("the template is valid"))
        .with_message(verb)
        .with_finish(ProgressFinish::AndClear);
    Arc::new(move |done, total| {
        bar.set_length(total);
        bar.set_position(done);
    })
}
