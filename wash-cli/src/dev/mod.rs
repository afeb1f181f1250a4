//! `wash dev`: a private lattice that runs a project, and its new code after each save.

mod deploy;
mod rebuilds;
mod sources;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::Args;
use espalier_claims::{KeyKind, module};
use espalier_client::{Client, Connection, NatsOptions};
use espalier_node::{Config, Host};
use espalier_protocol::text::with_causes;
use espalier_protocol::{DEFAULT_CONTROL_PREFIX, Subjects};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use self::deploy::{Deployment, Unit};
use self::sources::Sources;
use crate::claims::Signer;
use crate::launch::nats_binary::NatsBinary;
use crate::launch::nats_server::{NatsServer, Role, if_free};
use crate::launch::process::{Lifetime, Signals};
use crate::output::{Format, Report, note};
use crate::project::{self, Companion, Identity, Missing, Project, Signed};
use crate::{args, home, logging};

const LOOPBACK: &str = "127.0.0.1";
const DEFAULT_PORT: u16 = 8000;

/// Build a project, run it with all that it imports, and reload it when a file is saved
#[derive(Args)]
#[command(after_help = "Examples:\n  wash dev\n  wash dev hello --address 127.0.0.1:8080")]
pub struct Dev {
    /// The project's directory, or its wasmcloud.toml or .wash/config.yaml
    #[arg(default_value = ".")]
    project: PathBuf,
    /// Where to serve HTTP [default: 127.0.0.1:8000]
    #[arg(long, alias = "addr", value_parser = args::address)]
    address: Option<SocketAddr>,
    /// An environment variable. A name alone passes on yours (repeats)
    #[arg(short, long, value_name = "NAME=VALUE")]
    env: Vec<String>,
    /// A value for wasi:config (repeats)
    #[arg(long, value_name = "KEY=VALUE")]
    config: Vec<String>,
    /// The port for its own NATS server, if that is free
    #[arg(long, env = "NATS_PORT", default_value_t = 4222, value_name = "PORT")]
    nats_port: u16,
    /// The arguments of a program
    #[arg(last = true)]
    args: Vec<String>,
    #[command(flatten)]
    binary: NatsBinary,
    #[command(flatten)]
    signer: Signer,
}

impl Dev {
    pub async fn run(self, format: Format) -> Result<Report> {
        let mut signals = Signals::new()?;
        let mut hang_ups = signal(SignalKind::hangup())?;
        let project = self.read()?;
        let directory = tempfile::Builder::new()
            .prefix("wash-dev-")
            .tempdir()
            .context("cannot make a temporary directory")?;
        let binary = self.binary.find().await?;
        let address = (LOOPBACK, if_free(self.nats_port));
        let mut nats =
            NatsServer::start(&binary, directory.path(), address, Role::Standalone(None), Lifetime::Attached)
                .await?;
        let outcome = async {
            let (host, client) = start_host(nats.port).await?;
            let deployment = Deployment::new(client, host.summary().id, directory.path());
            let outcome = tokio::select! {
                outcome = self.keep_running(project, deployment, nats.port, format) => outcome,
                () = signals.next() => Ok(()),
                _ = hang_ups.recv() => Ok(()),
                () = nats.process.ended() => Err(anyhow::anyhow!("its NATS server has ended; start `wash dev` again")),
            };
            host.stop(Some(std::time::Duration::from_millis(500))).await;
            outcome
        };
        let outcome = outcome.await;
        logging::expect_loss_of_nats();
        nats.process.stop().await;
        outcome.map(|()| Report::default())
    }

    /// The project, with this command's flags over its own settings.
    fn read(&self) -> Result<Project> {
        let mut project = read_project(&self.project)?;
        project.dev.variables.extend(args::variables(&self.env)?.0);
        project.dev.config.extend(args::pairs("value", &self.config)?);
        Ok(project)
    }

