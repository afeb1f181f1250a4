//! wasmCloud 0.82 and its HTTP server provider, as a peer.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::Value;

use super::lattice::Lattice;
use super::servers::{Server, check_hello, free_port, until};
use crate::shell::{command, read};

const CONTRACT: &str = "wasmcloud:httpserver";

pub struct Classic {
    pub port: u16,
    host: Server,
    lattice: Lattice,
}

impl Classic {
    /// Serves `actor` with the programs `host` and `provider`.
    pub fn start(home: &Path, host: &Path, provider: &Path, actor: &Path, count: u16) -> Result<Self> {
        let lattice = Lattice::empty(home)?;
        let port = free_port()?;
        let mut program = lattice.in_home(command(fs::canonicalize(host)?));
        program.args(["--allow-file-load", "--log-level=error"]).env("TMPDIR", home);
        let classic = Self { port, host: Server::spawn(&mut program, &home.join("host.log"))?, lattice };
        let lattice = &classic.lattice;
        until("wasmCloud", || {
            let hosts: Value = serde_json::from_str(&read(&mut lattice.wash("get hosts -o json"))?)?;
            hosts["hosts"].get(0).map(drop).context("it does not answer")
        })?;
        let pack = format!("par create -n http -v peer -c {CONTRACT} --destination http.par -b");
        read(lattice.wash(&pack).arg(fs::canonicalize(provider)?))?;
        read(lattice.wash("claims sign --http_server -n echo -d echo.wasm").arg(actor))?;
        read(&mut lattice.wash(&format!("start actor echo.wasm --count {count}")))?;
        read(&mut lattice.wash("start provider ./http.par"))?;
        // A link that comes while the provider is starting is lost, and only a new one is passed on.
        until("wasmCloud's provider", || {
            check_hello(port).inspect_err(|_| {
                let _ = read(&mut lattice.wash(&format!("link del echo {CONTRACT}")));
                let _ = read(
                    &mut lattice.wash(&format!("link put echo http {CONTRACT} ADDRESS=127.0.0.1:{port}")),
                );
                std::thread::sleep(std::time::Duration::from_millis(500));
            })
        })?;
        Ok(classic)
    }

    /// The host, and then its provider.
    pub fn processes(&self) -> Vec<u32> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.host.id())).into_iter().flatten().flatten();
        let children: String =
            threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok()).collect();
        [self.host.id()]
            .into_iter()
            .chain(children.split_whitespace().filter_map(|id| id.parse().ok()))
            .collect()
    }
}

impl Drop for Classic {
    /// Its provider would outlive it.
    fn drop(&mut self) {
        for provider in &self.processes()[1..] {
            let _ = read(command("kill").args(["-KILL", &provider.to_string()]));
        }
    }
}
