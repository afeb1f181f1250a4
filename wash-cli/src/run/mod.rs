//! `wash run`: one guest in this process, with no lattice.

mod standalone;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use clap::Args;
use espalier_claims::module;
use espalier_protocol::{Entity, StringMap};
use espalier_runtime::{Launch, Runtime, TRAPPED};
use serde_json::json;

use self::standalone::Standalone;
use crate::launch::process::Signals;
use crate::output::{Format, Report};
use crate::registry::Access;
use crate::{args, home};

/// Run one module or component, signed or not, with no lattice. An HTTP guest is served
#[derive(Args)]
#[command(
    after_help = "Examples:\n  wash run --dir data::/data --env WORD=tock ticker.wasm -count 3\n  wash run --invoke add math.wasm 1 2\n  wash run --address 127.0.0.1:8080 counter.wasm"
)]
pub struct Run {
    /// Let a program read and write this directory (repeats)
    #[arg(long = "dir", value_name = "HOST[::GUEST]")]
    directories: Vec<String>,
    /// An environment variable. A name alone passes on yours (repeats)
    #[arg(long, value_name = "NAME[=VALUE]")]
    env: Vec<String>,
    /// Call this export and print its result: a name that the arguments are for, or a whole call in WAVE
    #[arg(long, value_name = "FUNCTION")]
    invoke: Option<String>,
    /// What a program sees as its own name [default: that of its file]
    #[arg(long)]
    argv0: Option<String>,
    /// Where an HTTP guest is served
    #[arg(long, alias = "addr", default_value = "127.0.0.1:8000")]
    address: SocketAddr,
    /// A value for wasi:config (repeats)
    #[arg(long, value_name = "KEY=VALUE")]
    config: Vec<String>,
    /// The hosts that it may send HTTP requests to, joined by commas [default: any for an HTTP guest, else none]
    #[arg(long, value_name = "HOSTS")]
    allowed_hosts: Option<String>,
    /// A file or an OCI reference, and then the guest's own arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "GUEST")]
    words: Vec<String>,
    #[command(flatten)]
    access: Access,
}

impl Run {
    pub async fn run(self, format: Format) -> Result<Report> {
        let given = self.words.first().context("name the guest to run")?;
        let cannot = || format!("cannot run {given}");
        let fetched = self.access.fetch(&args::reference(given)?.parse()?).await.with_context(cannot)?;
        let (wasm, key) = identify(fetched.bytes).with_context(cannot)?;
        // It is the user's own program, and may have what the machine has.
        let mut runtime = espalier_runtime::Config::new(crate::capabilities().extensions());
        runtime.instances.instance_memory = runtime.instances.host_memory;
        runtime.code_directory = home::path("cache/code").ok();
        runtime.is_pooled = false;
        let runtime = Runtime::start(runtime)?;
        let guest = runtime.load(wasm).await.with_context(cannot)?;
        let has_handler = guest.shape().map(|shape| shape.export("wasi:http/incoming-handler").is_some());
        let is_served = self.invoke.is_none()
            && has_handler.unwrap_or(!guest.is_command() && guest.check_actor().is_ok());
        if !is_served && !guest.is_command() && self.invoke.is_none() {
            bail!("{given} is neither a program nor an HTTP guest; name one of its exports with --invoke");
        }

        let config: StringMap = args::pairs("value", &self.config)?;
        let allowed_hosts = self.allowed_hosts.as_deref().or(is_served.then_some("*"));
        let standalone = Arc::new(Standalone::new(
            Entity::actor(&key),
            args::variable_list(&self.env),
            config,
            allowed_hosts,
        ));
        if is_served {
            ensure!(
                self.words.len() == 1,
                "an HTTP guest takes no arguments, and the flags of `wash run` go before {given}"
            );
            ensure!(
                self.directories.is_empty(),
                "an HTTP guest gets no directories, as on a lattice; use wasi:blobstore"
            );
            let mut signals = Signals::new()?;
            let server = standalone.serve(guest, self.address).await?;
            let status = server.status().map_err(anyhow::Error::msg)?;
            let url = status.trim_start_matches("listening on ");
            format.print(&Report::new(format!("Serving {url}"), json!({ "url": url })))?;
            signals.next().await;
            server.close().await;
            tokio::select! {
                () = server.drained() => {}
                () = signals.next() => {}
            }
            return Ok(Report::default());
        }
        match guest.run(standalone.actor.clone(), &self.launch(given), standalone).await {
            Ok(ending) if ending.results.is_empty() => Ok(Report::default().with_status(ending.status)),
            Ok(ending) => Ok(Report::new(ending.results.join("\n"), json!({ "results": ending.results }))),
            Err(error) => {
                let status = if error.message.contains("wasm trap") { TRAPPED } else { 1 };
                format.fail(&anyhow::Error::msg(error.message.replacen(&format!("actor {key}"), given, 1)));
                Ok(Report::default().with_status(status))
            }
        }
    }

    fn launch(&self, given: &str) -> Launch {
        let file_name = || Path::new(given).file_name().unwrap_or_default().to_string_lossy().into_owned();
        let mut launch = Launch::default();
        launch.args = self.words.clone();
        launch.args[0] = self.argv0.clone().unwrap_or_else(file_name);
        for directory in &self.directories {
            let (host, guest) = directory.split_once("::").unwrap_or((directory, directory));
            launch.directories.push((host.into(), guest.to_owned()));
        }
        launch.is_attached = true;
        launch.invoke = self.invoke.clone();
        launch
    }
}

/// The binary of a guest that may be in the text format, and its key. One that was altered after signing is refused.
fn identify(bytes: Bytes) -> Result<(Bytes, String)> {
    let text =
        espalier_protocol::text::decode(&bytes).ok().filter(|text| text.trim_start().starts_with(['(', ';']));
    let wasm = text.map_or(Ok(bytes), |text| wat::parse_str(text).map(Bytes::from))?;
    let key = module::verify(&wasm)?.map_or_else(|| module::unsigned_key(&wasm), |claims| claims.subject);
    Ok((wasm, key))
}