    async fn keep_running(
        &self,
        project: Project,
        mut deployment: Deployment,
        nats_port: u16,
        format: Format,
    ) -> Result<()> {
        let mut sources = Sources::default();
        let mut latest = Ok(project);
        let mut has_run = false;
        loop {
            let outcome = async {
                let project = latest?;
                // What is saved during the build counts as a change.
                let directories = project.dev.companions.iter().filter(|companion| companion.path.is_dir());
                let others: Result<Vec<Project>> =
                    directories.map(|companion| read_project(&companion.path)).collect();
                sources.watch(&project, others.as_deref().unwrap_or_default()).await;
                let units = self.build(&project, &others?, &mut sources).await?;
                let built = std::time::Instant::now();
                anyhow::Ok((deployment.apply(units, self.address(&project)?).await?, built.elapsed()))
            };
            match outcome.await {
                Ok((mut state, took)) => {
                    let mut text =
                        if has_run { format!("Reloaded in {took:.0?}") } else { "It runs".to_owned() };
                    text.extend(state["url"].as_str().map(|url| format!(": {url}")));
                    if !std::mem::replace(&mut has_run, true) {
                        let flag = if nats_port == 4222 { String::new() } else { format!(" -p {nats_port}") };
                        text += &format!(
                            "\nSave a file to reload it. `wash get inventory{flag}` shows its lattice, and Ctrl-C ends it."
                        );
                    }
                    state["nats_port"] = json!(nats_port);
                    format.print(&Report::new(text, state))?;
                }
                Err(error) if !has_run && error.chain().any(|cause| cause.is::<Missing>()) => {
                    return Err(error);
                }
                Err(error) => {
                    let sequel =
                        if has_run { "The last good version goes on serving" } else { "Nothing runs yet" };
                    note(format!(
                        "error: {}\n{sequel}; save a file to try again.",
                        with_causes(error.as_ref())
                    ));
                }
            }
            sources.changed().await;
            latest = self.read();
        }
    }

    fn address(&self, project: &Project) -> Result<SocketAddr> {
        match (self.address, &project.dev.address) {
            (None, Some(set)) => {
                set.clone().map_err(|why| anyhow::anyhow!("dev.address is not valid: {why}"))
            }
            (given, _) => Ok(given.unwrap_or((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into())),
        }
    }

    /// The project's guest comes last, after those that it may import from.
    async fn build(&self, project: &Project, others: &[Project], sources: &mut Sources) -> Result<Vec<Unit>> {
        let mut main = self.build_project(project, sources).await?;
        main.args.clone_from(&self.args);
        let mut units = Vec::new();
        let mut others = others.iter();
        for companion in &project.dev.companions {
            let mut built = match companion.path.is_dir().then(|| others.next()).flatten() {
                Some(other) => self.build_project(other, sources).await?,
                None => {
                    sources.accept(&companion.path).await;
                    self.load_file(companion)?
                }
            };
            built.variables.extend(companion.variables.clone());
            built.config.extend(companion.config.clone());
            if units.iter().chain([&main]).any(|other: &Unit| other.record.subject == built.record.subject) {
                bail!(
                    "{} has the same name or key as the project or another of dev.components; give each its own",
                    companion.path.display()
                );
            }
            units.push(built);
        }
        units.push(main);
        Ok(units)
    }

    /// It writes the files that `wash build` does, so that a manifest deploys what was last run.
    async fn build_project(&self, project: &Project, sources: &mut Sources) -> Result<Unit> {
        let built = project::build(project).await?;
        sources.add_packages(&built.packages).await;
        let Signed { wasm: signed, record } = built.sign(project, &self.signer)?;
        let variables = project.dev.variables.clone();
        let config = project.dev.config.clone();
        Ok(Unit { wasm: built.wasm, signed, record, variables, config, args: Vec::new() })
    }

    /// A companion that is built already. It is signed unless it is already.
    fn load_file(&self, Companion { name, path, .. }: &Companion) -> Result<Unit> {
        let wasm: Vec<u8> = espalier_registry::read_file(path)?.into();
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        let Signed { wasm: signed, record } = match module::verify(&wasm)
            .with_context(|| format!("cannot run {}", path.display()))?
        {
            Some(claims) => Signed { wasm: wasm.clone(), record: claims.record() },
            None => project::sign(&wasm, &Identity::named(name.as_deref().unwrap_or(&stem)), &self.signer)?,
        };
        Ok(Unit { wasm, signed, record, ..Unit::default() })
    }
}

fn read_project(path: &Path) -> Result<Project> {
    let mut project = Project::read(path)?;
    project.builds_apart = true;
    Ok(project)
}

async fn start_host(nats_port: u16) -> Result<(Host, Client)> {
    let subjects = Subjects::new("default", DEFAULT_CONTROL_PREFIX)?;
    let nats = NatsOptions::new(LOOPBACK, nats_port);
    // `wash call` signs with this key too.
    let (cluster_key, _) = home::keys(None)?.get_or_create(subjects.lattice(), KeyKind::Cluster)?;
    let mut config = Config::new(subjects.clone(), cluster_key, home::path("cache")?);
    config.control = nats.clone();
    config.rpc = nats.clone();
    config.registry.allow_file_load = true;
    let host = Host::start(config).await?;
    Ok((host, Client::new(Connection::open(&nats, "wash dev").await?, subjects)))
}
